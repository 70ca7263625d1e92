"""What each member and each feature adds to the combined system.

The lists are decoded once. A part is left out of them, and the other weights are tuned afresh.
"""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from torchsmt.engine.dev_set import DevSet
from torchsmt.engine.settings import Settings
from torchsmt.engine.tuning import tune_settings_of
from torchsmt.errors import InputError
from torchsmt.metrics.bleu import Bleu
from torchsmt.settings import listed
from torchsmt.systems.combined.selection import Ablation
from torchsmt.systems.combined.system import CombinedSystem
from torchsmt.systems.decoding import decode
from torchsmt.tune.contract import Pool


def shares(
    system: CombinedSystem, start: Tensor, dev: Pool, test: DevSet, settings: Settings, threads: int
) -> list[dict[str, Any]]:
    """BLEU is on tokens. `start` are the weights before tuning."""
    scorer = system.scorer
    tuning = tune_settings_of(system, settings.tune)
    nbest = decode(system, test.sentences, tuning.nbest, threads)
    lists = nbest.hypotheses
    statistics = Bleu(test.references).statistics(test.in_words(nbest))
    pools = dev, Pool(lists.sentence, lists.features, statistics)
    if tuning.metric != Bleu.name:
        raise InputError("A table of shares needs tuning for BLEU.")
    never_run = listed(system.settings.search.without)
    members = [member.name for member in system.systems if member.name not in never_run]
    ablation = Ablation(scorer, members, dev, start, Bleu.score, tuning, settings.seed)

    def without(parts: Sequence[str]) -> list[float]:
        weights = ablation.weights_without([*parts, *never_run])
        return [ablation.score(pool, parts, weights) for pool in pools]

    dispensable = members if len(members) > 1 else []
    cases = {name: [name] for name in (*dispensable, *scorer.added)}
    cases["all added features"] = list(scorer.added)
    scores = {"nothing": without([])} | {name: without(parts) for name, parts in cases.items()}
    return [
        {"without": name, "dev BLEU": dev, "test BLEU": test, "share": scores["nothing"][1] - test}
        for name, (dev, test) in scores.items()
    ]

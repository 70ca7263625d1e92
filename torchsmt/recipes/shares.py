"""What each member and each feature adds to the combined system.

The lists are decoded once. A part is left out of them, and the other weights are tuned afresh.
"""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchsmt.engine.dev_set import DevSet
from torchsmt.engine.settings import Settings
from torchsmt.engine.tuning import tune_settings_of
from torchsmt.errors import InputError
from torchsmt.metrics.bleu import Bleu
from torchsmt.ops.ragged import where
from torchsmt.systems.combined.system import CombinedSystem
from torchsmt.systems.decoding import decode
from torchsmt.tune.contract import Pool, Problem
from torchsmt.tune.loop import tuner_named
from torchsmt.tune.risk import forest_risk, risk


def shares(
    system: CombinedSystem, start: Tensor, dev: Pool, test: DevSet, settings: Settings, threads: int
) -> list[dict[str, Any]]:
    """BLEU is on tokens. `start` are the weights before tuning."""
    scorer = system.scorer
    tuning = tune_settings_of(system, settings.tune)
    tuner = tuner_named(tuning.tuner)
    tuner = risk if tuner in (None, forest_risk) else tuner
    assert tuner is not None
    nbest = decode(system, test.sentences, tuning.nbest, threads)
    lists = nbest.hypotheses
    pools = (
        dev,
        Pool(
            lists.sentence, lists.features, Bleu(test.references).statistics(test.in_words(nbest))
        ),
    )
    if tuning.metric != Bleu.name:
        raise InputError("A table of shares needs tuning for BLEU.")
    members = [member.name for member in system.systems]

    def without(parts: Sequence[str]) -> list[float]:
        kept = torch.ones_like(scorer.tunable)
        for name in parts:
            kept[scorer.columns[name]] = False
        listed = [scorer.columns[name].start for name in members if name not in parts]
        kept_pools = [pool.select(where(pool.features[:, listed].any(1))) for pool in pools]
        problem = Problem(
            kept_pools[0], Bleu.score, start * kept, scorer.tunable & kept, start * kept
        )
        weights = tuner(problem, tuning, torch.Generator().manual_seed(settings.seed)).weights
        return [float(Bleu.score(pool.best_statistics(weights))) for pool in kept_pools]

    dispensable = members if len(members) > 1 else []
    cases = {name: [name] for name in (*dispensable, *scorer.added)}
    cases["all added features"] = list(scorer.added)
    scores = {"nothing": without([])} | {name: without(parts) for name, parts in cases.items()}
    return [
        {"without": name, "dev BLEU": dev, "test BLEU": test, "share": scores["nothing"][1] - test}
        for name, (dev, test) in scores.items()
    ]

"""After its tuning, the combined system drops the parts that do not pay."""

from dataclasses import replace

from torch import Tensor

from torchsmt.engine.dev_set import DevSet
from torchsmt.engine.engine import Engine
from torchsmt.engine.tuning import tune_settings_of
from torchsmt.metrics.registry import METRICS
from torchsmt.progress import log
from torchsmt.systems.combined.selection import Ablation, dispensable
from torchsmt.systems.combined.system import CombinedSystem
from torchsmt.tune.loop import Tuned

_LEAST_SENTENCES = 300  # of the dev set, without which the choice would be noise


def drop_unpaid_parts(
    engine: Engine, system: CombinedSystem, dev: DevSet, start: Tensor, tuned: Tuned
) -> Tuned:
    """`start` are the weights before tuning. Returns what tuning comes to without those parts."""
    pool = tuned.pool
    is_wanted = system.settings.select and not system.settings.search.without
    if not (is_wanted and pool and pool.sentences >= _LEAST_SENTENCES):
        return tuned
    settings = tune_settings_of(system, engine.settings.tune)
    metric = METRICS.find(settings.metric, engine.code)(dev.references).score
    members = [member.name for member in system.systems]
    ablation = Ablation(system.scorer, members, pool, start, metric, settings, engine.settings.seed)
    parts = dispensable(ablation, system.optional_parts())
    if not parts:
        return tuned

    engine.change_settings({"combined.search.without": parts})
    system.leave_out(",".join(parts))
    system.scorer.weights = ablation.weights_without(parts)
    score = ablation.score(pool, parts, system.scorer.weights)
    engine.set_dev_score(system.name, round(score, 2))
    log.info("combined: dev score %.2f without %s, which it drops", score, ", ".join(parts))
    return replace(tuned, weights=system.scorer.weights, score=score)

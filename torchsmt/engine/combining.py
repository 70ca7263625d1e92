"""Tunes the combined system in training, and drops the parts of it that do not pay."""

from collections.abc import Iterator, Mapping
from contextlib import ExitStack, contextmanager
from dataclasses import replace

from torch import Tensor

from torchsmt.engine.dev_set import DevSet
from torchsmt.engine.engine import Engine
from torchsmt.engine.tuning import learning_features, tune_settings_of, tune_system
from torchsmt.jobs.stages import Stages
from torchsmt.metrics.registry import METRICS
from torchsmt.progress import log
from torchsmt.systems.combined.selection import Ablation, dispensable
from torchsmt.systems.combined.system import CombinedSystem
from torchsmt.systems.contract import System
from torchsmt.systems.decoding import decode
from torchsmt.tune.loop import CRITERIA, Tuned
from torchsmt.tune.settings import TuneSettings

_LEAST_SENTENCES = 300  # of the dev set, without which the choice would be noise
_LEAST_GAIN = 0.01  # as a share of a member's score; so much comes from tuning on those sentences

Learned = Mapping[str, Tensor]  # what tuning changes in a system


def learned_state(system: System, settings: TuneSettings) -> Learned:
    """A copy of the weights, and of the parameters that tuning trains."""
    features = learning_features(system, settings).items()
    return {"weights": system.scorer.weights.clone()} | {
        f"features.{name}.{key}": parameter.detach().clone()
        for name, feature in features
        for key, parameter in feature.named_parameters()
    }


def tune_combined(
    engine: Engine,
    system: CombinedSystem,
    dev: DevSet,
    stages: Stages,
    untuned: Mapping[str, Learned],
) -> Tuned:
    """`untuned` has the state of each system before its tuning.

    A member that has fitted parameters to the dev set translates that better than any other text,
    and would be trusted too much. So it is tuned again on one half, and the other half is used.
    """
    settings = engine.settings.tune
    start = system.scorer.weights
    fitted = [member for member in system.systems if learning_features(member, settings)]
    dev = dev.sample(settings.sentences)
    if not fitted or settings.tuner not in CRITERIA or len(dev.prepared) < _LEAST_SENTENCES:
        tuned = tune_system(engine, system.name, dev, stages)
        return _drop_unpaid_parts(engine, system, dev, start, tuned)

    seen, unseen = dev.halves()
    with ExitStack() as stack:
        for member in fitted:
            log.info(
                "Tuning %s on half of the dev set, so that combined has the other.", member.name
            )
            stack.enter_context(_tuned_afresh(engine, member, seen, stages, untuned[member.name]))
        rival = max(_score(engine, member, unseen, stages) for member in fitted)
        tuned = tune_system(engine, system.name, unseen, stages)
        tuned = _drop_unpaid_parts(engine, system, unseen, start, tuned)
    log.info("On that half, combined has %.2f and its fitted members %.2f.", tuned.score, rival)
    if not engine.settings.default_system:  # the dev scores cannot tell, as they are not alike
        best_member = max(system.systems, key=lambda member: engine.dev_scores[member.name])
        gains = tuned.score > rival + _LEAST_GAIN * abs(rival)
        engine.change_settings({"default_system": system.name if gains else best_member.name})
    return tuned


@contextmanager
def _tuned_afresh(
    engine: Engine, member: System, dev: DevSet, stages: Stages, untuned: Learned
) -> Iterator[None]:
    tuned = learned_state(member, engine.settings.tune)
    try:
        _restore(member, untuned)
        tune_system(engine, member.name, dev, stages, is_recorded=False)
        yield
    finally:
        _restore(member, tuned)


def _restore(system: System, state: Learned) -> None:
    system.scorer.weights = system.scorer.weights.clone()  # others may hold the old tensor
    system.scorer.load_state_dict(state, strict=False)


def _score(engine: Engine, system: System, dev: DevSet, stages: Stages) -> float:
    metric = METRICS.find(engine.settings.tune.metric, engine.code)(dev.references)
    best = decode(system, dev.sentences, 1, stages.workers.threads)
    return float(metric.score(metric.statistics(dev.in_words(best)).sum(0)))


def _drop_unpaid_parts(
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

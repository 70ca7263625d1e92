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
from torchsmt.tune.loop import CRITERIA, Tuned
from torchsmt.tune.settings import TuneSettings

_LEAST_SENTENCES = 300  # of the dev set, without which the choice would be noise
_LEAST_GAIN = 0.01  # as a share of a member's score; so much comes from tuning on those sentences
_UNFITTED_ROUNDS = 2  # which start from weights that are nearly right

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
    and would be trusted too much. So meanwhile it has only its weights tuned.
    """
    settings = engine.settings.tune
    start = system.scorer.weights
    can_fit = settings.tuner in CRITERIA
    fitted = [
        member for member in system.systems if can_fit and learning_features(member, settings)
    ]
    with ExitStack() as stack:
        rivals = [
            stack.enter_context(_unfitted(engine, member, dev, stages, untuned[member.name]))
            for member in fitted
        ]
        tuned = tune_system(engine, system.name, dev, stages)
        tuned = _drop_unpaid_parts(engine, system, dev.sample(settings.sentences), start, tuned)
    if fitted and not engine.settings.default_system:  # their recorded dev scores are too high
        scores = {member.name: engine.dev_scores[member.name] for member in system.systems}
        scores |= {member.name: score for member, score in zip(fitted, rivals, strict=True)}
        best_member = max(scores, key=scores.__getitem__)
        rival = scores[best_member]
        gains = tuned.score > rival + _LEAST_GAIN * abs(rival)
        engine.change_settings({"default_system": system.name if gains else best_member})
    return tuned


@contextmanager
def _unfitted(
    engine: Engine, member: System, dev: DevSet, stages: Stages, untuned: Learned
) -> Iterator[float]:
    """Gives the member back its untuned parameters for a while. Yields its dev score with those."""
    log.info("Tuning only the weights of %s, so that combined can judge it.", member.name)
    tuned = learned_state(member, engine.settings.tune)
    features = learning_features(member, engine.settings.tune).values()
    parameters = [p for feature in features for p in feature.parameters() if p.requires_grad]
    try:
        _restore(member, {**untuned, "weights": tuned["weights"]})
        for parameter in parameters:
            parameter.requires_grad_(False)
        score = tune_system(
            engine, member.name, dev, stages, is_recorded=False, most_rounds=_UNFITTED_ROUNDS
        ).score
        log.info("%s: dev score %.2f without fitted parameters", member.name, score)
        yield score
    finally:
        for parameter in parameters:
            parameter.requires_grad_(True)
        _restore(member, tuned)


def _restore(system: System, state: Learned) -> None:
    system.scorer.weights = system.scorer.weights.clone()  # others may hold the old tensor
    system.scorer.load_state_dict(state, strict=False)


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

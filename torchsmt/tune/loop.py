"""The outer loop of every tuner: decode, merge the n-best lists, optimise, and again."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmt.errors import unknown_name
from torchsmt.jobs.stages import Stages
from torchsmt.metrics.contract import Metric
from torchsmt.progress import log, progress
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.tune.contract import JudgedForest, Pool, Problem, Solution, Tuner
from torchsmt.tune.lists import Criterion, expected_loss, hinge_loss, ranking_loss
from torchsmt.tune.mert import mert
from torchsmt.tune.mira import mira
from torchsmt.tune.modules import Modules
from torchsmt.tune.powell import powell
from torchsmt.tune.pro import pro
from torchsmt.tune.risk import forest_risk, risk
from torchsmt.tune.settings import TuneSettings

TUNERS: dict[str, Tuner | None] = {
    "mert": mert,
    "powell": powell,
    "risk": risk,
    "pro": pro,
    "mira": mira,
    "forest": forest_risk,
    "none": None,
}
# What the gradient tuners minimise to train the parameters inside features.
CRITERIA: dict[str, Criterion] = {
    "risk": expected_loss,
    "pro": ranking_loss,
    "mira": hinge_loss,
    "forest": expected_loss,
}

_SETTLED = 0.15  # metric points
_FAR = 3.0  # metric points, which a few anchored rounds do not make up
_TOLERANCE = 1.0  # metric points that the mean of the weights may lose to the best single round


@dataclass(frozen=True)
class Task:
    """A system and a dev set, as far as tuning knows them."""

    decode: Callable[[Tensor, int], NBest]  # (weights, n) -> the n-best lists of the dev set
    forest: Callable[[Tensor], JudgedForest]  # from the weights
    metric: Metric
    weights: Tensor
    tunable: Tensor
    modules: Modules | None = None
    in_words: Callable[[NBest], NBest] = lambda nbest: nbest  # the lists as the metric reads them
    bounded: Callable[[Tensor], Tensor] = lambda weights: weights  # the nearest that are allowed
    other_start: Tensor | None = None  # taken in place of `weights` if it is clearly better
    lists_are_fixed: bool = False  # whether the weights have no say in which hypotheses are found


@dataclass(frozen=True)
class Tuned:
    weights: Tensor
    score: float  # on the dev set, decoded with these weights
    curve: list[float]  # the dev score at each round
    pool: Pool | None  # all that the rounds found
    seconds: float  # of CPU time


def tuner_named(name: str) -> Tuner | None:
    if name not in TUNERS:
        raise unknown_name("tuner", name, TUNERS)
    return TUNERS[name]


def tune(
    task: Task, settings: TuneSettings, seed: int, stages: Stages, inputs: Sequence[Any] = ()
) -> Tuned:
    """Every step is a stage, so tuning resumes. `inputs` identify the decoder and the dev set.

    With `task.modules` nothing is cached, and the modules are left with their best parameters.
    """
    tuner = tuner_named(settings.tuner)
    start = stages.clock()
    if tuner and task.other_start is not None:
        trial = _Rounds(task, settings, Stages(None, stages.workers), inputs)
        if trial.evaluate(task.other_start, 1)[1] > trial.evaluate(task.weights, 1)[1] + _FAR:
            task = replace(task, weights=task.other_start)
    weights = task.bounded(task.weights) if tuner else task.weights
    modules = task.modules
    rounds = (_Learning if modules else _Rounds)(task, settings, stages, inputs)
    history: list[_Point] = []

    def parameters() -> Tensor:
        return modules.flat() if modules else weights[:0]

    for number in progress(range(settings.rounds if tuner else 0), "tuning"):
        new, score = rounds.evaluate(weights, settings.nbest)
        log.info("round %d: dev score %.2f", number, score)
        history.append(_Point(score, weights, parameters()))
        if not rounds.grow(new):
            break
        weights = rounds.optimize([point.weights for point in history], seed)
        if number == 0 and not task.lists_are_fixed:
            weights = _halfway(task, weights)
        weights = task.bounded(weights)
        if not modules and _has_settled([point.score for point in history]):
            break

    # Late rounds scatter around the optimum, and their mean carries over to new text best.
    best = max(history, key=lambda point: point.score, default=None)
    late = history[max(len(history) // 2, 1) :]
    late = [point for point in late if best and point.score > best.score - _TOLERANCE]
    mean_weights = torch.stack([*(point.weights for point in late), weights]).mean(0)
    mean_parameters = torch.stack([*(point.parameters for point in late), parameters()]).mean(0)
    if modules:
        modules.assign(mean_parameters)
    kept = _Point(rounds.evaluate(mean_weights, 1)[1], mean_weights, mean_parameters)
    if best and (best.score > kept.score + _TOLERANCE or history[0].score > kept.score):
        kept = best
        if modules:
            modules.assign(best.parameters)
    curve = [point.score for point in history]
    return Tuned(kept.weights, kept.score, curve, rounds.pool, stages.clock() - start)


class _Point(NamedTuple):
    """Where one round stood."""

    score: float
    weights: Tensor
    parameters: Tensor


def _halfway(task: Task, weights: Tensor) -> Tensor:
    """The first lists are all alike, so a tuner goes too far on them, most of all in length."""
    start = task.weights[task.tunable]
    scale = weights[task.tunable].abs().sum() / start.abs().sum().clamp(min=1e-9)
    return torch.where(task.tunable, (weights + scale * task.weights) / 2, weights)


def _has_settled(scores: Sequence[float]) -> bool:
    """Whether the last round has scored much the same as the best before it, from the fourth on."""
    return len(scores) > 3 and abs(scores[-1] - max(scores[:-1])) < _SETTLED


class _Rounds:
    """The steps of a round when only the weights change."""

    def __init__(
        self, task: Task, settings: TuneSettings, stages: Stages, inputs: Sequence[Any]
    ) -> None:
        self.task = task
        self.settings = settings
        self.stages = stages
        self.inputs = inputs
        self.pool: Pool | None = None

    def evaluate(self, weights: Tensor, size: int) -> tuple[Pool, float]:
        pool = self.lists(weights, size)
        top = torch.searchsorted(pool.sentence, pool.sentence.unique_consecutive())
        return pool, float(self.task.metric.score(pool.statistics[top].sum(0)))

    def judged(self, nbest: NBest) -> Pool:
        hypotheses = nbest.hypotheses
        return Pool(
            hypotheses.sentence,
            hypotheses.features,
            self.task.metric.statistics(self.task.in_words(nbest)),
        )

    def lists(self, weights: Tensor, size: int) -> Pool:
        def compute() -> Bundle:
            return Bundle(vars(self.judged(self.task.decode(weights, size))))

        key = [*self.inputs, self.task.metric.name, weights.tolist(), size]
        decoded = self.stages.run("decode", key, compute).bundle
        return Pool(**{name: column.to(weights.device) for name, column in decoded.tensors.items()})

    def grow(self, new: Pool) -> bool:
        """Whether another round is worth it."""
        before = self.pool
        self.pool = self.pool.merged(new) if self.pool else new
        return not before or len(self.pool) > len(before)

    def solve(self, history: list[Tensor], random: torch.Generator) -> tuple[Problem, Solution]:
        task = self.task
        tuner = tuner_named(self.settings.tuner)
        weights = history[-1]
        assert self.pool and tuner
        forest = partial(task.forest, weights)
        problem = Problem(self.pool, task.metric.score, weights, task.tunable, history[0], forest)
        return problem, tuner(problem, self.settings, random)

    def optimize(self, history: list[Tensor], seed: int) -> Tensor:
        def compute() -> Bundle:
            return Bundle.of(weights=self.solve(history, _random(seed, history))[1].weights)

        key = [*self.inputs, [weights.tolist() for weights in history], self.settings, seed]
        weights: Tensor = self.stages.run("optimize", key, compute).bundle["weights"]
        return weights.to(history[0].device)


class _Learning(_Rounds):
    """When parameters change too, the pool keeps its derivations, to be scored again."""

    kept: NBest  # row for row with the pool
    latest: NBest

    def lists(self, weights: Tensor, size: int) -> Pool:
        self.latest = self.task.decode(weights, size)
        return self.judged(self.latest)

    def grow(self, new: Pool) -> bool:
        if self.pool is None:
            self.pool = new
            self.kept = self.latest
            return True
        both = Pool.cat([self.pool, new])
        rows = both.distinct()
        joined = NBest.cat([self.kept, self.latest])
        self.pool = both.select(rows)
        self.kept = joined.select(rows)
        return True

    def optimize(self, history: list[Tensor], seed: int) -> Tensor:
        """The weights come last, since new parameters change the length of the output."""
        modules = self.task.modules
        assert modules and self.pool
        problem, solution = self.solve(history, random := _random(seed, history))
        criterion = CRITERIA[self.settings.tuner]
        modules.train(problem, self.kept, solution, criterion, self.settings, random)
        self.pool = replace(self.pool, features=modules.refreshed(self.kept))
        return self.solve([*history, solution.weights], random)[1].weights


def _random(seed: int, history: list[Tensor]) -> torch.Generator:
    return torch.Generator("cpu").manual_seed((seed * 1009 + len(history) - 1) % 2**63)

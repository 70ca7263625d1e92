"""Minimum risk training with deterministic annealing (Smith and Eisner 2006).

The objective is the metric of the expected statistics (Rosti and others 2010), plus a reward for
entropy that cools step by step. Nothing is drawn at random.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchsmt.ops.segments import segment_logsumexp
from torchsmt.search.forest import Forest
from torchsmt.search.semirings import LOG
from torchsmt.tune.contract import Problem, Solution, TuneSettings
from torchsmt.tune.smooth import Space, minimize

_COOLING = 4.0, 2.0, 1.0  # multiples of `tune.temperature`
_STRIDE, _FOREST_STRIDE = 0.3, 2.0  # forests are not pooled over rounds, so they vouch for less

# From the vector that multiplies the features: the summed statistics, and the mean entropy.
Expectation = Callable[[Tensor], tuple[Tensor, Tensor]]


def list_expectation(
    by_feature: Tensor, sentence: Tensor, statistics: Tensor, vector: Tensor
) -> tuple[Tensor, Tensor]:
    scores = vector @ by_feature
    count = int(sentence[-1]) + 1
    log_posterior = scores - segment_logsumexp(scores, sentence, count).index_select(0, sentence)
    posterior = log_posterior.clamp(min=-60).exp()  # denormal numbers are slow
    return posterior @ statistics, -(posterior @ log_posterior) / count


def forest_expectation(
    forest: Forest, statistics: Callable[[Tensor], Tensor], vector: Tensor
) -> tuple[Tensor, Tensor]:
    """`statistics` turns the edges' posteriors into expected statistics."""
    scores = (forest.features @ vector).double()
    inside = forest.inside(scores, LOG)
    through = forest.edge_inside(scores, inside) + forest.outside(scores, inside, LOG)[forest.head]
    totals = inside[forest.roots]
    posterior = (through - totals[forest.edge_to_sentence]).exp()
    entropy = (totals.sum() - posterior @ scores) / len(totals)
    return statistics(posterior.to(vector.dtype)), entropy.to(vector.dtype)


def _anneal(
    space: Space, expect: Expectation, temperatures: list[float], stride: float
) -> Solution:
    point = space.start(spread=3.0)
    stiffness = space.stiffness_at(space.current, stride)

    def loss(temperature: float, point: Tensor) -> Tensor:
        statistics, entropy = expect(space.vector(point))
        reward = space.problem.score(statistics) + temperature * entropy
        return space.price(point, stiffness) - reward

    for temperature in temperatures:
        point = minimize(partial(loss, temperature), point)
    return space.solution(point)


def risk(problem: Problem, settings: TuneSettings, random: torch.Generator) -> Solution:
    space = Space(problem, settings)
    pool = problem.pool
    expect = partial(list_expectation, space.by_feature, pool.sentence, pool.statistics.float())
    return _anneal(space, expect, [settings.temperature * step for step in _COOLING], _STRIDE)


def forest_risk(problem: Problem, settings: TuneSettings, random: torch.Generator) -> Solution:
    """The same objective over every derivation in the forests (Li and Eisner 2009)."""
    assert problem.forest is not None
    expect = partial(forest_expectation, *problem.forest())
    temperatures = [settings.temperature * step for step in _COOLING[1:]]
    return _anneal(Space(problem, settings), expect, temperatures, _FOREST_STRIDE)

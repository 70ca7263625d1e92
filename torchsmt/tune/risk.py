"""Minimum risk training with deterministic annealing (Smith and Eisner 2006).

The objective is the metric of the expected statistics (Rosti and others 2010), plus a reward for
entropy that cools step by step. Nothing is drawn at random.
"""

from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchsmt.ops.devices import precise
from torchsmt.ops.segments import segment_logsumexp
from torchsmt.search.forest import Forest
from torchsmt.search.semirings import LOG
from torchsmt.tune.contract import Problem, Solution
from torchsmt.tune.settings import TuneSettings
from torchsmt.tune.smooth import ScaledSpace, minimize

_COOLING = 4.0, 2.0, 1.0  # multiples of `tune.temperature`
_LIST_STEP_PENALTY = 0.3  # for leaving the current weights
_FOREST_STEP_PENALTY = 2.0  # forests are not pooled over rounds, so they are less reliable

# From the vector that multiplies the features: the summed statistics, and the mean entropy.
Expectation = Callable[[Tensor], tuple[Tensor, Tensor]]


def list_expectation(
    by_feature: Tensor, sentence: Tensor, statistics: Tensor, vector: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the expected statistics of n-best lists, and the mean entropy of a list.

    `by_feature` is [feature, hypothesis], and `statistics` is [hypothesis, statistic].
    """
    scores = vector @ by_feature  # [hypothesis]
    sentences = int(sentence[-1]) + 1
    log_totals = segment_logsumexp(scores, sentence, sentences)  # [sentence]
    log_posterior = scores - log_totals.index_select(0, sentence)
    posterior = log_posterior.clamp(min=-60).exp()  # denormal numbers are slow
    expected_statistics = posterior @ statistics
    entropy = -(posterior @ log_posterior) / sentences
    return expected_statistics, entropy


def forest_expectation(
    forest: Forest, statistics: Callable[[Tensor], Tensor], vector: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the expected statistics of a forest, and the mean entropy of a sentence.

    `statistics` turns the edges' posteriors into expected statistics.
    """
    scores = precise(forest.features @ vector)  # [edge]
    inside = forest.inside(scores, LOG)  # [node]
    edge_inside = forest.edge_inside(scores, inside)
    outside = forest.outside(scores, inside, LOG)  # [node]
    log_marginals = edge_inside + outside[forest.head]  # [edge]
    log_totals = inside[forest.roots]  # [sentence]
    posterior = (log_marginals - log_totals[forest.edge_to_sentence]).exp()
    entropy = (log_totals.sum() - posterior @ scores) / len(log_totals)
    return statistics(posterior.to(vector.dtype)), entropy.to(vector.dtype)


def _anneal(
    space: ScaledSpace, expectation: Expectation, temperatures: list[float], step_penalty: float
) -> Solution:
    """Return the solution after minimising the risk at each temperature in turn."""
    point = space.start(spread=3.0)
    step_coefficients = space.penalty_coefficients(space.current_weights, step_penalty)

    def loss(temperature: float, point: Tensor) -> Tensor:
        statistics, entropy = expectation(space.vector(point))
        reward = space.problem.score(statistics) + temperature * entropy
        return space.penalty(point, step_coefficients) - reward

    for temperature in temperatures:
        point = minimize(partial(loss, temperature), point)
    return space.solution(point)


def risk(problem: Problem, settings: TuneSettings, random: torch.Generator) -> Solution:
    """Return the weights of least risk over the pool's n-best lists."""
    space = ScaledSpace(problem, settings)
    pool = problem.pool
    statistics = pool.statistics.float()
    expectation = partial(list_expectation, space.by_feature, pool.sentence, statistics)
    temperatures = [settings.temperature * multiple for multiple in _COOLING]
    return _anneal(space, expectation, temperatures, _LIST_STEP_PENALTY)


def forest_risk(problem: Problem, settings: TuneSettings, random: torch.Generator) -> Solution:
    """Return the weights of least risk over all derivations in the forests (Li and Eisner 2009)."""
    assert problem.forest is not None
    forest, statistics = problem.forest()
    space = ScaledSpace(problem, settings)
    expectation = partial(forest_expectation, forest, statistics)
    temperatures = [settings.temperature * multiple for multiple in _COOLING[1:]]
    return _anneal(space, expectation, temperatures, _FOREST_STEP_PENALTY)

"""Powell's (1964) direction-set method, with Och's exact search along each line."""

import torch
from torch import Tensor

from torchsmt.tune.contract import Problem, Solution, normalized
from torchsmt.tune.mert import LEAST_GAIN, MAX_SWEEPS, LineSearcher
from torchsmt.tune.settings import TuneSettings


def powell(problem: Problem, settings: TuneSettings, random: torch.Generator) -> Solution:
    """Return the best weights that Powell's method reaches from any starting point."""
    searcher = LineSearcher(problem, random, settings)
    optima = [_optimize(searcher, start) for start in searcher.starts()]
    return Solution(max(optima, key=searcher.objective))


def _optimize(searcher: LineSearcher, weights: Tensor) -> Tensor:
    """Return the weights at which further sweeps stop paying.

    After each sweep, its net move replaces the direction that gained most.
    """
    directions = list(searcher.axes())
    if not directions:
        return weights
    for _ in range(MAX_SWEEPS):
        swept, gains = searcher.sweep(weights, directions)
        if sum(gains) < LEAST_GAIN:
            return swept
        net_move = normalized(swept - weights, searcher.is_free)
        del directions[gains.index(max(gains))]
        directions.append(net_move)
        weights, _ = searcher.sweep(swept, [net_move])
        weights = normalized(weights, searcher.problem.tunable)
    return weights

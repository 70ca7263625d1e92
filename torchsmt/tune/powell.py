"""Powell's (1964) direction-set method, with Och's exact search along each line."""

import torch
from torch import Tensor

from torchsmt.tune.contract import Problem, Solution, TuneSettings, normalized
from torchsmt.tune.mert import LEAST_GAIN, MAX_SWEEPS, Climber


def powell(problem: Problem, settings: TuneSettings, random: torch.Generator) -> Solution:
    search = Climber(problem, random, settings)
    return Solution(max((_climb(search, start) for start in search.starts()), key=search.objective))


def _climb(search: Climber, weights: Tensor) -> Tensor:
    """After each sweep, its net move replaces the direction that gained most."""
    directions = list(search.axes())
    for _ in range(MAX_SWEEPS if directions else 0):
        moved, gains = search.sweep(weights, directions)
        if sum(gains) < LEAST_GAIN:
            return moved
        del directions[gains.index(max(gains))]
        directions.append(normalized(moved - weights, search.free))
        weights = normalized(search.sweep(moved, directions[-1:])[0], search.problem.tunable)
    return weights

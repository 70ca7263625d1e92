"""Pairwise ranking optimisation (Hopkins and May 2011): logistic regression on sampled pairs."""

import torch
from torch import Tensor

from torchsmt.tune.contract import Problem, Solution, TuneSettings, normalized
from torchsmt.tune.lists import Lists, sample_pairs
from torchsmt.tune.smooth import Space, minimize

_STEP = 0.5  # of the way to the new weights
_RIDGE = 1e-4
_CAP = 30.0  # of a pair's margin, so that a weight fixed at a prohibitive value does not rule


def pro(problem: Problem, settings: TuneSettings, random: torch.Generator) -> Solution:
    space = Space(problem, settings)
    better, worse = sample_pairs(Lists.of(problem), random)
    leads = space.by_feature[:, better] - space.by_feature[:, worse]

    def loss(point: Tensor) -> Tensor:
        margins = (space.vector(point) @ leads).clamp(min=-_CAP)
        ranking = torch.nn.functional.softplus(-margins).sum() / max(len(better), 1)
        return 100 * (ranking + _RIDGE * point @ point)

    if len(better) == 0:
        return space.solution(space.start(spread=1.0))
    weights, sharpness = space.solution(minimize(loss, space.start(spread=1.0)))
    weights = normalized(torch.lerp(space.current, weights, _STEP), problem.tunable)
    return Solution(space.held_back(weights), sharpness)

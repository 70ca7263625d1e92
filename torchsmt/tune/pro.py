"""Pairwise ranking optimisation (Hopkins and May 2011): logistic regression on sampled pairs."""

import torch
from torch import Tensor

from torchsmt.tune.contract import Problem, Solution, normalized
from torchsmt.tune.lists import GainLists, sample_pairs
from torchsmt.tune.settings import TuneSettings
from torchsmt.tune.smooth import ScaledSpace, minimize

_STEP = 0.5  # of the way to the new weights
_RIDGE = 1e-4
_MARGIN_CAP = 30.0  # so that a weight fixed at a prohibitive value does not rule the loss


def pro(problem: Problem, settings: TuneSettings, random: torch.Generator) -> Solution:
    """Return weights part of the way from the current ones to those that rank the pairs best."""
    space = ScaledSpace(problem, settings)
    better, worse = sample_pairs(GainLists.of(problem), random)
    differences = space.by_feature[:, better] - space.by_feature[:, worse]  # [feature, pair]

    def loss(point: Tensor) -> Tensor:
        margins = (space.vector(point) @ differences).clamp(min=-_MARGIN_CAP)  # [pair]
        logistic_loss = torch.nn.functional.softplus(-margins).sum() / max(len(better), 1)
        ridge_penalty = (_RIDGE * point) @ point
        return 100 * (logistic_loss + ridge_penalty)

    start = space.start(spread=1.0)
    if len(better) == 0:
        return space.solution(start)
    fitted = space.solution(minimize(loss, start))
    weights = torch.lerp(space.current_weights, fitted.weights, _STEP)
    weights = normalized(weights, problem.tunable)
    return Solution(space.best_interpolation(weights), fitted.sharpness)

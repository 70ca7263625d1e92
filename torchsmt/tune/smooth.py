"""The space in which gradient tuners move the weights."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsmt.tune.contract import Problem, Solution
from torchsmt.tune.settings import TuneSettings
from torchsmt.tune.surface import ErrorSurface

_ITERATIONS = 25


class ScaledSpace(ErrorSurface):
    """Converts between weights and the points that a gradient tuner moves.

    A *point* has a coordinate for each weight, in units of its feature's spread. Its length is
    the sharpness of the model, which a tuner needs and a decoder does not.
    """

    def __init__(self, problem: Problem, settings: TuneSettings) -> None:
        super().__init__(problem, settings.anchor)
        # Later rounds keep the scale of the first, beside the weights that are fixed.
        is_first_round = torch.equal(problem.weights, problem.initial)
        self.current_weights = self.initial_weights if is_first_round else problem.weights
        feature_spread = self.by_feature.square().mean(1).sqrt()  # [feature]
        self.weight_per_unit = torch.where(self.is_free, 1 / feature_spread, 0.0)
        in_units = self.by_feature * self.weight_per_unit[:, None]
        self.correlation = in_units @ in_units.T / in_units.shape[1]  # [feature, feature]
        spread = self.mean_square_score(self.current_weights).sqrt()
        self.current_spread = spread.masked_fill(spread == 0, 1.0)

    def start(self, spread: float) -> Tensor:
        """Return the point of the current weights at which a list's scores have this spread."""
        current_spread = self.mean_square_score(self.current_weights).sqrt()
        point = torch.where(self.is_free, self.current_weights / self.weight_per_unit, 0.0)
        if current_spread > 0:
            return point * spread / current_spread
        return 1e-3 * spread * self.is_free

    def solution(self, point: Tensor) -> Solution:
        """Return the weights and the sharpness of a point.

        The free weights keep the spread of their scores. If they kept only their norm, a tuner
        could park it on a rare feature, and so amplify the features whose weights are fixed.
        """
        sharp_weights = point * self.weight_per_unit
        point_spread = (point @ self.correlation @ point).clamp(min=1e-12).sqrt()
        sharpness = point_spread / self.current_spread
        weights = torch.where(self.is_free, sharp_weights / sharpness, self.current_weights)
        return Solution(weights, sharpness)

    def vector(self, point: Tensor) -> Tensor:
        """Return the vector that the features are multiplied by at this point."""
        weights, sharpness = self.solution(point)
        return weights * sharpness

    def penalty(self, point: Tensor, step_coefficients: Tensor) -> Tensor:
        """Return the penalty, in metric points, for leaving the initial and the current weights.

        The second part is there because a pool is reliable only near the weights that made it.
        """
        weights = self.solution(point).weights
        from_initial = (weights - self.initial_weights).square()
        from_current = (weights - self.current_weights).square()
        return self.anchor_coefficients @ from_initial + step_coefficients @ from_current


def minimize(loss: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    """Return the point that L-BFGS reaches from `point`. A search that ends in NaN is undone."""
    moved = point.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [moved], max_iter=_ITERATIONS, tolerance_change=1e-4, line_search_fn="strong_wolfe"
    )

    def evaluate() -> Tensor:
        optimizer.zero_grad()
        value = loss(moved)
        value.backward()
        return value.detach()

    optimizer.step(evaluate)
    if not bool(moved.isfinite().all()):
        return point
    return moved.detach()

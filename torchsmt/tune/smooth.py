"""The space in which gradient tuners move the weights."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsmt.tune.contract import Problem, Solution, TuneSettings, normalized
from torchsmt.tune.surface import ErrorSurface

_ITERATIONS = 25


class Space(ErrorSurface):
    """A *point* has a coordinate for each weight, in units of its feature's spread. Its length is
    the sharpness of the model, which a tuner needs and a decoder does not."""

    def __init__(self, problem: Problem, settings: TuneSettings) -> None:
        super().__init__(problem, settings.anchor)
        self.current = normalized(problem.weights, problem.tunable)
        self.unit = torch.where(self.free, 1 / self.by_feature.square().mean(1).sqrt(), 0.0)
        self.size = (self.current.abs() * self.free).sum()
        self.size = self.size.masked_fill(self.size == 0, 1.0)

    def start(self, spread: float) -> Tensor:
        """The current weights, at a length at which the scores in a list have this spread."""
        now = (self.current * self.free @ self.by_feature).square().mean().sqrt()
        point = torch.where(self.free, self.current / self.unit, 0.0)
        return point * spread / now if now > 0 else 1e-3 * spread * self.free

    def solution(self, point: Tensor) -> Solution:
        moved = point * self.unit
        sharpness = moved.abs().sum().clamp(min=1e-12) / self.size
        return Solution(torch.where(self.free, moved / sharpness, self.current), sharpness)

    def vector(self, point: Tensor) -> Tensor:
        """What the features are multiplied by."""
        weights, sharpness = self.solution(point)
        return weights * sharpness

    def price(self, point: Tensor, stride: Tensor) -> Tensor:
        """In metric points: of leaving home, and of a step beyond what the pool can vouch for."""
        weights = self.solution(point).weights
        away = (weights - self.home).square()
        step = (weights - self.current).square()
        return self.stiffness @ away + stride @ step


def minimize(loss: Callable[[Tensor], Tensor], point: Tensor) -> Tensor:
    """By L-BFGS. A search that ends in NaN is undone."""
    moved = point.clone().requires_grad_()
    optimizer = torch.optim.LBFGS(
        [moved], max_iter=_ITERATIONS, tolerance_change=1e-4, line_search_fn="strong_wolfe"
    )

    def evaluate() -> Tensor:
        optimizer.zero_grad()
        (value := loss(moved)).backward()
        return value.detach()

    optimizer.step(evaluate)
    return moved.detach() if bool(moved.isfinite().all()) else point

"""Minimum error rate training (Och 2003): line searches from several starting points."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchsmt.ops.ragged import where
from torchsmt.tune.contract import Problem, Solution, TuneSettings, normalized
from torchsmt.tune.line_search import line_search
from torchsmt.tune.surface import ErrorSurface

MAX_SWEEPS = 8
LEAST_GAIN = 0.02  # a sweep that gains fewer metric points is the last


def mert(problem: Problem, settings: TuneSettings, random: torch.Generator) -> Solution:
    search = Climber(problem, random, settings)

    def climb(weights: Tensor) -> Tensor:
        """Sweep the axes, in random order, and some random directions until that stops paying."""
        axes = search.axes()
        for _ in range(MAX_SWEEPS):
            order = torch.randperm(len(axes), generator=random, device="cpu").tolist()
            randoms = [search.random_direction() for _ in range(settings.directions)]
            weights, gains = search.sweep(weights, [*axes[order], *randoms])
            weights = normalized(weights, problem.tunable)
            if sum(gains) < LEAST_GAIN:
                break
        return weights

    return Solution(max(map(climb, search.starts()), key=search.objective))


class Climber(ErrorSurface):
    """Line searches on one pool."""

    def __init__(self, problem: Problem, random: torch.Generator, settings: TuneSettings) -> None:
        super().__init__(problem, settings.anchor)
        self.random = random
        self.restarts = settings.restarts

    def cost(self, weights: Tensor, direction: Tensor, steps: Tensor) -> Tensor:
        away = weights - self.home
        terms = [
            self.stiffness @ term for term in (away * away, 2 * away * direction, direction**2)
        ]
        return terms[0] + steps * (terms[1] + steps * terms[2])

    def random_direction(self) -> Tensor:
        draw = torch.randn(len(self.free), generator=self.random, device="cpu")
        return normalized(draw.to(self.free.device) * self.free, self.free)

    def starts(self) -> list[Tensor]:
        tunable = self.problem.tunable
        start = normalized(self.problem.weights, tunable)
        return [start] + [
            normalized(start + self.random_direction(), tunable) for _ in range(self.restarts)
        ]

    def axes(self) -> Tensor:
        return torch.eye(len(self.free), device=self.free.device)[where(self.free)]

    def sweep(self, weights: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, list[float]]:
        """Go to the best point along each direction in turn. Also returns what each gained."""
        best = self.objective(weights)
        scores = weights @ self.by_feature
        gains = []
        for direction in directions:
            used = where(direction != 0)
            is_axis = len(used) == 1 and direction[used[0]] == 1
            slope = self.by_feature[used[0]] if is_axis else direction @ self.by_feature
            lines = self.lists.with_values(scores)
            cost = partial(self.cost, weights, direction)
            step, score = line_search(
                lines, slope, self.problem.pool.statistics, self.problem.score, cost
            )
            gains.append(max(score - best, 0.0))
            if score > best:
                weights = weights + step * direction
                scores = scores + step * slope
                best = score
        return weights, gains

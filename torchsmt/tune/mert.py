"""Minimum error rate training (Och 2003): line searches from several starting points."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchsmt.ops.ragged import where
from torchsmt.tune.contract import Problem, Solution, normalized
from torchsmt.tune.line_search import line_search
from torchsmt.tune.settings import TuneSettings
from torchsmt.tune.surface import ErrorSurface

MAX_SWEEPS = 8
_STEP_PRICE = 0.5  # metric points for moving the scores by their own spread
_FAIR_SCORE = 5.0  # below which a step is free
LEAST_GAIN = 0.02  # a sweep that gains fewer metric points is the last


def mert(problem: Problem, settings: TuneSettings, random: torch.Generator) -> Solution:
    """Return the best weights that line searches reach from any starting point."""
    searcher = LineSearcher(problem, random, settings)
    optima = [_optimize(searcher, start, settings.directions) for start in searcher.starts()]
    return Solution(max(optima, key=searcher.objective))


def _optimize(searcher: "LineSearcher", weights: Tensor, random_directions: int) -> Tensor:
    """Return the weights at which further sweeps stop paying.

    A sweep goes along the axes, in random order, and then along some random directions.
    """
    axes = searcher.axes()
    for _ in range(MAX_SWEEPS):
        order = torch.randperm(len(axes), generator=searcher.random, device="cpu").tolist()
        directions = list(axes[order])
        directions += [searcher.random_direction() for _ in range(random_directions)]
        weights, gains = searcher.sweep(weights, directions)
        weights = normalized(weights, searcher.problem.tunable)
        if sum(gains) < LEAST_GAIN:
            break
    return weights


class LineSearcher(ErrorSurface):
    """Runs line searches on one pool."""

    def __init__(self, problem: Problem, random: torch.Generator, settings: TuneSettings) -> None:
        super().__init__(problem, settings.anchor)
        self.random = random
        self.restarts = settings.restarts
        # Lists vouch only for weights near those that made them, so a step has a price too.
        self.current = normalized(problem.weights, problem.tunable)
        # Weights that score next to nothing are not worth staying near.
        score = float(problem.score(problem.pool.best_statistics(self.current)))
        price = _STEP_PRICE if abs(score) >= _FAIR_SCORE else 0.0
        self.step_coefficients = self.penalty_coefficients(self.current, price)

    def objective(self, weights: Tensor) -> float:
        step_penalty = self.step_coefficients @ (weights - self.current).square()
        return super().objective(weights) - float(step_penalty)

    def penalty_along(self, weights: Tensor, direction: Tensor, steps: Tensor) -> Tensor:
        """Return both penalties at `weights + step * direction`, for each of `steps`."""
        total = torch.zeros_like(steps)
        penalties = (
            (self.initial_weights, self.anchor_coefficients),
            (self.current, self.step_coefficients),
        )
        for origin, coefficients in penalties:
            offset = weights - origin
            constant = coefficients @ (offset * offset)
            linear = coefficients @ (2 * offset * direction)
            quadratic = coefficients @ direction**2
            total = total + constant + steps * (linear + steps * quadratic)
        return total

    def random_direction(self) -> Tensor:
        """Return a random direction of norm one that moves only the free weights."""
        draw = torch.randn(len(self.is_free), generator=self.random, device="cpu")
        direction = draw.to(self.is_free.device) * self.is_free
        return normalized(direction, self.is_free)

    def starts(self) -> list[Tensor]:
        """Return the current weights, and a random point around them for each restart."""
        tunable = self.problem.tunable
        current = normalized(self.problem.weights, tunable)
        starts = [current]
        for _ in range(self.restarts):
            starts.append(normalized(current + self.random_direction(), tunable))
        return starts

    def axes(self) -> Tensor:
        """Return the unit vector of each free weight, as [axis, feature]."""
        identity = torch.eye(len(self.is_free), device=self.is_free.device)
        return identity[where(self.is_free)]

    def sweep(self, weights: Tensor, directions: Sequence[Tensor]) -> tuple[Tensor, list[float]]:
        """Go to the best point along each direction in turn.

        Returns the weights that are reached, and what each direction gained.
        """
        best_objective = self.objective(weights)
        model_scores = weights @ self.by_feature  # [hypothesis]
        gains = []
        for direction in directions:
            slope = self._slope(direction)
            step, objective = line_search(
                intercept=self.lists.with_values(model_scores),
                slope=slope,
                statistics=self.problem.pool.statistics,
                score=self.problem.score,
                cost=partial(self.penalty_along, weights, direction),
            )
            gains.append(max(objective - best_objective, 0.0))
            if objective > best_objective:
                weights = weights + step * direction
                model_scores = model_scores + step * slope
                best_objective = objective
        return weights, gains

    def _slope(self, direction: Tensor) -> Tensor:
        """Return how fast each hypothesis's model score grows along `direction`."""
        moved_features = where(direction != 0)
        is_axis = len(moved_features) == 1 and direction[moved_features[0]] == 1
        if is_axis:
            return self.by_feature[moved_features[0]]
        return direction @ self.by_feature

"""Minimum error rate training (Och 2003): line searches from several starting points."""

from functools import partial

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged, where
from torchsmt.tune.contract import Problem, TuneSettings, normalized
from torchsmt.tune.line_search import line_search

_MAX_SWEEPS = 8
_LEAST_GAIN = 0.02  # a sweep that gains fewer metric points is the last


def mert(problem: Problem, settings: TuneSettings, random: torch.Generator) -> Tensor:
    search = _Climber(problem, random, settings)
    start = normalized(problem.weights, problem.tunable)
    starts = [start] + [start + search.random_direction() for _ in range(settings.restarts)]
    return max(map(search.climb, starts), key=lambda result: result[1])[0]


class _Climber:
    def __init__(self, problem: Problem, random: torch.Generator, settings: TuneSettings) -> None:
        self.problem, self.random, self.directions = problem, random, settings.directions
        pool = problem.pool
        self.lists = Ragged.from_rows(pool.sentence, pool.sentence, pool.sentences)
        # Only differences within a list matter, and small numbers keep single precision exact.
        features = pool.features - pool.features[self.lists.offsets[pool.sentence]]
        self.by_feature = features.T.contiguous()  # [feature, hypothesis]
        self.free = problem.tunable & (self.by_feature != 0).any(1)
        # Regularised MERT (Galley and others 2013). A weight's move is measured by how far it moves
        # the scores, in units of their initial spread.
        self.home = normalized(problem.initial, problem.tunable)
        spread = (self.home * self.free @ self.by_feature).square().mean().clamp(min=1e-12)
        self.stiffness = settings.anchor * self.by_feature.square().mean(1) * self.free / spread

    def cost(self, weights: Tensor, direction: Tensor, steps: Tensor) -> Tensor:
        away = weights - self.home
        terms = [
            self.stiffness @ term for term in (away * away, 2 * away * direction, direction**2)
        ]
        return terms[0] + steps * (terms[1] + steps * terms[2])

    def objective(self, weights: Tensor) -> float:
        score = self.problem.score(self.problem.pool.best_statistics(weights))
        return float(score - self.stiffness @ (weights - self.home).square())

    def random_direction(self) -> Tensor:
        draw = torch.randn(len(self.free), generator=self.random, device="cpu")
        return normalized(draw.to(self.free.device) * self.free, self.free)

    def climb(self, weights: Tensor) -> tuple[Tensor, float]:
        """Sweep the axes, in random order, and some random directions until that stops paying."""
        problem, pool = self.problem, self.problem.pool
        weights = normalized(weights, problem.tunable)
        best = self.objective(weights)
        axes = torch.eye(len(weights), device=weights.device)[where(self.free)]
        for _ in range(_MAX_SWEEPS):
            before, scores = best, weights @ self.by_feature
            order = torch.randperm(len(axes), generator=self.random, device="cpu").tolist()
            randoms = [self.random_direction() for _ in range(self.directions)]
            for direction in [*axes[order], *randoms]:
                used = where(direction != 0)
                slope = self.by_feature[used[0]] if len(used) == 1 else direction @ self.by_feature
                lines = self.lists.with_values(scores)
                step, score = line_search(
                    lines,
                    slope,
                    pool.statistics,
                    problem.score,
                    partial(self.cost, weights, direction),
                )
                if score > best:
                    weights, scores, best = weights + step * direction, scores + step * slope, score
            weights = normalized(weights, problem.tunable)
            best = self.objective(weights)
            if best - before < _LEAST_GAIN:
                break
        return weights, best

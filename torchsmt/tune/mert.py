"""Minimum error rate training (Och 2003): line searches from several starting points."""

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged, where
from torchsmt.tune.contract import Problem, TuneSettings, normalized
from torchsmt.tune.line_search import line_search

_MAX_SWEEPS = 8
_LEAST_GAIN = 0.02  # a sweep that gains fewer metric points is the last


def mert(problem: Problem, settings: TuneSettings, random: torch.Generator) -> Tensor:
    search = _Climber(problem, random, settings.directions)
    start = normalized(problem.weights, problem.tunable)
    starts = [start] + [start + search.random_direction() for _ in range(settings.restarts)]
    return max(map(search.climb, starts), key=lambda result: result[1])[0]


class _Climber:
    def __init__(self, problem: Problem, random: torch.Generator, directions: int) -> None:
        self.problem, self.random, self.directions = problem, random, directions
        pool = problem.pool
        self.lists = Ragged.from_rows(pool.sentence, pool.sentence, pool.sentences)
        # Only differences within a list matter, and small numbers keep single precision exact.
        features = pool.features - pool.features[self.lists.offsets[pool.sentence]]
        self.by_feature = features.T.contiguous()  # [feature, hypothesis]
        self.free = problem.tunable & (self.by_feature != 0).any(1)

    def random_direction(self) -> Tensor:
        draw = torch.randn(len(self.free), generator=self.random, device="cpu")
        return normalized(draw.to(self.free.device) * self.free, self.free)

    def climb(self, weights: Tensor) -> tuple[Tensor, float]:
        """Sweep the axes, in random order, and some random directions until that stops paying."""
        problem, pool = self.problem, self.problem.pool
        weights = normalized(weights, problem.tunable)
        best = float(problem.score(pool.best_statistics(weights)))
        axes = torch.eye(len(weights), device=weights.device)[where(self.free)]
        for _ in range(_MAX_SWEEPS):
            before, scores = best, weights @ self.by_feature
            order = torch.randperm(len(axes), generator=self.random, device="cpu").tolist()
            randoms = [self.random_direction() for _ in range(self.directions)]
            for direction in [*axes[order], *randoms]:
                used = where(direction != 0)
                slope = self.by_feature[used[0]] if len(used) == 1 else direction @ self.by_feature
                lines = self.lists.with_values(scores)
                step, score = line_search(lines, slope, pool.statistics, problem.score)
                if score > best:
                    weights, scores, best = weights + step * direction, scores + step * slope, score
            weights = normalized(weights, problem.tunable)
            if best - before < _LEAST_GAIN:
                break
        return weights, float(problem.score(pool.best_statistics(weights)))

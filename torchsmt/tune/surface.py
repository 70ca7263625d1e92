"""The shape of a pool as tuners need it: which weights matter, and how far a move of each goes."""

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged
from torchsmt.tune.contract import Problem, normalized


class ErrorSurface:
    def __init__(self, problem: Problem, anchor: float) -> None:
        self.problem = problem
        pool = problem.pool
        self.lists = Ragged.from_rows(pool.sentence, pool.sentence, pool.sentences)
        # Only differences within a list matter, and small numbers keep single precision exact.
        features = pool.features - pool.features[self.lists.offsets[pool.sentence]]
        self.by_feature = features.T.contiguous()  # [feature, hypothesis]
        self.free = problem.tunable & (self.by_feature != 0).any(1)
        self.home = normalized(problem.initial, problem.tunable)
        self.stiffness = self.stiffness_at(self.home, anchor)

    def stiffness_at(self, weights: Tensor, price: float) -> Tensor:
        """[feature]: the price of a squared move from `weights`, as in regularised MERT (Galley
        and others 2013). A move is measured by how far it moves the scores, in units of their
        spread."""
        spread = (weights * self.free @ self.by_feature).square().mean()
        stiffness = price * self.by_feature.square().mean(1) * self.free / spread
        return torch.where(spread > 1e-12, stiffness, 0.0)  # weights that rank nothing hold nothing

    def objective(self, weights: Tensor) -> float:
        score = self.problem.score(self.problem.pool.best_statistics(weights))
        return float(score - self.stiffness @ (weights - self.home).square())

    def held_back(self, weights: Tensor) -> Tensor:
        """For a tuner whose loss is not in metric points: the best point on its way from home."""
        if not bool(self.stiffness.any()):
            return weights
        points = (torch.lerp(self.home, weights, share / 10) for share in range(10, 0, -1))
        return max((normalized(w, self.problem.tunable) for w in points), key=self.objective)

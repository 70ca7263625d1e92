"""The score of a pool as a function of the weights, and the penalty for moving them."""

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged
from torchsmt.tune.contract import Problem, normalized

_USUAL_SHARE = 0.2  # of the hypotheses, in which a feature differs from the first of their list
# Of the largest variation of a feature. Less may be rounding, which would get a huge weight.
_LEAST_VARIATION = 1e-5


class ErrorSurface:
    """What every tuner needs to know about a pool.

    A weight is *free* if it is tunable and its feature varies within some list. `anchor` is the
    penalty, in metric points, for leaving the initial weights.
    """

    def __init__(self, problem: Problem, anchor: float) -> None:
        self.problem = problem
        pool = problem.pool
        self.lists = Ragged.from_rows(pool.sentence, pool.sentence, pool.sentences)
        # Only differences within a list matter, and small numbers keep single precision exact.
        list_start = self.lists.offsets[pool.sentence]  # [hypothesis]
        differences = pool.features - pool.features[list_start]
        self.by_feature = differences.T.contiguous()  # [feature, hypothesis]
        variation = self.by_feature.abs().amax(1) * problem.tunable  # [feature]
        self.is_free = variation > _LEAST_VARIATION * variation.max()
        self.initial_weights = normalized(problem.initial, problem.tunable)
        self.anchor_coefficients = self.penalty_coefficients(self.initial_weights, anchor)

    def mean_square_score(self, weights: Tensor) -> Tensor:
        """Return the mean square of the score differences that the free weights make in a list."""
        scores = (weights * self.is_free) @ self.by_feature  # [hypothesis]
        return scores.square().mean()

    def penalty_coefficients(self, weights: Tensor, strength: float) -> Tensor:
        """Return the penalty for a squared move of each weight from `weights`, as [feature].

        This is regularised MERT (Galley and others 2013). A move is measured by how far it moves
        the scores, in units of their spread.
        """
        mean_square_score = self.mean_square_score(weights)
        mean_square_feature = self.by_feature.square().mean(1)
        # A feature that is seldom in play would else cost nothing to move, on next to no evidence.
        share = (self.by_feature != 0).float().mean(1).clamp(min=1e-9)
        mean_square_feature = mean_square_feature * (_USUAL_SHARE / share).clamp(min=1)
        coefficients = strength * mean_square_feature * self.is_free / mean_square_score
        # There is no penalty for leaving weights under which all hypotheses tie.
        return torch.where(mean_square_score > 1e-12, coefficients, 0.0)

    def anchor_penalty(self, weights: Tensor) -> Tensor:
        """Return the penalty, in metric points, for the distance from the initial weights."""
        return self.anchor_coefficients @ (weights - self.initial_weights).square()

    def objective(self, weights: Tensor) -> float:
        """Return the score of the hypotheses that `weights` prefers, less the anchor's penalty."""
        statistics = self.problem.pool.best_statistics(weights)
        score = self.problem.score(statistics)
        return float(score - self.anchor_penalty(weights))

    def best_interpolation(self, weights: Tensor) -> Tensor:
        """Return the best of ten points on the way from the initial weights to `weights`.

        This applies the anchor for a tuner whose loss is not in metric points.
        """
        if not bool(self.anchor_coefficients.any()):
            return weights
        candidates = []
        for tenths in range(10, 0, -1):
            interpolated = torch.lerp(self.initial_weights, weights, tenths / 10)
            candidates.append(normalized(interpolated, self.problem.tunable))
        return max(candidates, key=self.objective)

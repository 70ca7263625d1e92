"""Och's (2003) exact line search, over all sentences at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsmt.ops.envelope import upper_envelopes
from torchsmt.ops.ragged import Ragged

_OVERSTEP = 0.05  # how far to go beyond the outermost threshold, for weights of norm one
_NARROWEST = 1e-5  # a narrower interval is rounding error, and a step could not land in it


def line_search(
    intercept: Ragged,
    slope: Tensor,
    statistics: Tensor,
    score: Callable[[Tensor], Tensor],
    cost: Callable[[Tensor], Tensor] = torch.zeros_like,
) -> tuple[float, float]:
    """Return the best step along a line, and its score.

    Hypothesis h has the model score `intercept[h] + step * slope[h]`, and `intercept` has a row
    for each sentence. A threshold is a step at which some sentence's best hypothesis changes, so
    the corpus score is constant between two thresholds. The step returned is the middle of the
    best such interval; among equally good ones, of the nearest.

    `cost`, a function of the step, is taken off the score.
    """
    leftmost_best, thresholds, best_before, best_after = upper_envelopes(intercept, slope)
    thresholds, order = thresholds.sort(stable=True)
    gained = statistics.index_select(0, best_after[order])  # [threshold, statistic]
    lost = statistics.index_select(0, best_before[order])
    leftmost_total = statistics[leftmost_best].sum(0, keepdim=True)
    totals = torch.cat([leftmost_total, gained - lost]).cumsum(0)  # [interval, statistic]
    if len(thresholds) == 0:
        return 0.0, float(score(totals) - cost(thresholds.new_zeros(1)))

    low, high = _interval_bounds(thresholds)
    steps = (low + high) / 2  # [interval]
    is_wide_enough = high - low > _NARROWEST
    scores = torch.where(is_wide_enough, score(totals) - cost(steps), -math.inf)
    is_best = scores == scores.max()
    nearest_best = torch.where(is_best, steps.abs(), math.inf).argmin()
    return float(steps[nearest_best]), float(scores[nearest_best])


def _interval_bounds(thresholds: Tensor) -> tuple[Tensor, Tensor]:
    """Return the low and the high end of each interval that the sorted thresholds cut out.

    The two unbounded intervals are closed beyond the outermost thresholds, and no nearer than at
    0. The thresholds [1, 2] give the low ends [0, 1, 2] and the high ends [1, 2, 2.1].
    """
    lowest = (thresholds[:1] - 2 * _OVERSTEP).clamp(max=0)
    highest = (thresholds[-1:] + 2 * _OVERSTEP).clamp(min=0)
    return torch.cat([lowest, thresholds]), torch.cat([thresholds, highest])

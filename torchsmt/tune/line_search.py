"""Och's (2003) exact line search, over all sentences at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchsmt.ops.envelope import upper_envelopes
from torchsmt.ops.ragged import Ragged

_OVERSTEP = 0.05  # how far to go beyond the outermost change, for weights of norm one
_NARROWEST = 1e-5  # a narrower interval is rounding error, and a step could not land in it


def line_search(
    intercept: Ragged,
    slope: Tensor,
    statistics: Tensor,
    score: Callable[[Tensor], Tensor],
    cost: Callable[[Tensor], Tensor] = torch.zeros_like,
) -> tuple[float, float]:
    """The best step and its score, where hypothesis h scores `intercept[h] + step * slope[h]`.

    The step is the middle of the best interval; among equally good ones, of the nearest.
    `cost`, a function of the step, is taken off the score.
    """
    first, x, before, after = upper_envelopes(intercept, slope)
    x, order = x.sort(stable=True)
    changes = statistics.index_select(0, after[order]) - statistics.index_select(0, before[order])
    totals = torch.cat([statistics[first].sum(0, keepdim=True), changes]).cumsum(0)
    if len(x) == 0:
        return 0.0, float(score(totals) - cost(x.new_zeros(1)))
    low = torch.cat([(x[:1] - 2 * _OVERSTEP).clamp(max=0), x])  # [interval]
    high = torch.cat([x, (x[-1:] + 2 * _OVERSTEP).clamp(min=0)])
    steps = (low + high) / 2
    scores = torch.where(high - low > _NARROWEST, score(totals) - cost(steps), -math.inf)
    best = torch.where(scores == scores.max(), steps.abs(), math.inf).argmin()
    return float(steps[best]), float(scores[best])

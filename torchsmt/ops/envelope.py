"""Upper envelopes of sets of lines, the geometry under Och's line search."""

import math

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_max, segment_top_k


def upper_envelopes(intercept: Ragged, slope: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Follow the highest line `intercept + x * slope` of each non-empty row, from x = -inf up.

    Returns the line that leads each row at -inf, and then for every change of leader, by row and
    x: its x, the line that led before, and the line that leads after.
    """
    if use_kernel(slope):
        first, x, before, after = call(_envelopes, intercept.values, slope, intercept.offsets)
        return first, x, before, after
    height = intercept.values
    row = intercept.value_to_row
    rows = len(intercept)

    def best(primary: Tensor, secondary: Tensor) -> Tensor:
        leads = (primary == segment_max(primary, row, rows)[row]) & (primary > -math.inf)
        return segment_top_k(torch.where(leads, secondary, -math.inf), row, rows, 1)

    first = best(-slope, height)
    leader = first.clone()
    changes = []
    while True:
        rise = slope - slope[leader][row]
        crossing = torch.where(rise > 0, (height[leader][row] - height) / rise, math.inf)
        after = best(-crossing, slope)
        changes.append((crossing[after], leader[row[after]], after))
        if len(after) == 0:
            break
        leader[row[after]] = after
    x, before, after = (torch.cat(column) for column in zip(*changes, strict=True))
    order = row[after].argsort(stable=True)
    return first, x[order], before[order], after[order]


@kernel
def _envelopes(height: Array, slope: Array, offsets: Array) -> tuple[Array, Array, Array, Array]:
    first = np.empty(len(offsets) - 1, np.int64)
    x = np.empty_like(height)
    filled = 0
    before = np.empty(len(height), np.int64)
    after = np.empty(len(height), np.int64)
    rivals = np.empty(len(height), np.int64)
    for row in range(len(first)):
        low = top = high = offsets[row]
        for line in range(offsets[row], offsets[row + 1]):
            if slope[line] <= slope[low] and (
                slope[line] < slope[low] or height[line] > height[low]
            ):
                low = line
            if slope[line] >= slope[high] and (
                slope[line] > slope[high] or height[line] > height[high]
            ):
                high = line
            if height[line] > height[top]:
                top = line
        # Seen as points (slope, height), only lines on or above low-top-high can ever lead.
        size = 0
        for line in range(offsets[row], offsets[row + 1]):
            side = low if slope[line] < slope[top] else high
            run = abs(slope[side] - slope[top])
            drop = (height[top] - height[side]) * abs(slope[line] - slope[top])
            rivals[size] = line
            size += (height[top] - height[line]) * run <= drop
        leader = first[row] = low
        while True:
            soonest = np.inf
            winner = -1
            left = 0
            for line in rivals[:size]:
                rise = slope[line] - slope[leader]
                if rise > 0:
                    rivals[left] = line
                    left += 1
                    crossing = (height[leader] - height[line]) / rise
                    if crossing < soonest or (crossing == soonest and slope[line] > slope[winner]):
                        soonest = crossing
                        winner = line
            if winner < 0:
                break
            x[filled] = soonest
            before[filled] = leader
            after[filled] = winner
            leader = winner
            size = left
            filled = filled + 1
    return first, x[:filled], before[:filled], after[:filled]

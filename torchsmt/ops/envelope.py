"""Upper envelopes of sets of lines, the geometry under Och's line search."""

import math
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_max, segment_top_k


class _Changes(NamedTuple):
    """Points at which another line becomes the highest of its row."""

    x: Tensor  # [change]
    line_before: Tensor  # [change]
    line_after: Tensor  # [change]


def upper_envelopes(intercept: Ragged, slope: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Follow the highest line `intercept + x * slope` of each non-empty row, from x = -inf up.

    Returns the line that leads each row at -inf, and then for every change of leader, by row and
    x: its x, the line that led before, and the line that leads after.

    For one row with the lines `0 - x`, `1 + 0 * x` and `0 + x`, line 0 leads at -inf. Line 1 takes
    over at x = -1 and line 2 at x = 1, so the result is ([0], [-1, 1], [0, 1], [1, 2]).
    """
    if use_kernel(slope):
        initial_leader, x, before, after = call(
            _envelopes, intercept.values, slope, intercept.offsets
        )
        return initial_leader, x, before, after
    height = intercept.values  # [line], at x = 0
    line_to_row = intercept.value_to_row
    rows = len(intercept)
    initial_leader = _best_lines(-slope, height, line_to_row, rows)  # [row]
    leader = initial_leader.clone()
    rounds = []
    while True:
        # Only a steeper line can overtake the leader, and the first to cross it does.
        rise = slope - slope[leader][line_to_row]  # [line]
        crossing = torch.where(rise > 0, (height[leader][line_to_row] - height) / rise, math.inf)
        successor = _best_lines(-crossing, slope, line_to_row, rows)
        rounds.append(_Changes(crossing[successor], leader[line_to_row[successor]], successor))
        if len(successor) == 0:
            break
        leader[line_to_row[successor]] = successor
    changes = _Changes(*map(torch.cat, zip(*rounds, strict=True)))
    by_row = line_to_row[changes.line_after].argsort(stable=True)
    return (
        initial_leader,
        changes.x[by_row],
        changes.line_before[by_row],
        changes.line_after[by_row],
    )


def _best_lines(score: Tensor, tie_break: Tensor, line_to_row: Tensor, rows: int) -> Tensor:
    """Returns each row's line of highest `score`, and among equals that of highest `tie_break`.

    A row whose scores are all -inf is left out.
    """
    is_best = score == segment_max(score, line_to_row, rows)[line_to_row]
    is_best = is_best & (score > -math.inf)
    return segment_top_k(torch.where(is_best, tie_break, -math.inf), line_to_row, rows, 1)


@kernel
def _envelopes(height: Array, slope: Array, offsets: Array) -> tuple[Array, Array, Array, Array]:
    """Returns what `upper_envelopes` does, working through one row at a time."""
    initial_leader = np.empty(len(offsets) - 1, np.int64)
    x = np.empty_like(height)
    filled = 0
    before = np.empty(len(height), np.int64)
    after = np.empty(len(height), np.int64)
    candidates = np.empty(len(height), np.int64)
    for row in range(len(initial_leader)):
        # Find the lines that lead at x = -inf, at x = 0 and at x = inf.
        min_slope = offsets[row]
        highest = offsets[row]
        max_slope = offsets[row]
        for line in range(offsets[row], offsets[row + 1]):
            if slope[line] <= slope[min_slope] and (
                slope[line] < slope[min_slope] or height[line] > height[min_slope]
            ):
                min_slope = line
            if slope[line] >= slope[max_slope] and (
                slope[line] > slope[max_slope] or height[line] > height[max_slope]
            ):
                max_slope = line
            if height[line] > height[highest]:
                highest = line
        # Seen as points (slope, height), only lines on or above the path from `min_slope` through
        # `highest` to `max_slope` can ever lead.
        candidate_count = 0
        for line in range(offsets[row], offsets[row + 1]):
            extreme = min_slope if slope[line] < slope[highest] else max_slope
            run = abs(slope[extreme] - slope[highest])
            drop = (height[highest] - height[extreme]) * abs(slope[line] - slope[highest])
            candidates[candidate_count] = line
            candidate_count += (height[highest] - height[line]) * run <= drop
        # Go from leader to leader. A candidate that is no steeper than the leader drops out.
        leader = min_slope
        initial_leader[row] = leader
        while True:
            nearest_crossing = np.inf
            successor = -1
            remaining = 0
            for line in candidates[:candidate_count]:
                rise = slope[line] - slope[leader]
                if rise > 0:
                    candidates[remaining] = line
                    remaining += 1
                    crossing = (height[leader] - height[line]) / rise
                    if crossing < nearest_crossing or (
                        crossing == nearest_crossing and slope[line] > slope[successor]
                    ):
                        nearest_crossing = crossing
                        successor = line
            if successor < 0:
                break
            x[filled] = nearest_crossing
            before[filled] = leader
            after[filled] = successor
            leader = successor
            candidate_count = remaining
            filled = filled + 1
    return initial_leader, x[:filled], before[:filled], after[:filled]

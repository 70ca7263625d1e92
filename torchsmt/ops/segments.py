"""Reductions and selections within segments. `segment[i]` names the segment of item i.

Segments need not be contiguous. Ties always go to the earlier item, so the result for one segment
does not depend on which others share the call.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.ragged import expand_ranges, positions, where


def segment_sum(values: Tensor, segment: Tensor, count: int) -> Tensor:
    return values.new_zeros((count, *values.shape[1:])).index_add(0, segment, values)


def segment_max(values: Tensor, segment: Tensor, count: int) -> Tensor:
    return values.new_full((count,), -math.inf).scatter_reduce(0, segment, values, "amax")


def segment_logsumexp(values: Tensor, segment: Tensor, count: int) -> Tensor:
    """An empty or impossible segment gives -inf, with a gradient of zero rather than NaN."""
    peak = segment_max(values.detach(), segment, count)
    possible = peak > -math.inf
    shift = torch.where(possible, peak, 0.0)
    total = segment_sum((values - shift[segment]).exp(), segment, count)
    return torch.where(possible, torch.where(possible, total, 1.0).log() + shift, -math.inf)


def segment_top_k(
    scores: Tensor, segment: Tensor, count: int, k: int, margin: float = math.inf
) -> Tensor:
    """The k best items of each segment that lie within `margin` of its best, leaving out -inf.

    Returns their indices, by segment and then best first.
    """
    if use_kernel(scores):
        kept: Tensor = call(_top_k, scores, segment, count, k, _like(scores, margin))
        return kept
    order = scores.argsort(descending=True, stable=True)
    order = order[segment[order].argsort(stable=True)]
    scores = scores[order]
    segment = segment[order]
    first = torch.searchsorted(segment, segment)
    keep = (positions(order) - first < k) & (scores >= scores[first] - margin)
    return order[where(keep & (scores > -math.inf))]


def within_margin(scores: Tensor, segment: Tensor, count: int, margin: float) -> Tensor:
    """The indices, ascending, of the items within `margin` of the best of their segment."""
    if use_kernel(scores):
        kept: Tensor = call(_within_margin, scores, segment, count, _like(scores, margin))
        return kept
    return where(scores >= segment_max(scores, segment, count)[segment] - margin)


def top_sums(
    base: Tensor,
    start: Tensor,
    length: Tensor,
    values: Tensor,
    segment: Tensor,
    count: int,
    k: int,
    margin: float = math.inf,
) -> tuple[Tensor, Tensor]:
    """`segment_top_k` over all sums `base[i] + values[j]`, with j in the range that row i names.

    Each range is non-empty and sorted best first, which lets the kernel skip most of the sums.
    Returns (i, j), by segment, then i, then j.
    """
    if use_kernel(base):
        limits = count, k, _like(base, margin)
        row, column = call(_top_sums, base, start, length, values, segment, *limits)
        return row, column
    row, column = expand_ranges(start, length)
    kept = segment_top_k(base[row] + values[column], segment[row], count, k, margin).sort().values
    kept = kept[segment[row[kept]].argsort(stable=True)]
    return row[kept], column[kept]


def _like(scores: Tensor, number: float) -> np.floating:
    return np.float32(number) if scores.dtype == torch.float32 else np.float64(number)


@kernel
def _within_margin(scores: Array, segment: Array, count: int, margin: float) -> Array:
    best = np.full(count, -np.inf, scores.dtype)
    for item, owner in enumerate(segment):
        if scores[item] > best[owner]:
            best[owner] = scores[item]
    kept = np.empty(len(scores) + 1, np.int64)
    filled = 0
    for item, owner in enumerate(segment):
        kept[filled] = item
        filled += scores[item] >= best[owner] - margin
    return kept[:filled]


@kernel
def _group(segment: Array, count: int) -> tuple[Array, Array]:
    """Counting sort: the items in order of segment, and where each segment starts."""
    offsets = np.zeros(count + 2, np.int64)
    for owner in segment:
        offsets[owner + 2] += 1
    for owner in range(count):
        offsets[owner + 2] += offsets[owner + 1]
    order = np.empty(len(segment), np.int64)
    for item, owner in enumerate(segment):
        order[offsets[owner + 1]] = item
        offsets[owner + 1] += 1
    return order, offsets


@kernel
def _cutoff(pool: Array, size: int, k: int, floor: float) -> tuple[float, int]:
    """The k-th largest of `pool[:size]`, and how many values equal to it are among the top k.

    With fewer than k values the cutoff is `floor`. Quickselect, without branches on the data,
    which overwrites the pool.
    """
    if size < k:
        return floor, size
    while True:
        a = pool[0]
        b = pool[size // 2]
        c = pool[size - 1]
        pivot = max(min(a, b), min(max(a, b), c))
        above = 0
        equal = 0
        for i in range(size):
            above += pool[i] > pivot
            equal += pool[i] == pivot
        if above < k <= above + equal or equal == 0:  # only a NaN is unequal to itself
            return pivot, k - above
        upper = k <= above
        left = 0
        for i in range(size):
            value = pool[i]
            pool[left] = value
            left += (value > pivot) if upper else (value < pivot)
        size = left
        k = k if upper else k - above - equal
        if size == 0:
            return floor, 0


@kernel
def _insert_in_order(kept: Array, first: int, end: int, scores: Array) -> None:
    """Stable sort of `kept[first:end]`, best first. Shell's gaps keep long runs affordable."""
    gap = 1
    while gap < (end - first) // 9:
        gap = 3 * gap + 1
    while gap:
        for i in range(first + gap, end):
            item = kept[i]
            j = i
            while j - gap >= first:
                other = kept[j - gap]
                if scores[other] > scores[item] or (scores[other] == scores[item] and other < item):
                    break
                kept[j] = other
                j -= gap
            kept[j] = item
        gap //= 3


@kernel
def _top_k(scores: Array, segment: Array, count: int, k: int, margin: float) -> Array:
    order, offsets = _group(segment, count)
    pool = np.empty_like(scores)
    kept = np.empty_like(order)
    filled = 0
    for owner in range(count):
        items = order[offsets[owner] : offsets[owner + 1]]
        if len(items) == 0:
            continue
        best = scores[items[0]]
        for item in items:
            best = max(best, scores[item])
        floor = best - margin
        size = 0
        first = filled
        for item in items:
            pool[size] = scores[item]
            size += scores[item] >= floor
        cutoff, ties = _cutoff(pool, size, k, floor)
        for item in items:
            if scores[item] > cutoff or (scores[item] == cutoff > -np.inf and ties > 0):
                ties -= scores[item] == cutoff
                kept[filled] = item
                filled += 1
        _insert_in_order(kept, first, filled, scores)
    return kept[:filled]


@kernel
def _top_sums(
    base: Array,
    start: Array,
    length: Array,
    values: Array,
    segment: Array,
    count: int,
    k: int,
    margin: float,
) -> tuple[Array, Array]:
    order, offsets = _group(segment, count)
    heads = np.empty_like(base)
    sums = np.zeros(count + 1, np.int64)
    for row in range(len(base)):
        heads[row] = base[row] + values[start[row]]
        sums[segment[row]] += length[row]
    pool = np.empty(sums.max() + 1, base.dtype)
    rows = np.empty(np.minimum(sums, k).sum(), np.int64)
    columns = np.empty_like(rows)
    filled = 0
    for owner in range(count):
        items = order[offsets[owner] : offsets[owner + 1]]
        if len(items) == 0:
            continue
        best = heads[items[0]]
        for row in items:
            best = max(best, heads[row])
        floor = best - margin
        size = 0
        for row in items:
            pool[size] = heads[row]
            size += heads[row] >= floor
        floor = _cutoff(pool, size, k, floor)[0]  # the k-th best sum is at least the k-th best head
        live = 0
        size = 0
        for row in items:
            items[live] = row
            live += heads[row] >= floor
        for row in items[:live]:
            for column in range(start[row], start[row] + length[row]):
                pool[size] = base[row] + values[column]
                if pool[size] < floor:
                    break
                size += 1
        cutoff, ties = _cutoff(pool, size, k, floor)
        for row in items[:live]:
            for column in range(start[row], start[row] + length[row]):
                total = base[row] + values[column]
                if not (total > cutoff or (total == cutoff > -np.inf and ties > 0)):
                    break
                ties -= total == cutoff
                if filled < len(rows):
                    rows[filled] = row
                    columns[filled] = column
                    filled += 1
    return rows[:filled], columns[:filled]

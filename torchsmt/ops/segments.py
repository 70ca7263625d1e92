"""Reductions and selections within segments. `segment[i]` names the segment of item i.

There are `count` segments, and they need not be contiguous. Ties always go to the earlier item, so
the result for one segment does not depend on which others share the call.
"""

import math

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, Integer, Real, call, kernel, use_kernel
from torchsmt.ops.ragged import expand_ranges, positions, where

_SPARSEST = 4  # possible keys for each one given, up to which a counting sort pays


def segment_sum(values: Tensor, segment: Tensor, count: int) -> Tensor:
    """Returns the sum of each segment's values, as [count, ...]."""
    zeros = values.new_zeros((count, *values.shape[1:]))
    return zeros.index_add(0, segment, values)


def segment_max(values: Tensor, segment: Tensor, count: int) -> Tensor:
    """Returns the largest of each segment's values, or -inf for an empty segment."""
    lowest = values.new_full((count,), -math.inf)
    return lowest.scatter_reduce(0, segment, values, "amax")


def segment_logsumexp(values: Tensor, segment: Tensor, count: int) -> Tensor:
    """Returns the log of the sum of the exponentials of each segment's values.

    An empty or impossible segment gives -inf, with a gradient of zero rather than NaN.
    """
    maximum = segment_max(values.detach(), segment, count)  # [count]
    is_possible = maximum > -math.inf
    shift = torch.where(is_possible, maximum, 0.0)
    total = segment_sum((values - shift[segment]).exp(), segment, count)
    log_total = torch.where(is_possible, total, 1.0).log() + shift
    return torch.where(is_possible, log_total, -math.inf)


def segment_top_k(
    scores: Tensor, segment: Tensor, count: int, k: int, margin: float = math.inf
) -> Tensor:
    """Returns the indices of the k best items of each segment, by segment and then best first.

    It leaves out items that score -inf or lie more than `margin` below their segment's best.
    With k = 2, the scores [1, 5, 3, 2] in the segments [0, 1, 0, 0] give [2, 3, 1].
    """
    if use_kernel(scores):
        kept: Tensor = call(
            top_k_kernel, scores, segment, count, k, _at_precision_of(scores, margin)
        )
        return kept
    if k == 1:
        best, first_best = _segment_best(scores, segment, count)
        return first_best[where(best > -math.inf)]
    order = by_segment_and_score(scores, segment)
    is_kept = _among_first(segment.index_select(0, order), k)
    is_kept &= _reaches_margin(scores, segment, count, margin).index_select(0, order)
    return order[where(is_kept)]


def is_in_top_k(
    scores: Tensor, segment: Tensor, count: int, k: int, margin: float = math.inf
) -> Tensor:
    """Returns a mask of the items that `segment_top_k` lists. The host waits for nothing."""
    is_kept = torch.zeros_like(segment, dtype=torch.bool)
    if use_kernel(scores):
        return is_kept.index_fill_(0, segment_top_k(scores, segment, count, k, margin), True)
    order = by_segment_and_score(scores, segment)
    is_kept.scatter_(0, order, _among_first(segment.index_select(0, order), k))
    return is_kept & _reaches_margin(scores, segment, count, margin)


def stable_sort(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Returns what `keys.sort(stable=True)` does. The CPU counts integers of a narrow range."""
    if use_kernel(keys) and len(keys):
        lowest, highest = map(int, keys.aminmax())
        if highest - lowest < _SPARSEST * len(keys):
            order, _ = call(_group_by_segment, keys.long() - lowest, highest - lowest + 1)
            return keys.index_select(0, order), order
    sorted_keys, order = keys.sort(stable=True)
    return sorted_keys, order


def segment_argmax(scores: Tensor, segment: Tensor, count: int) -> Tensor:
    """Returns the best item of each segment. An empty one has the number of items."""
    return _segment_best(scores, segment, count)[1]


def by_segment_and_score(scores: Tensor, segment: Tensor) -> Tensor:
    """Returns the items by segment, and then best first."""
    if scores.dtype != torch.float32:
        order = scores.argsort(descending=True, stable=True)
        return order[segment[order].argsort(stable=True)]
    # One sort of integers does both. A float's bits sort as it does, once those of a negative
    # one are flipped but for the sign. Subtracting from zero also turns -0 into 0.
    bits = (0 - scores.detach()).view(torch.int32)
    rank = bits ^ ((bits >> 31) & 0x7FFFFFFF)
    return ((segment.long() << 32) + rank).argsort(stable=True)


def _segment_best(scores: Tensor, segment: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """Returns each segment's best score, and the first item that has it."""
    best = segment_max(scores.detach(), segment, count)
    contenders = positions(segment).masked_fill_(
        scores < best.index_select(0, segment), len(scores)
    )
    none_yet = segment.new_full((count,), len(scores), dtype=torch.int64)
    return best, none_yet.scatter_reduce_(0, segment, contenders, "amin")


def _among_first(sorted_segment: Tensor, k: int) -> Tensor:
    """Returns whether each item is among the first k of its segment."""
    is_among = torch.ones_like(sorted_segment, dtype=torch.bool)
    is_among[k:] = sorted_segment[k:] != sorted_segment[:-k] if k else False
    return is_among


def _reaches_margin(scores: Tensor, segment: Tensor, count: int, margin: float) -> Tensor:
    """Returns whether each score is above -inf, and within `margin` of its segment's best."""
    if margin == math.inf:
        return scores > -math.inf
    return scores >= _floors(scores, segment, count, margin).index_select(0, segment)


def _floors(scores: Tensor, segment: Tensor, count: int, margin: float) -> Tensor:
    """Returns the least finite score that is within `margin` of each segment's best."""
    floor = segment_max(scores.detach(), segment, count) - margin
    return floor.clamp(min=torch.finfo(scores.dtype).min)


def within_margin(scores: Tensor, segment: Tensor, count: int, margin: float) -> Tensor:
    """Returns the indices, ascending, of the items within `margin` of the best of their segment."""
    if use_kernel(scores):
        kept: Tensor = call(
            within_margin_kernel, scores, segment, count, _at_precision_of(scores, margin)
        )
        return kept
    floor = segment_max(scores, segment, count) - margin
    return where(scores >= floor.index_select(0, segment))


def top_sums(
    base: Tensor,  # [row]
    start: Tensor,  # [row]
    length: Tensor,  # [row]
    values: Tensor,  # [column]
    segment: Tensor,  # [row]
    count: int,
    k: int,
    margin: float = math.inf,
) -> tuple[Tensor, Tensor]:
    """Runs `segment_top_k` over all sums `base[i] + values[j]`, with j in the range of row i.

    Each range is non-empty and sorted best first, which lets the kernel skip most of the sums.
    Returns (i, j), by segment, then i, then j.

    Say two rows of one segment have the bases [0, 2] and both range over the values [5, 1]. Their
    sums are [5, 1] and [7, 3], so k = 3 gives i = [0, 1, 1] and j = [0, 0, 1].
    """
    if use_kernel(base):
        row, column = call(
            top_sums_kernel,
            base,
            start,
            length,
            values,
            segment,
            count,
            k,
            _at_precision_of(base, margin),
        )
        return row, column
    row_best = base + values.index_select(0, start)
    floor = _floors(row_best, segment, count, margin).index_select(0, segment)  # [row]
    live_length = length * (row_best >= floor)
    rows = segment.argsort(stable=True)
    place, column = expand_ranges(start.index_select(0, rows), live_length.index_select(0, rows))
    row = rows.index_select(0, place)  # [sum]
    sums = base.index_select(0, row) + values.index_select(0, column)
    kept = where(sums >= floor.index_select(0, row))
    kept_segment = segment.index_select(0, row.index_select(0, kept))
    kept = kept[where(is_in_top_k(sums.index_select(0, kept), kept_segment, count, k))]
    return row.index_select(0, kept), column.index_select(0, kept)


def _at_precision_of(scores: Tensor, number: float) -> np.floating:
    """Returns `number` in the type of `scores`, so that a kernel rounds as the torch form does."""
    return np.float32(number) if scores.dtype == torch.float32 else np.float64(number)


@kernel
def within_margin_kernel(scores: Array, segment: Array, count: Integer, margin: Real) -> Array:
    """Returns what `within_margin` does."""
    best = np.full(count, -np.inf, scores.dtype)
    for item, segment_id in enumerate(segment):
        if scores[item] > best[segment_id]:
            best[segment_id] = scores[item]
    kept = np.empty(len(scores) + 1, np.int64)
    filled = 0
    for item, segment_id in enumerate(segment):
        kept[filled] = item
        filled += scores[item] >= best[segment_id] - margin
    return kept[:filled]


@kernel
def _group_by_segment(segment: Array, count: Integer) -> tuple[Array, Array]:
    """Returns the items in order of segment, and where each segment starts. A counting sort.

    The segments [1, 0, 1] give the order [1, 0, 2] and the offsets [0, 1, 3, 3]. The offsets have
    one spare entry, as `offsets[s + 1]` first serves as the place to write segment s's next item.
    """
    offsets = np.zeros(count + 2, np.int64)
    if count == 1:
        offsets[1:] = len(segment)
        return np.arange(len(segment)), offsets
    for segment_id in segment:
        offsets[segment_id + 2] += 1
    for segment_id in range(count):
        offsets[segment_id + 2] += offsets[segment_id + 1]
    order = np.empty(len(segment), np.int64)
    for item, segment_id in enumerate(segment):
        order[offsets[segment_id + 1]] = item
        offsets[segment_id + 1] += 1
    return order, offsets


@kernel
def _cutoff(pool: Array, size: int, k: int, floor: float) -> tuple[float, int]:
    """Returns the k-th largest of `pool[:size]`, and how many values equal to it are in the top k.

    With fewer than k values the cutoff is `floor`. This is quickselect, without branches on the
    data, and it overwrites the pool. With k = 2, the pool [4, 9, 4, 1] gives (4, 1).
    """
    if size < k:
        return floor, size
    while True:
        front = pool[0]
        middle = pool[size // 2]
        back = pool[size - 1]
        pivot = max(min(front, middle), min(max(front, middle), back))  # their median
        above = 0
        equal = 0
        for i in range(size):
            above += pool[i] > pivot
            equal += pool[i] == pivot
        if above < k <= above + equal or equal == 0:  # only a NaN is unequal to itself
            return pivot, k - above
        go_above = k <= above
        remaining = 0
        for i in range(size):
            value = pool[i]
            pool[remaining] = value
            remaining += (value > pivot) if go_above else (value < pivot)
        size = remaining
        k = k if go_above else k - above - equal
        if size == 0:
            return floor, 0


@kernel
def _sort_best_first(kept: Array, start: int, end: int, scores: Array) -> None:
    """Sorts the items `kept[start:end]` in place, best first, and the earlier item first on a tie.

    This is an insertion sort, and Shell's gaps keep long runs affordable.
    """
    gap = 1
    while gap < (end - start) // 9:
        gap = 3 * gap + 1
    while gap:
        for i in range(start + gap, end):
            item = kept[i]
            j = i
            while j - gap >= start:
                other = kept[j - gap]
                if scores[other] > scores[item] or (scores[other] == scores[item] and other < item):
                    break
                kept[j] = other
                j -= gap
            kept[j] = item
        gap //= 3


@kernel
def top_k_kernel(scores: Array, segment: Array, count: Integer, k: int, margin: Real) -> Array:
    """Returns what `segment_top_k` does: it finds each cutoff, and sorts only what passes it."""
    order, offsets = _group_by_segment(segment, count)
    pool = np.empty_like(scores)  # the scores of one segment that are within the margin
    kept = np.empty_like(order)
    filled = 0
    for segment_id in range(count):
        items = order[offsets[segment_id] : offsets[segment_id + 1]]
        if len(items) == 0:
            continue
        best = scores[items[0]]
        for item in items:
            best = max(best, scores[item])
        floor = best - margin
        size = 0
        segment_start = filled
        for item in items:
            pool[size] = scores[item]
            size += scores[item] >= floor
        cutoff, ties_left = _cutoff(pool, size, k, floor)
        for item in items:
            if scores[item] > cutoff or (scores[item] == cutoff > -np.inf and ties_left > 0):
                ties_left -= scores[item] == cutoff
                kept[filled] = item
                filled += 1
        _sort_best_first(kept, segment_start, filled, scores)
    return kept[:filled]


@kernel
def top_sums_kernel(
    base: Array,
    start: Array,
    length: Array,
    values: Array,
    segment: Array,
    count: Integer,
    k: int,
    margin: Real,
) -> tuple[Array, Array]:
    """Returns what `top_sums` does. It leaves a row at the first sum that is too low."""
    order, offsets = _group_by_segment(segment, count)
    row_best = np.empty_like(base)
    sums_per_segment = np.zeros(count + 1, np.int64)
    for row in range(len(base)):
        row_best[row] = base[row] + values[start[row]]
        sums_per_segment[segment[row]] += length[row]
    pool = np.empty(sums_per_segment.max() + 1, base.dtype)
    pool_rows, pool_columns = np.empty((2, len(pool)), np.int64)
    rows = np.empty(np.minimum(sums_per_segment, k).sum() + 1, np.int64)  # and one spare
    columns = np.empty_like(rows)
    filled = 0
    for segment_id in range(count):
        segment_rows = order[offsets[segment_id] : offsets[segment_id + 1]]
        if len(segment_rows) == 0:
            continue
        best = row_best[segment_rows[0]]
        for row in segment_rows:
            best = max(best, row_best[row])
        floor = best - margin
        size = 0
        for row in segment_rows:
            pool[size] = row_best[row]
            size += row_best[row] >= floor
        # The k-th best sum is at least the k-th best of `row_best`, so rows below that drop out.
        floor = _cutoff(pool, size, k, floor)[0]
        live_count = 0
        size = 0
        for row in segment_rows:
            segment_rows[live_count] = row
            live_count += row_best[row] >= floor
        # Pool the sums that reach the floor to find the exact cutoff, then list those that pass.
        for row in segment_rows[:live_count]:
            row_base = base[row]
            for column in range(np.uint64(start[row]), np.uint64(start[row] + length[row])):
                pool[size] = row_base + values[column]
                if pool[size] < floor:
                    break
                pool_rows[size] = row
                pool_columns[size] = column
                size += 1
        cutoff, ties_left = _cutoff(pool[:size].copy() if size >= k else pool, size, k, floor)
        for place in range(size):
            is_tie = (pool[place] == cutoff) & (cutoff > -np.inf) & (ties_left > 0)
            ties_left -= is_tie
            rows[filled] = pool_rows[place]
            columns[filled] = pool_columns[place]
            filled += ((pool[place] > cutoff) | is_tie) & (filled < len(rows) - 1)
    return rows[:filled], columns[:filled]

"""The spans that each hypothesis may translate next, under the distortion limit.

Coverage is the first uncovered position, `gap`, and a `window` whose bit b says whether position
gap + b is covered. As in Moses, a phrase may start at most `limit` words from the end of the last
one and, unless it fills the gap, may end at most `limit` words after the gap. So the window never
needs more than `limit` bits, however long the sentence.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsmt.align.phrases import DISCONTINUOUS, MONOTONE, ORIENTATIONS, SWAP
from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.records import Records
from torchsmt.systems.phrase.spans import Spans


@dataclass(frozen=True)
class Stack(Records):
    """Hypotheses: the nodes of the lattice."""

    node: Tensor
    sentence: Tensor
    covered: Tensor  # the number of source words
    gap: Tensor
    window: Tensor
    end: Tensor  # of the last phrase
    swap_end: Tensor  # where a phrase must end to swap with the last one, or -1 if none can
    leaving: Tensor  # [hypothesis, orientation]: what the last phrase scores for the next junction
    score: Tensor
    states: Tensor  # [hypothesis, stateful feature]


@dataclass(frozen=True)
class Moves(Records):
    parent: Tensor  # a row of the stack
    choice: Tensor
    gap: Tensor
    window: Tensor
    jump: Tensor  # the score of the junction, but for the part that depends on the new phrase
    outlook: Tensor  # the estimated score of the words that are still uncovered afterwards


def legal_moves(stack: Stack, covered: int, spans: Spans, limit: int, per_word: Tensor) -> Moves:
    """All moves that bring a hypothesis to `covered` words. Each word jumped scores `per_word`."""
    width = covered - stack.covered
    if use_kernel(stack.score):
        columns = stack.sentence, width, stack.gap, stack.window, stack.end, stack.swap_end
        tables = spans.lengths, spans.choices.offsets, spans.inner_cost, spans.tail_cost
        return Moves(
            *call(_moves, *columns, stack.leaving, *tables, spans.max_width, limit, per_word)
        )

    skip = torch.arange(max(limit, 1), device=width.device)  # words between the gap and the phrase
    start, reach = stack.gap[:, None] + skip, skip + width[:, None]  # [hypothesis, skip]
    bits = ((1 << width[:, None]) - 1) << skip
    legal = ((skip == 0) | (reach <= limit)) & (stack.window[:, None] & bits == 0)
    legal &= (start - stack.end[:, None]).abs() <= limit
    legal &= start + width[:, None] <= spans.lengths[stack.sentence, None]
    parent, column = legal.nonzero().unbind(1)
    start = start[parent, column]
    width = width[parent]
    last = stack.select(parent)
    orientation = torch.where(start + width == last.swap_end, SWAP, DISCONTINUOUS)
    orientation = torch.where(start == last.end, MONOTONE, orientation)
    span = (last.sentence * spans.tail_cost.shape[1] + start) * spans.max_width + width - 1
    choice = span * ORIENTATIONS + orientation
    gap = last.gap
    window = last.window | bits[parent, column]
    for _ in range(max(limit, spans.max_width)):
        gap = gap + (window & 1)
        window = window >> (window & 1)
    jump = (
        last.leaving.gather(1, orientation[:, None])[:, 0] + per_word[0] * (start - last.end).abs()
    )
    outlook = _outlook(last.sentence, gap, window, start + width, spans, per_word)
    moves = Moves(parent, choice, gap, window, jump, outlook)
    return moves.select((spans.choices.lengths[choice] > 0).nonzero().squeeze(1))


def _outlook(
    sentence: Tensor, gap: Tensor, window: Tensor, end: Tensor, spans: Spans, per_word: Tensor
) -> Tensor:
    """The future cost of every uncovered stretch, and of the jumps that are now unavoidable."""
    total = torch.zeros_like(gap, dtype=per_word.dtype)
    run_start = gap
    distance = (end - gap).abs()
    for bit in range(spans.inner_cost.shape[2]):
        is_covered = (window >> bit) & 1 == 1
        run = spans.inner_cost[sentence, run_start, gap + bit - run_start]
        total = torch.where(is_covered, total + run, total)
        run_start = torch.where(is_covered, gap + bit + 1, run_start)
        distance = distance + is_covered
    total = total + spans.tail_cost[sentence, run_start]
    detour = (gap != end) & (gap < spans.lengths[sentence])
    return torch.where(detour, total + per_word[0] * distance, total)


@kernel
def _moves(
    sentences: Array,
    widths: Array,
    gaps: Array,
    windows: Array,
    ends: Array,
    swap_ends: Array,
    leaving: Array,
    lengths: Array,
    choice_offsets: Array,
    inner_cost: Array,
    tail_cost: Array,
    max_width: int,
    limit: int,
    per_word: Array,
) -> tuple[Array, Array, Array, Array, Array, Array]:
    room = 1
    for width in widths:
        room += max(limit - width, 0) + 1
    numbers = np.empty((4, room), np.int64)
    scores = np.empty((2, room), np.float32)
    count = 0
    for parent, sentence in enumerate(sentences):
        width = widths[parent]
        last_end = ends[parent]
        for skip in range(max(limit - width, 0) + 1):
            start = gaps[parent] + skip
            bits = ((1 << width) - 1) << skip
            end = start + width
            if end > lengths[sentence]:
                break
            if windows[parent] & bits or abs(start - last_end) > limit:
                continue
            orientation = SWAP if end == swap_ends[parent] else DISCONTINUOUS
            orientation = MONOTONE if start == last_end else orientation
            span = (sentence * tail_cost.shape[1] + start) * max_width + width - 1
            choice = span * ORIENTATIONS + orientation
            if choice_offsets[choice] == choice_offsets[choice + 1]:
                continue
            gap = gaps[parent]
            window = windows[parent] | bits
            while window & 1:
                gap = gap + 1
                window = window >> 1
            total = np.float32(0)
            run_start = gap
            position = gap
            distance = abs(end - gap)
            while window >> (position - gap):
                if (window >> (position - gap)) & 1:
                    total += inner_cost[sentence, run_start, position - run_start]
                    run_start = position + 1
                    distance = distance + 1
                position += 1
            total += tail_cost[sentence, run_start]
            if gap != end and gap < lengths[sentence]:
                total += per_word[0] * np.float32(distance)
            jump = leaving[parent, orientation] + per_word[0] * np.float32(abs(start - last_end))
            numbers[0, count] = parent
            numbers[1, count] = choice
            numbers[2, count] = gap
            numbers[3, count] = window
            scores[0, count] = jump
            scores[1, count] = total
            count += 1
    parent = numbers[0]
    choice = numbers[1]
    gap_after = numbers[2]
    window_after = numbers[3]
    return (
        parent[:count],
        choice[:count],
        gap_after[:count],
        window_after[:count],
        scores[0, :count],
        scores[1, :count],
    )

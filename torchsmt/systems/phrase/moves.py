"""The spans that each hypothesis may translate next, under the distortion limit.

Coverage is the first uncovered position, `gap`, and a `window` whose bit b says whether position
gap + b is covered. As in Moses, a phrase may start at most `limit` words from the end of the last
one and, unless it fills the gap, may end at most `limit` words after the gap. So the window never
needs more than `limit` bits, however long the sentence.

    covered words   gap   window
    0, 1, 4         2     0b100
    0, 1, 2, 4      3     0b10
    0, 1, 2, 3, 4   5     0
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsmt.align.phrases import DISCONTINUOUS, MONOTONE, ORIENTATIONS, SWAP
from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.ragged import where
from torchsmt.ops.records import Records, take
from torchsmt.systems.phrase.spans import Spans, choice_index, span_index

POSITION_BITS = 21  # for each of the three source positions that share a recombination key


@dataclass(frozen=True)
class Stack(Records):
    """Hypotheses, which become the nodes of the lattice."""

    node: Tensor
    sentence: Tensor
    covered: Tensor  # the number of source words
    gap: Tensor
    window: Tensor
    end: Tensor  # of the last phrase
    swap_end: Tensor  # where a phrase must end to swap with the last one, or -1 if none can
    leaving_score: Tensor  # [hypothesis, orientation]: the last phrase's, at the next junction
    score: Tensor
    states: Tensor  # [hypothesis, stateful feature]


@dataclass(frozen=True)
class Moves(Records):
    """Hypotheses, each with a span that it may translate next."""

    parent: Tensor  # a row of the stack
    choice: Tensor  # the span and its orientation, as a row of `Spans.choices`
    gap: Tensor  # the coverage afterwards
    window: Tensor
    jump_score: Tensor  # of the junction, but for the part that depends on the new phrase
    future_cost: Tensor  # the estimated score of the words that are still uncovered afterwards


def legal_moves(
    stack: Stack, covered: int, spans: Spans, limit: int, per_jumped_word: Tensor
) -> Moves:
    """Returns all moves that bring a hypothesis to `covered` words.

    `per_jumped_word` has one element, the score of jumping over one source word.
    """
    width = covered - stack.covered  # [hypothesis]
    if not use_kernel(stack.score):
        return _moves_in_torch(stack, width, spans, limit, per_jumped_word)
    columns = call(
        moves_kernel,
        stack.sentence,
        width,
        stack.gap,
        stack.window,
        stack.end,
        stack.swap_end,
        stack.leaving_score,
        spans.lengths,
        spans.choices.offsets,
        spans.inner_cost,
        spans.tail_cost,
        spans.max_width,
        limit,
        per_jumped_word,
    )
    return Moves(*columns)


def _moves_in_torch(
    stack: Stack, width: Tensor, spans: Spans, limit: int, per_jumped_word: Tensor
) -> Moves:
    """Returns the moves that add `width` words to each hypothesis, without the kernel."""
    parent, start, phrase_bits, span = _legal_spans(stack, width, spans, limit)  # [move]
    end = start + take(width, parent)
    last_end = take(stack.end, parent)

    orientation = torch.where(end == take(stack.swap_end, parent), SWAP, DISCONTINUOUS)
    orientation = orientation.masked_fill_(start == last_end, MONOTONE)
    choice = choice_index(span, orientation)
    gap, window = _advance_gap(take(stack.gap, parent), take(stack.window, parent) | phrase_bits)

    reordering_score = take(stack.leaving_score.flatten(), choice_index(parent, orientation))
    jump_score = reordering_score + per_jumped_word * (start - last_end).abs()
    sentence = take(stack.sentence, parent)
    future_cost = _future_cost(sentence, gap, window, end, spans, per_jumped_word)
    return Moves(parent, choice, gap, window, jump_score, future_cost)


def _legal_spans(
    stack: Stack, width: Tensor, spans: Spans, limit: int
) -> tuple[Tensor, Tensor, Tensor, Tensor]:
    """Returns the hypothesis, start, window bits and index of every span that may come next.

    A span of two words that starts one word after the gap has the bits 0b110.
    """
    skips = max(limit, 1)
    skip = torch.arange(skips, device=width.device)  # words between the gap and the phrase
    start = stack.gap[:, None] + skip  # [hypothesis, skip]
    phrase_bits = ((1 << width[:, None]) - 1) << skip
    start_count = spans.tail_cost.shape[1]
    # No option starts at the last start, nor runs past its sentence's end.
    start_in_table = start.clamp(max=start_count - 1)
    span = span_index(
        stack.sentence[:, None], start_in_table, width[:, None], start_count, spans.max_width
    ).flatten()

    is_legal = skip <= (limit - width[:, None]).clamp(min=0)  # it fits the window
    is_legal &= stack.window[:, None] & phrase_bits == 0
    is_legal &= (start - stack.end[:, None]).abs() <= limit
    legal = where(is_legal.flatten() & take(spans.has_options, span))
    return (
        legal // skips,
        take(start.flatten(), legal),
        take(phrase_bits.flatten(), legal),
        take(span, legal),
    )


def _advance_gap(gap: Tensor, window: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the same coverage with the gap moved on to the first uncovered word.

    Gap 2 with the window 0b1011 becomes gap 4 with the window 0b10.
    """
    first_uncovered = ~window & (window + 1)  # a power of two, whose float shows its exponent
    covered_run = (first_uncovered.float().view(torch.int32) >> 23) - 127
    return gap + covered_run, window >> covered_run


def _future_cost(
    sentence: Tensor,
    gap: Tensor,
    window: Tensor,
    end: Tensor,
    spans: Spans,
    per_jumped_word: Tensor,
) -> Tensor:
    """Returns the future cost of every uncovered run of words, and of the unavoidable jumps.

    Those jumps lead from `end` to the gap, and then over each covered word after it.
    """
    _, start_count, width_count = spans.inner_cost.shape
    at_gap = torch.add(gap, sentence, alpha=start_count)  # into [sentence, start], flattened
    bits = torch.arange(1, max(width_count - 1, 1), device=gap.device)[:, None]  # 0 is the gap
    is_covered = (window >> bits) & 1  # [bit, move]
    # A covered word ends the run before it. Any other bit looks up an empty run, which costs 0.
    total = per_jumped_word.new_zeros(len(gap))
    run_start = torch.zeros_like(gap)  # counted from the gap
    for bit, ends_run in enumerate(is_covered, 1):
        run_width = (bit - run_start) * ends_run
        run = torch.add(run_width, at_gap + run_start, alpha=width_count)
        total = total + take(spans.inner_cost.flatten(), run)
        run_start = run_start + run_width + ends_run
    total = total + take(spans.tail_cost.flatten(), at_gap + run_start)
    must_jump = (gap != end) & (gap < take(spans.lengths, sentence))
    jump_distance = (end - gap).abs() + is_covered.sum(0)
    return torch.add(total, per_jumped_word * (jump_distance * must_jump))


@kernel
def moves_kernel(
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
    """Returns the columns of `Moves`. This is `_moves_in_torch`, one hypothesis at a time."""
    room = 1  # a bound on the number of moves
    for width in widths:
        room += max(limit - width, 0) + 1
    numbers = np.empty((4, room), np.int64)  # parent, choice, gap and window
    scores = np.empty((2, room), np.float32)  # jump score and future cost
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
            # These are `span_index` and `choice_index`.
            span = (sentence * tail_cost.shape[1] + start) * max_width + width - 1
            choice = span * ORIENTATIONS + orientation
            if choice_offsets[choice] == choice_offsets[choice + 1]:
                continue
            # This is `_advance_gap`.
            gap = gaps[parent]
            window = windows[parent] | bits
            while window & 1:
                gap = gap + 1
                window = window >> 1
            # This is `_future_cost`.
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

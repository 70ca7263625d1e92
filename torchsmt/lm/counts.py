"""Interpolated n-gram models from counts, in bounded memory.

An n-gram, its context, its suffix and its extensions to the left all have the same word before the
last. So rows are bucketed by that word, and only unigrams and discounts need the whole corpus.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise

import torch
from torch import Tensor

from torchsmt.jobs.scratch import Scratch, Spill, bucketed, drained, gather
from torchsmt.lm.compilation import NGrams, compile_ngrams
from torchsmt.lm.model import NGramModel
from torchsmt.ops.hashing import distinct_rows, pair_key
from torchsmt.ops.ngrams import number_sequences
from torchsmt.ops.ragged import Ragged, where
from torchsmt.ops.segments import segment_sum
from torchsmt.ops.workspace import Workspace
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import BOS

_EXPANSION = 20  # bytes that a reduce task needs for each byte that it gathers
_HISTOGRAM_BINS = 6


@dataclass(frozen=True)
class Discounting:
    """How counts are discounted and pruned."""

    # From one order's `counts_of_counts` and its name, what counts of 0, 1, 2, and 3 or more lose.
    discounts: Callable[[Tensor, str], Tensor]
    min_count: int  # of n-grams of three or more
    is_text: bool  # then lower orders count the distinct words before them, as in Kneser-Ney


@dataclass(frozen=True)
class _EventRange:
    """The events that one reduce task gathers, and how it counts their n-grams."""

    spills: Sequence[Spill]
    buckets: slice
    order: int
    is_text: bool


@dataclass(frozen=True)
class _Level:
    """The distinct n-grams of one order."""

    words: Tensor  # [n-gram, n]
    raw_count: Tensor  # [n-gram]: how often it occurs
    adjusted_count: Tensor  # [n-gram]: the count that is discounted
    ngram_to_context: Tensor  # [n-gram]: a number shared by those that differ only in the last word
    ngram_to_suffix: Tensor  # [n-gram]: its suffix on the level below; for bigrams, the last word


def counts_of_counts(counts: Tensor) -> Tensor:
    """Returns how many of the counts are 0, 1, 2, 3, 4 and more."""
    return counts.clamp(max=_HISTOGRAM_BINS - 1).bincount(minlength=_HISTOGRAM_BINS)


def count_events(events: Tensor) -> Bundle:
    """Returns a map task's output: the distinct `events`, and the `count` of each.

    `events` is [event, at least 2]. A row is a context, padded on the left with -1, and then its
    outcome. At width 3, the row [-1, 7, 9] is the outcome 9 after the context 7.
    """
    distinct_to_row, row_to_distinct = distinct_rows(events.long().unbind(1))
    columns = {
        "events": events[distinct_to_row].int(),
        "count": row_to_distinct.bincount(minlength=len(distinct_to_row)).int(),
    }
    word_before_last = events[distinct_to_row, -2]
    return bucketed(columns, word_before_last)


def interpolate(
    scratch: Scratch, spills: Sequence[Spill], symbols: int, order: int, discounting: Discounting
) -> NGramModel:
    """Returns the model of the spills from `count_events`. Every symbol gets a unigram."""
    is_text = discounting.is_text
    event_ranges = [
        _EventRange(spills, buckets, order, is_text)
        for buckets in scratch.ranges(spills, _EXPANSION)
    ]
    unigram_counts, histograms = _corpus_statistics(scratch, event_ranges, symbols, order)
    highest_order_seen = int(where(histograms.any(1))[-1])
    unigram_discount, *higher_discounts = [
        discounting.discounts(histograms[n], f"{n}-grams") for n in range(1, highest_order_seen + 1)
    ]

    unigram_probability, unigrams = _estimate_unigrams(unigram_counts, unigram_discount, is_text)
    higher_orders: list[Spill] = []
    if highest_order_seen > 1:
        tasks = (
            (event_range, unigram_probability, higher_discounts, discounting.min_count)
            for event_range in event_ranges
        )
        higher_orders = scratch.spill(_estimate_higher_orders, tasks)
    listed = scratch.join(chain([unigrams], drained(higher_orders)))
    model_order = order if is_text else highest_order_seen
    for spill in spills:
        spill.discard()
    return compile_ngrams(_as_trie(listed, model_order, scratch.workspace), scratch.workspace)


def _corpus_statistics(
    scratch: Scratch, event_ranges: Sequence[_EventRange], symbols: int, order: int
) -> tuple[Tensor, Tensor]:
    """Returns the count of each symbol, and in row n the `counts_of_counts` of the n-grams."""
    unigram_counts = torch.zeros(symbols, dtype=torch.int64)
    histograms = torch.zeros((order + 1, _HISTOGRAM_BINS)).long()
    tasks = ((event_range,) for event_range in event_ranges)
    for range_unigram_counts, range_histograms in scratch.map(_range_statistics, tasks):
        unigram_counts[: len(range_unigram_counts)] += range_unigram_counts
        histograms += range_histograms
    histograms[1] = counts_of_counts(unigram_counts)
    return unigram_counts, histograms


def _range_statistics(event_range: _EventRange) -> tuple[Tensor, Tensor]:
    """Returns what some buckets add to the unigrams' counts, and to each order's histogram."""
    rows = gather(event_range.spills, event_range.buckets)
    levels = _levels(rows["events"], rows["count"], event_range.order, event_range.is_text)
    if event_range.is_text and levels:
        bigrams = levels[0]
        unigram_counts = bigrams.ngram_to_suffix.bincount()  # the distinct words before each word
    else:
        outcomes = rows["events"][:, -1]
        unigram_counts = outcomes.bincount(rows["count"].double()).long()
    # Row 0 is unused, and row 1 must wait for the unigram counts of the whole corpus.
    histograms = [unigram_counts.new_zeros(_HISTOGRAM_BINS)] * 2
    histograms += [counts_of_counts(level.adjusted_count) for level in levels]
    return unigram_counts, torch.stack(histograms)


def _levels(events: Tensor, event_counts: Tensor, order: int, is_text: bool) -> list[_Level]:
    """Returns the n-grams that the events end in, for each order from bigrams up."""
    event_to_ngram = events[:, -1].long()
    event_to_context = torch.zeros(len(events), dtype=torch.int64)
    levels = []
    for n in range(2, order + 1):
        long_enough = where(events[:, -n] >= 0)
        events = events[long_enough]
        event_counts = event_counts[long_enough]
        # An n-gram and its context are those of the level below, with one more word on the left.
        left_word = events[:, -n]
        event_to_suffix = event_to_ngram[long_enough]
        event_to_context = distinct_rows([pair_key(event_to_context[long_enough], left_word)])[1]
        ngram_to_event, event_to_ngram = distinct_rows([pair_key(event_to_suffix, left_word)])
        raw_count = segment_sum(event_counts.long(), event_to_ngram, len(ngram_to_event))
        level = _Level(
            words=events[ngram_to_event, -n:],
            raw_count=raw_count,
            adjusted_count=raw_count.clone(),
            ngram_to_context=event_to_context[ngram_to_event],
            ngram_to_suffix=event_to_suffix[ngram_to_event],
        )
        levels.append(level)
    if is_text:
        _use_continuation_counts(levels)
    return levels


def _use_continuation_counts(levels: Sequence[_Level]) -> None:
    """Below the highest order, sets each adjusted count to the number of distinct words before.

    An n-gram that opens a sentence has no word before it, and keeps its raw count.
    """
    for level, above in pairwise(levels):
        left_extensions = above.ngram_to_suffix.bincount(minlength=len(level.raw_count))
        opens_sentence = level.words[:, 0] == BOS
        level.adjusted_count.copy_(torch.where(opens_sentence, level.raw_count, left_extensions))


def _estimate_unigrams(counts: Tensor, discount: Tensor, is_text: bool) -> tuple[Tensor, Bundle]:
    """Returns each symbol's probability, and the unigrams as `_as_trie` takes them.

    The mass that is discounted is shared evenly among the symbols that can be predicted.
    """
    symbols = len(counts)
    discounted = (counts - discount[counts.clamp(max=3)]) / counts.sum().clamp(min=1)
    backoff = 1 - discounted.sum()
    predictable_symbols = symbols - 1 if is_text else symbols
    probability = discounted + backoff / predictable_symbols
    if is_text:
        probability[BOS] = 1  # never predicted
    words = Ragged.from_lengths(torch.arange(symbols).int(), torch.ones_like(counts))
    listed = Bundle.of(words=words, score=probability.log(), backoff=backoff.log().expand(symbols))
    return probability, listed


def _estimate_higher_orders(
    event_range: _EventRange,
    unigram_probability: Tensor,
    discounts: Sequence[Tensor],  # from bigrams up
    min_count: int,
) -> Bundle:
    """Returns the n-grams that are kept, from bigrams up, as `_as_trie` takes them."""
    rows = gather(event_range.spills, event_range.buckets)
    levels = _levels(rows["events"], rows["count"], event_range.order, event_range.is_text)
    words = []
    scores = []
    backoffs = []
    probability = unigram_probability
    for level, discount in zip(levels, discounts, strict=False):
        n = level.words.shape[1]
        keep = level.raw_count >= (min_count if n > 2 else 1)
        probability, backoff = _interpolate_level(level, discount, keep, probability)
        offsets = torch.arange(int(keep.sum()) + 1) * n
        words.append(Ragged(level.words[keep].flatten(), offsets))
        scores.append(probability[keep].double().log())
        backoffs.append(backoff[keep].double().log())
    return Bundle.of(words=Ragged.cat(words), score=torch.cat(scores), backoff=torch.cat(backoffs))


def _interpolate_level(
    level: _Level, discount: Tensor, keep: Tensor, lower_order_probability: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns each n-gram's probability, and the back-off weight of its context.

    An n-gram for which `keep` is false gives all of its count to the back-off weight.
    """
    count = level.adjusted_count  # [n-gram]
    context = level.ngram_to_context
    discounted = (count - discount[count.clamp(max=3)]).clamp(min=0) * keep
    context_total = context.bincount(count.double()).clamp(min=1)[context]  # [n-gram]
    backoff = 1 - context.bincount(discounted)[context] / context_total
    backed_off = backoff * lower_order_probability[level.ngram_to_suffix]
    return discounted / context_total + backed_off, backoff


def _as_trie(listed: Bundle, order: int, space: Workspace) -> NGrams:
    """Returns the listed n-grams as the nodes of a trie.

    Each is listed with its `words`, its `score`, and the `backoff` weight of its context.
    """
    trie, ngram_to_node = number_sequences(listed.ragged("words"), space)
    score = space.full(len(trie), math.nan, torch.float64)  # [node]
    backoff = space.full(len(trie), 0, torch.float64)
    for rows in space.slices(len(ngram_to_node)):
        score[ngram_to_node[rows]] = listed["score"][rows]
        backoff[trie.parent(ngram_to_node[rows])] = listed["backoff"][rows]
    return NGrams(trie, score, backoff, order)

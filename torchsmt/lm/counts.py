"""Interpolated n-gram models from counts, in bounded memory.

An n-gram, its context, its suffix and its extensions to the left all have the same word before the
last. So rows are bucketed by that word, and only unigrams and discounts need the whole corpus.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.jobs.scratch import Scratch, Spill, bucketed, drained, gather
from torchsmt.lm.model import NGramModel, NGrams
from torchsmt.ops.hashing import distinct_rows, pair_key
from torchsmt.ops.ngrams import number_sequences
from torchsmt.ops.ragged import Ragged, where
from torchsmt.ops.segments import segment_sum
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import BOS

_EXPANSION = 20


@dataclass(frozen=True)
class Smoothing:
    """`discounts` turns an order's `histogram`, and its name, into what counts of 0 to 3 lose."""

    discounts: Callable[[Tensor, str], Tensor]
    min_count: int  # of n-grams of three or more
    of_text: bool  # then lower orders count the distinct words before them, as in Kneser-Ney


def histogram(counts: Tensor) -> Tensor:
    """How many counts are 0, 1, 2, 3, 4 and more."""
    return counts.clamp(max=5).bincount(minlength=6)


def count_events(events: Tensor) -> Bundle:
    """A map task's output. `events` is [event, at least 2]: contexts, padded on the left with -1,
    and then outcomes."""
    first, which = distinct_rows(events.long().unbind(1))
    columns = {"events": events[first].int(), "count": which.bincount(minlength=len(first)).int()}
    return bucketed(columns, events[first, -2])


def interpolate(
    scratch: Scratch, spills: Sequence[Spill], symbols: int, order: int, smoothing: Smoothing
) -> NGramModel:
    """From `count_events`. Every symbol gets a unigram."""
    ranges = scratch.ranges(spills, _EXPANSION)
    tasks = [(spills, buckets, order, smoothing.of_text) for buckets in ranges]
    unigrams = torch.zeros(symbols, dtype=torch.int64)
    histograms = torch.zeros((order + 1, 6)).long()
    for own, found in scratch.map(_tally, tasks):
        unigrams[: len(own)] += own
        histograms += found
    histograms[1] = histogram(unigrams)
    depth = int(where(histograms.any(1))[-1])
    lost = [smoothing.discounts(histograms[n], f"{n}-grams") for n in range(1, depth + 1)]

    kept = (unigrams - lost[0][unigrams.clamp(max=3)]) / unigrams.sum().clamp(min=1)
    spare = 1 - kept.sum()
    probability = kept + spare / (symbols - smoothing.of_text)
    if smoothing.of_text:
        probability[BOS] = 1  # never predicted
    every = Ragged.from_lengths(torch.arange(symbols).int(), torch.ones_like(unigrams))
    first = Bundle.of(words=every, score=probability.log(), backoff=spare.log().expand(symbols))
    more = (probability, lost, smoothing.min_count)
    longer = scratch.spill(_estimate, (task + more for task in tasks)) if depth > 1 else []
    listed = scratch.join(own for group in ([first], drained(longer)) for own in group)
    return NGramModel.from_ngrams(_arranged(listed, order if smoothing.of_text else depth))


@dataclass(frozen=True)
class _Level:
    """The distinct n-grams of one order."""

    words: Tensor
    raw: Tensor
    count: Tensor
    context: Tensor
    suffix: Tensor  # on the level below; for bigrams, the word


def _levels(events: Tensor, times: Tensor, order: int, of_text: bool) -> list[_Level]:
    """From bigrams up."""
    ngram = events[:, -1].long()
    context = torch.zeros(len(events), dtype=torch.int64)
    found = []
    for size in range(2, order + 1):
        rows = where(events[:, -size] >= 0)
        events = events[rows]
        times = times[rows]
        suffix = ngram[rows]
        context = distinct_rows([pair_key(context[rows], events[:, -size])])[1]
        first, ngram = distinct_rows([pair_key(suffix, events[:, -size])])
        raw = segment_sum(times.long(), ngram, len(first))
        found.append(_Level(events[first, -size:], raw, raw.clone(), context[first], suffix[first]))
    for level, above in zip(found, found[1:] if of_text else (), strict=False):
        extensions = above.suffix.bincount(minlength=len(level.raw))
        level.count.copy_(torch.where(level.words[:, 0] == BOS, level.raw, extensions))
    return found


def _tally(
    spills: Sequence[Spill], buckets: slice, order: int, of_text: bool
) -> tuple[Tensor, Tensor]:
    """What these buckets add to the unigrams' counts, and to each order's histogram."""
    rows = gather(spills, buckets)
    levels = _levels(rows["events"], rows["count"], order, of_text)
    unigrams = rows["events"][:, -1].bincount(rows["count"].double()).long()
    histograms = [unigrams.new_zeros(6)] * 2 + [histogram(level.count) for level in levels]
    return levels[0].suffix.bincount() if of_text and levels else unigrams, torch.stack(histograms)


def _estimate(
    spills: Sequence[Spill],
    buckets: slice,
    order: int,
    of_text: bool,
    probability: Tensor,
    lost: Sequence[Tensor],
    min_count: int,
) -> Bundle:
    """The n-grams that are kept, each with its score and the back-off weight of its context."""
    rows = gather(spills, buckets)
    found = []
    levels = _levels(rows["events"], rows["count"], order, of_text)
    for level, discount in zip(levels, lost[1:], strict=False):
        count = level.count
        context = level.context
        size = level.words.shape[1]
        keep = level.raw >= (min_count if size > 2 else 1)
        kept = (count - discount[count.clamp(max=3)]).clamp(min=0) * keep
        total = context.bincount(count.double()).clamp(min=1)[context]
        backoff = 1 - context.bincount(kept)[context] / total
        probability = kept / total + backoff * probability[level.suffix]
        words = Ragged(level.words[keep].flatten(), torch.arange(int(keep.sum()) + 1) * size)
        found.append((words, probability[keep].double().log(), backoff[keep].double().log()))
    texts, scores, backoffs = zip(*found, strict=True)
    return Bundle.of(words=Ragged.cat(texts), score=torch.cat(scores), backoff=torch.cat(backoffs))


def _arranged(listed: Bundle, order: int) -> NGrams:
    words = listed.ragged("words")
    trie, node = number_sequences(words.values, words.offsets[:-1], words.lengths)
    score = torch.full((len(trie),), math.nan, dtype=torch.float64)
    backoff = torch.zeros_like(score)
    score[node] = listed["score"]
    backoff[trie.parent[node]] = listed["backoff"]
    return NGrams(trie, score, backoff, order)

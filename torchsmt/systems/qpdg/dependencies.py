"""Phrase dependencies (section 4.1): their extraction from parsed text, and their table.

A *lexical* dependency joins two words. A *phrase* dependency joins two target phrases that do not
overlap, in the direction of the longest lexical dependency between them.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np
import torch
from torch import Tensor, nn

from torchsmt.align.links import Linked
from torchsmt.align.phrases import extract
from torchsmt.jobs.scratch import Scratch, Spill, bucketed, drained, gather
from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.hashing import (
    SCRAMBLE,
    KeyIndex,
    distinct_rows,
    mix,
    pair_key,
    row_digests,
    split_key,
    summed_counts,
)
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.storage.files import Bundle

ROOT_DIGEST = 0  # stands for "$", the parent of the root phrase
MAX_LENGTH = 7  # words in a phrase
_USUAL_LENGTH = 20  # words in a sentence
_BYTES_PER_WORD = 8000  # of memory while counting, in a sentence of the usual length
_LEVELS = 255  # of a stored score, which takes one byte


def dependency_keys(parent: Tensor, child: Tensor, is_right: Tensor) -> Tensor:
    """Returns the table's hash of each dependency, from the digests of its two phrases."""
    return mix(parent, is_right.long(), child)


@dataclass(frozen=True)
class PhraseDependencies(Records):
    """Occurrences of phrase dependencies in a text."""

    parent: Tensor  # a span, or -1 for the root
    child: Tensor  # a span
    word: Tensor  # the dependent of the longest lexical dependency between them


def target_spans(source: Ragged, target: Ragged, links: Ragged) -> tuple[Tensor, Tensor]:
    """Returns the start, in the flat text, and the length of every extracted target phrase.

    These spans are the paper's set W. They are distinct and sorted.
    """
    pairs = extract(source, target, links, MAX_LENGTH)
    span_keys = pair_key(pairs.target_start, pairs.target_length)
    return split_key(span_keys.unique())


def find_dependencies(
    start: Tensor, length: Tensor, head: Tensor, offsets: Tensor
) -> PhraseDependencies:
    """Returns the dependencies between the sorted spans of a flat text.

    `head` gives each word's head in that text, and `offsets` says where its sentences start.
    """
    end = start + length
    span_offsets = torch.searchsorted(start, offsets)  # [sentence + 1]
    # The first run only counts, so that the second has columns of the right size to fill.
    no_room = torch.empty((3, 0), dtype=torch.int64)
    count = int(call(_dependencies, start, end, span_offsets, head, no_room))
    columns = torch.empty((3, count), dtype=torch.int64)
    call(_dependencies, start, end, span_offsets, head, columns)
    return PhraseDependencies(*columns)


@kernel
def _dependencies(start: Array, end: Array, bounds: Array, head: Array, out: Array) -> Array:
    """Fills `out` with (parent, child, word) as far as it reaches, and returns the full count.

    Sentence k has the spans from `bounds[k]` to `bounds[k + 1]`. For each span v and each span u
    before it, every word d of either is tried as a dependent of a word in the other.
    """
    count = 0
    for k in range(len(bounds) - 1):
        for v in range(bounds[k], bounds[k + 1]):
            for u in range(bounds[k] - 1, v):  # the first stands for the root
                is_root = u < bounds[k]
                if not is_root and end[u] > start[v]:
                    continue
                longest = -1
                parent = -1
                child = -1
                word = -1
                for below, above in ((v, u), (u, v)):
                    if is_root and below == u:
                        continue
                    for d in range(start[below], end[below]):
                        linked = head[d] < 0 if is_root else start[above] <= head[d] < end[above]
                        if linked and abs(d - head[d]) > longest:
                            longest = abs(d - head[d])
                            parent = -1 if is_root else above
                            child = below
                            word = d
                if word >= 0:
                    if count < out.shape[1]:
                        out[0, count] = parent
                        out[1, count] = child
                        out[2, count] = word
                    count += 1
    return np.array([count])


@dataclass(frozen=True)
class _Counts(Records):
    """How often each phrase dependency was seen with each lexical dependency."""

    key: Tensor  # a hash of the phrase dependency
    given: Tensor  # a hash of its parent and its direction
    lexical: Tensor  # the number of the lexical dependency
    count: Tensor

    def summed(self) -> "_Counts":
        """Returns one row for each distinct (`key`, `lexical`), with its total count."""
        distinct, row_to_distinct = distinct_rows([self.key, self.lexical.long()])
        total = segment_sum(self.count, row_to_distinct, len(distinct))
        return replace(self.select(distinct), count=total)


def _log_relative_frequency(counts: Tensor, given: Tensor) -> Tensor:
    """Returns the log of each count's share among the counts with the same `given`."""
    _, row_to_group = distinct_rows([given])
    group_total = row_to_group.bincount(counts.double())
    return torch.log(counts.double() / group_total[row_to_group]).float()


def _flat_heads(heads: Ragged) -> Tensor:
    """Returns each word's head as an index into the flat text, or -1 for a root.

    The heads [[1, -1], [-1, 0]] become [1, -1, -1, 2].
    """
    sentence_start = heads.offsets[heads.value_to_row]
    return (heads.values + sentence_start).masked_fill(heads.values < 0, -1)


def _lexical_keys(words: Tensor, head: Tensor) -> Tensor:
    """Returns [word]: a key that packs its head word and side, and then the word itself.

    Word 9 has the key `pair_key(12, 9)` to the left of its head, word 5, and `pair_key(13, 9)` to
    the right of it. As the root it has `pair_key(0, 9)`.
    """
    is_right = positions(head) > head
    head_and_side = 2 * words[head] + 2 + is_right
    given = torch.where(head >= 0, head_and_side, 0)
    return pair_key(given, words)


def count_dependencies(
    corpus: Linked,
    heads: Ragged,
    symbol: Tensor,
    min_count: int = 1,
    scratch: Scratch | None = None,
) -> Bundle:
    """Returns the tensors of a `DependencyTable`, counted from a corpus and its target trees.

    `symbol` maps each target word to itself, or to its class.
    """
    scratch = scratch or Scratch()
    # A sentence's dependencies grow with the square of its length.
    sentence_sizes = corpus.target.lengths**2 // _USUAL_LENGTH + 1
    shards = scratch.shards(sentence_sizes, _BYTES_PER_WORD)

    lexical_keys, lexical_counts = summed_counts(
        _count_lexical(corpus.target.select(rows), heads.select(rows), symbol) for rows in shards
    )
    lexical_given, _ = split_key(lexical_keys)
    lexical_scores = _log_relative_frequency(lexical_counts, lexical_given)

    count_tasks = (
        (corpus.select(rows), heads.select(rows), symbol, lexical_keys) for rows in shards
    )
    counted = scratch.spill(_count_shard, count_tasks)

    bucket_ranges = scratch.ranges(counted, expansion=6)
    score_tasks = ((counted, buckets, lexical_scores, min_count) for buckets in bucket_ranges)
    scored = scratch.spill(_score_buckets, score_tasks)
    for spill in counted:
        spill.discard()

    lowest_scores = torch.tensor([spill.open()["least"] for spill in scored]).amin(0)
    shift = 1 - lowest_scores  # [2]: C in equation 1, for phrase and for lexical dependencies
    bucket_ranges = scratch.ranges(scored, expansion=5)
    quantize_tasks = ((scored, buckets, shift) for buckets in bucket_ranges)
    quantized = scratch.spill(_quantize_buckets, quantize_tasks)

    unseen = Bundle.of(keys=lexical_keys[:0], levels=torch.zeros((1, 2), dtype=torch.uint8))
    table = scratch.join(chain(drained(quantized), [unseen]))
    return Bundle(table.tensors | {"step": shift / _LEVELS})


def _count_lexical(target: Ragged, heads: Ragged, symbol: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the distinct keys of one shard's lexical dependencies, and their counts."""
    keys = _lexical_keys(symbol[target.values], _flat_heads(heads))
    distinct_keys, counts = keys.unique(return_counts=True)
    return distinct_keys, counts


def _count_shard(shard: Linked, heads: Ragged, symbol: Tensor, lexical_keys: Tensor) -> Bundle:
    """Returns the `_Counts` of one shard, in buckets by parent and direction.

    A lexical dependency's number is its place in the sorted `lexical_keys`.
    """
    words = symbol[shard.target.values]
    head = _flat_heads(heads)
    word_to_lexical = torch.searchsorted(lexical_keys, _lexical_keys(words, head)).int()
    start, length = target_spans(shard.source, shard.target, shard.links)
    span_to_digest = _span_digests(words, start, length)

    dependencies = find_dependencies(start, length, head, heads.offsets)
    parent_digest = span_to_digest[dependencies.parent]
    is_right = (positions(head) > head).long()[dependencies.word]
    counts = _Counts(
        key=dependency_keys(parent_digest, span_to_digest[dependencies.child], is_right),
        given=mix(parent_digest, is_right),
        lexical=word_to_lexical[dependencies.word],
        count=torch.ones_like(is_right).int(),
    ).summed()
    return bucketed(vars(counts), counts.given)


def _span_digests(words: Tensor, start: Tensor, length: Tensor) -> Tensor:
    """Returns [span + 1]: a hash of each span's words, and last, at index -1, that of the root."""
    _, token = expand_ranges(start, length)
    digests = row_digests(Ragged.from_lengths(words[token], length))
    return torch.cat([digests, digests.new_full((1,), ROOT_DIGEST)])


def _score_buckets(
    counted: Sequence[Spill], buckets: slice, lexical_scores: Tensor, min_count: int
) -> Bundle:
    """Returns the keys and the two log probabilities of the phrase dependencies in some buckets.

    The value `least` holds the lowest of each score, before the rare dependencies are dropped.
    """
    rows = _Counts(**gather(counted, buckets)).summed()
    dependency_to_row, row_to_dependency = distinct_rows([rows.key])
    dependency_count = len(dependency_to_row)
    counts = segment_sum(rows.count, row_to_dependency, dependency_count)
    phrase_score = _log_relative_frequency(counts, rows.given[dependency_to_row])

    # The most frequent lexical dependency wins, and of those the most probable: half of a
    # probability is too little to outweigh a difference in counts.
    lexical_score = lexical_scores[rows.lexical]  # [row]
    preference = rows.count.double() + lexical_score.double().exp() / 2
    best_row = segment_top_k(preference, row_to_dependency, dependency_count, 1)

    scores = torch.stack([phrase_score, lexical_score[best_row]], dim=1)  # [dependency, 2]
    # The row of zeros gives empty buckets a minimum too.
    lowest_scores = torch.cat([scores, scores.new_zeros((1, 2))]).amin(0)
    kept = where(counts >= min_count)
    keys = rows.key[dependency_to_row[kept]]
    columns = {"keys": keys, "scores": scores[kept]}
    return bucketed(columns, keys, ordered=True, least=lowest_scores.tolist())


def _quantize_buckets(scored: Sequence[Spill], buckets: slice, shift: Tensor) -> Bundle:
    """Returns one part of the table: keys as its `KeyIndex` holds them, and scores as bytes.

    With a shift of 10, the log probability -2 becomes the level (10 - 2) / (10 / 255) = 204.
    """
    rows = gather(scored, buckets)
    keys, order = (rows["keys"] * SCRAMBLE).sort()
    step = shift / _LEVELS
    levels = ((rows["scores"][order] + shift) / step).round()
    return Bundle.of(keys=keys, levels=levels.to(torch.uint8))


class DependencyTable(nn.Module):
    """The scores of phrase dependencies, in ten bytes each: a hash, and two scores in 255 steps."""

    levels: Tensor  # [dependency + 1, 2]; the last row is for what was never seen
    step: Tensor  # [2]: the score that one level stands for

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.index = KeyIndex(bundle["keys"])
        self.register_buffer("levels", bundle["levels"])
        self.register_buffer("step", bundle["step"])

    def forward(self, parent: Tensor, child: Tensor, is_right: Tensor) -> Tensor:
        """Returns [arc, 2]: max(0, C + log p) of the phrase dependency and of its lexical one."""
        row: Tensor = self.index(dependency_keys(parent, child, is_right))  # -1 if never seen
        return self.levels[row] * self.step

"""Phrase dependencies (section 4.1): extraction from parsed text, and the table that scores
them."""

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
MAX_LENGTH = 7
_USUAL_LENGTH = 20
_BYTES_PER_WORD = 8000
_LEVELS = 255  # of a stored score, which takes one byte


def dependency_keys(parent: Tensor, child: Tensor, is_right: Tensor) -> Tensor:
    return mix(parent, is_right.long(), child)


@dataclass(frozen=True)
class Found(Records):
    """Phrase dependencies in place."""

    parent: Tensor  # a span, or -1 for the root
    child: Tensor
    word: Tensor  # the dependent of the longest lexical dependency between them


def target_spans(source: Ragged, target: Ragged, links: Ragged) -> tuple[Tensor, Tensor]:
    """The set W: the start, in the flat text, and the length of every extracted target phrase."""
    found = extract(source, target, links, MAX_LENGTH)
    return split_key(pair_key(found.target_start, found.target_length).unique())


def find_dependencies(start: Tensor, length: Tensor, head: Tensor, offsets: Tensor) -> Found:
    """For sorted spans, the flat heads of a text, and its sentences' offsets."""
    arguments = start, start + length, torch.searchsorted(start, offsets), head
    count = int(call(_dependencies, *arguments, torch.empty((3, 0), dtype=torch.int64)))
    found = torch.empty((3, count), dtype=torch.int64)
    call(_dependencies, *arguments, found)
    return Found(*found)


@kernel
def _dependencies(start: Array, end: Array, bounds: Array, head: Array, out: Array) -> Array:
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
    key: Tensor
    given: Tensor  # the parent and the direction
    lexical: Tensor  # the number of the lexical dependency
    count: Tensor

    def summed(self) -> "_Counts":
        first, which = distinct_rows([self.key, self.lexical.long()])
        return replace(self.select(first), count=segment_sum(self.count, which, len(first)))


def _log_share(counts: Tensor, given: Tensor) -> Tensor:
    which = distinct_rows([given])[1]
    return torch.log(counts.double() / which.bincount(counts.double())[which]).float()


def _flat_heads(heads: Ragged) -> Tensor:
    return (heads.values + heads.offsets[heads.value_to_row]).masked_fill(heads.values < 0, -1)


def _lexical_keys(words: Tensor, head: Tensor) -> Tensor:
    return pair_key(
        torch.where(head >= 0, 2 * words[head] + 2 + (positions(head) > head), 0), words
    )


def count_dependencies(
    corpus: Linked,
    heads: Ragged,
    symbol: Tensor,
    min_count: int = 1,
    scratch: Scratch | None = None,
) -> Bundle:
    """The table for target words, or their classes, as `symbol` maps them."""
    scratch = scratch or Scratch()
    # A sentence's dependencies grow with the square of its length.
    shards = scratch.shards(corpus.target.lengths**2 // _USUAL_LENGTH + 1, _BYTES_PER_WORD)
    texts = ((symbol[corpus.target.select(r).values], _flat_heads(heads.select(r))) for r in shards)
    pairs, counts = summed_counts(_lexical_keys(*own).unique(return_counts=True) for own in texts)
    lexical = _log_share(counts, split_key(pairs)[0])
    spills = scratch.spill(
        _count, ((corpus.select(r), heads.select(r), symbol, pairs) for r in shards)
    )
    scored = scratch.spill(
        _score, ((spills, b, lexical, min_count) for b in scratch.ranges(spills, 6))
    )
    for spill in spills:
        spill.discard()
    shift = 1 - torch.tensor([spill.open()["least"] for spill in scored]).amin(0)  # C in equation 1
    parts = scratch.spill(_quantize, ((scored, b, shift) for b in scratch.ranges(scored, 5)))
    unseen = Bundle.of(keys=pairs[:0], levels=torch.zeros((1, 2), dtype=torch.uint8))
    return Bundle(scratch.join(chain(drained(parts), [unseen])).tensors | {"step": shift / _LEVELS})


def _count(pairs: Linked, heads: Ragged, symbol: Tensor, known: Tensor) -> Bundle:
    words = symbol[pairs.target.values]
    head = _flat_heads(heads)
    (start, length) = target_spans(*pairs)
    lexical = torch.searchsorted(known, _lexical_keys(words, head)).int()
    phrase = row_digests(Ragged.from_lengths(words[expand_ranges(start, length)[1]], length))
    phrase = torch.cat([phrase, phrase.new_full((1,), ROOT_DIGEST)])
    found = find_dependencies(start, length, head, heads.offsets)
    parent = phrase[found.parent]
    side = (positions(head) > head).long()[found.word]
    key = dependency_keys(parent, phrase[found.child], side)
    once = torch.ones_like(side).int()
    rows = _Counts(key, mix(parent, side), lexical[found.word], once).summed()
    return bucketed(vars(rows), rows.given)


def _score(spills: Sequence[Spill], buckets: slice, lexical: Tensor, min_count: int) -> Bundle:
    rows = _Counts(**gather(spills, buckets)).summed()
    first, which = distinct_rows([rows.key])
    counts = segment_sum(rows.count, which, len(first))
    own = lexical[rows.lexical]
    # The most frequent lexical dependency; of those, the most probable.
    commonest = segment_top_k(rows.count.double() + own.double().exp() / 2, which, len(first), 1)
    scores = torch.stack([_log_share(counts, rows.given[first]), own[commonest]], dim=1)
    least = torch.cat([scores, scores.new_zeros((1, 2))]).amin(0)
    kept = where(counts >= min_count)
    keys = rows.key[first[kept]]
    return bucketed(
        {"keys": keys, "scores": scores[kept]}, keys, ordered=True, least=least.tolist()
    )


def _quantize(scored: Sequence[Spill], buckets: slice, shift: Tensor) -> Bundle:
    """A stretch of the table's `KeyIndex`."""
    rows = gather(scored, buckets)
    keys, order = (rows["keys"] * SCRAMBLE).sort()
    levels = ((rows["scores"][order] + shift) / (shift / _LEVELS)).round()
    return Bundle.of(keys=keys, levels=levels.to(torch.uint8))


class DependencyTable(nn.Module):
    """Ten bytes an entry: a hash, and two scores in 255 steps."""

    levels: Tensor
    step: Tensor

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.index = KeyIndex(bundle["keys"])
        self.register_buffer("levels", bundle["levels"])  # the last row is for what was never seen
        self.register_buffer("step", bundle["step"])

    def forward(self, parent: Tensor, child: Tensor, is_right: Tensor) -> Tensor:
        """[arc, 2]: max(0, C + log p) of the phrase dependency and of its lexical dependency."""
        scores: Tensor = (
            self.levels[self.index(dependency_keys(parent, child, is_right))] * self.step
        )
        return scores

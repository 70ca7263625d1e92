"""Phrase dependencies (section 4.1): extraction from parsed text, and the table that scores
them."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor, nn

from torchsmt.align.phrases import extract
from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.hashing import KeyIndex, mix, pair_key, row_digests, split_key
from torchsmt.ops.ragged import Ragged, expand_ranges, positions
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.storage.files import Bundle

ROOT_DIGEST = 0  # stands for "$", the parent of the root phrase
MAX_LENGTH = 7
_SHARD = 2000  # sentences counted at once
_MERGED = 32  # shards held before their counts are added up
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
                longest, parent, child, word = -1, -1, -1, -1
                for below, above in ((v, u), (u, v)):
                    if is_root and below == u:
                        continue
                    for d in range(start[below], end[below]):
                        linked = head[d] < 0 if is_root else start[above] <= head[d] < end[above]
                        if linked and abs(d - head[d]) > longest:
                            longest, parent, child, word = (
                                abs(d - head[d]),
                                -1 if is_root else above,
                                below,
                                d,
                            )
                if word >= 0:
                    if count < out.shape[1]:
                        out[0, count], out[1, count], out[2, count] = parent, child, word
                    count += 1
    return np.array([count])


@dataclass(frozen=True)
class _Counts(Records):
    key: Tensor
    given: Tensor  # the parent and the direction
    lexical: Tensor  # the number of the lexical dependency
    count: Tensor

    def summed(self) -> "_Counts":
        first, which = _groups(mix(self.key, self.lexical.long()))
        return _Counts(
            self.key[first],
            self.given[first],
            self.lexical[first],
            segment_sum(self.count, which, len(first)),
        )


def _groups(keys: Tensor) -> tuple[Tensor, Tensor]:
    """One item of each distinct key, and each item's group."""
    distinct, which = keys.unique(return_inverse=True)
    return torch.empty_like(distinct).scatter_(0, which, positions(which)), which


def _log_share(counts: Tensor, given: Tensor) -> Tensor:
    _, which = given.unique(return_inverse=True)
    return torch.log(counts / which.bincount(counts.float())[which])


def count_dependencies(text: Ragged, head: Tensor, start: Tensor, length: Tensor) -> Bundle:
    """The table for a text of words or of classes. `start` and `length` are its `target_spans`."""
    words, is_right = text.values, (positions(head) > head).long()
    given = torch.where(head >= 0, 2 * words[head] + 2 + is_right, 0)
    pairs, lexical, counts = pair_key(given, words).unique(return_inverse=True, return_counts=True)
    lexical_score = _log_share(counts, split_key(pairs)[0])
    phrase = row_digests(Ragged.from_lengths(words[expand_ranges(start, length)[1]], length))
    phrase = torch.cat([phrase, phrase.new_full((1,), ROOT_DIGEST)])

    shards: list[_Counts] = []
    for first in range(0, len(text), _SHARD):
        found = find_dependencies(start, length, head, text.offsets[first : first + _SHARD + 1])
        parent, side = phrase[found.parent], is_right[found.word]
        key, once = (
            dependency_keys(parent, phrase[found.child], side),
            torch.ones_like(side, dtype=torch.int32),
        )
        shards.append(_Counts(key, mix(parent, side), lexical[found.word].int(), once).summed())
        if len(shards) == _MERGED:
            shards = [_Counts.cat(shards).summed()]
    rows = _Counts.cat(shards).summed()
    first_row, which = _groups(rows.key)
    phrase_score = _log_share(segment_sum(rows.count, which, len(first_row)), rows.given[first_row])
    # The most frequent lexical dependency; of those, the most probable.
    own = lexical_score[rows.lexical]
    commonest = segment_top_k(
        rows.count.double() + own.exp().double() / 2, which, len(first_row), 1
    )
    scores = torch.stack([phrase_score, own[commonest]], dim=1)
    shift = 1 - scores.amin(0) if len(scores) else torch.ones(2)  # the C of equation 1
    step = shift / _LEVELS
    index, slot_to_key = KeyIndex.build(rows.key[first_row])
    levels = torch.cat([((scores + shift) / step).round()[slot_to_key], scores.new_zeros((1, 2))])
    return Bundle.of(keys=index.scrambled, levels=levels.to(torch.uint8), step=step)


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

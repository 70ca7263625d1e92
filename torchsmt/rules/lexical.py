"""Lexical weights (Koehn, Och and Marcu 2003), from the word links of a whole corpus."""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.align.links import Linked, linked_tokens
from torchsmt.jobs.scratch import Scratch
from torchsmt.ops.hashing import pair_key, split_key, summed_counts
from torchsmt.ops.ragged import where
from torchsmt.ops.segments import segment_sum
from torchsmt.text.vocabulary import UNKNOWN

_NULL = UNKNOWN  # what an unlinked word translates; no corpus word has this id
_DECIMALS = 7  # as in Moses' word tables, whose weights ours then reproduce


@dataclass(frozen=True)
class LexicalTable:
    keys: Tensor  # of (source word, target word), sorted
    probability: Tensor  # [2, pair]: of the source word given the other, and of the target word

    @staticmethod
    def learn(scratch: Scratch, shards: Iterable[Linked]) -> "LexicalTable":
        keys, counts = summed_counts(scratch.map(_count, ((shard,) for shard in shards)))
        totals = torch.stack(
            [side.bincount(counts.double())[side] for side in split_key(keys)[::-1]]
        )
        return LexicalTable(
            keys, (counts / totals).round(decimals=_DECIMALS).clamp(min=10**-_DECIMALS)
        )

    def weights(self, pairs: Linked) -> tuple[Tensor, Tensor]:
        """For every source token and every target token: the log of the mean w(word | linked word),
        or of w(word | null) if it has no link.

        A consistent rule holds all the links of its words, so its lexical weight is a sum of these.
        """
        tokens, keys = _events(pairs)
        slot = torch.searchsorted(self.keys, keys)
        found = []
        for text, token, probability in zip(pairs, tokens, self.probability, strict=False):
            own = where(token >= 0)
            total = segment_sum(probability[slot[own]], token[own], len(text.values))
            found.append((total / token[own].bincount(minlength=len(total))).log())
        return found[0], found[1]


def _events(pairs: Linked) -> tuple[tuple[Tensor, Tensor], Tensor]:
    """Each link, and each word without one: its tokens, of which one may be -1, and its key."""
    texts = (pairs.source.values, pairs.target.values)
    ends = linked_tokens(*pairs)
    lone = [
        where(end.bincount(minlength=len(text)) == 0) for text, end in zip(texts, ends, strict=True)
    ]
    left = torch.cat([ends[0], lone[0], torch.full_like(lone[1], -1)])
    right = torch.cat([ends[1], torch.full_like(lone[0], -1), lone[1]])
    words = (
        texts[0][left].masked_fill(left < 0, _NULL),
        texts[1][right].masked_fill(right < 0, _NULL),
    )
    return (left, right), pair_key(*words)


def _count(pairs: Linked) -> tuple[Tensor, Tensor]:
    keys, counts = _events(pairs)[1].unique(return_counts=True)
    return keys, counts

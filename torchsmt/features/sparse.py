"""Sparse lexical features: a weight for each common word pair, inserted word and deleted word."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from torchsmt.align.links import linked_tokens
from torchsmt.features.contract import Edges, LocalFeature
from torchsmt.ops.hashing import KeyIndex, pair_key, split_key
from torchsmt.ops.ragged import Ragged, where
from torchsmt.ops.segments import segment_sum
from torchsmt.settings import bounded
from torchsmt.text.vocabulary import BOS, Vocabulary

_NOTHING = BOS  # the partner of a word without a link


@dataclass(frozen=True)
class SparseSettings:
    size: int = bounded(5000, 1)  # the most frequent events of the corpus get a weight


def _events(source: Ragged, target: Ragged, left: Tensor, right: Tensor) -> tuple[Tensor, Tensor]:
    """The row and the key of every link, and of every word without one."""
    deleted, inserted = (
        where(segment_sum(torch.ones_like(ends), ends, len(side.values)) == 0)
        for side, ends in ((source, left), (target, right))
    )
    read = torch.cat([left, deleted])
    first = torch.cat([source.values[read], torch.full_like(inserted, _NOTHING)])
    second = [target.values[right], torch.full_like(deleted, _NOTHING), target.values[inserted]]
    row = torch.cat([source.value_to_row[read], target.value_to_row[inserted]])
    return row, pair_key(first, torch.cat(second))


class SparseLexical(LocalFeature):
    """`weight[i]` belongs to `pairs[i]`, a source and a target word of which one may be empty.

    The weights start at zero and are trained by a gradient tuner. The output is their sum.
    """

    meaning = "weights of single word pairs"
    outputs = {"sum": 0.1}
    tunable = False  # a tuned scale would only amplify what the weights have fitted already
    slot_to_pair: Tensor

    def __init__(self, pairs: list[list[str]]) -> None:
        super().__init__()
        self.pairs = pairs
        self.source, self.target = (Vocabulary(pair[side] for pair in pairs) for side in (0, 1))
        first, second = (
            torch.tensor([words[pair[side]] if pair[side] else _NOTHING for pair in pairs])
            for side, words in enumerate((self.source, self.target))
        )
        self.index, slot_to_pair = KeyIndex.build(pair_key(first, second))
        self.register_buffer("slot_to_pair", slot_to_pair, persistent=False)
        self.weight = nn.Parameter(torch.zeros(len(pairs)))

    @classmethod
    def learn(
        cls,
        texts: tuple[Ragged, Ragged],
        vocabularies: tuple[Vocabulary, Vocabulary],
        links: Ragged,
        settings: SparseSettings,
    ) -> Self:
        keys, counts = _events(*texts, *linked_tokens(*texts, links))[1].unique(return_counts=True)
        common = keys[counts.argsort(descending=True, stable=True)[: settings.size]]
        sides = (
            ["" if word == _NOTHING else vocabulary.words[word] for word in ids.tolist()]
            for vocabulary, ids in zip(vocabularies, split_key(common), strict=True)
        )
        return cls([list(pair) for pair in zip(*sides, strict=True)])

    def forward(self, edges: Edges) -> Tensor:
        tokens = (sentence.tokens for sentence in edges.sentences)
        text = edges.once(self, lambda: self.source.encode(tokens, self.weight.device))
        read = edges["source"]
        first = text.offsets[edges["sentence"]][read.value_to_row]
        source = read.with_values(text.values[first + read.values])
        edge, key = _events(source, edges.target_in(self.target), *edges.linked())
        slot = self.index(key)
        known = where(slot >= 0)
        weights = self.weight.index_select(0, self.slot_to_pair[slot[known]])
        return segment_sum(weights, edge[known], len(edges))[:, None]

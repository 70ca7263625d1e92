"""Sparse lexical features: a weight for each common word pair, inserted word and deleted word."""

from typing import Self

import torch
from torch import Tensor, nn

from torchsmt.align.links import linked_tokens
from torchsmt.features.contract import Edges, LocalFeature
from torchsmt.features.settings import SparseSettings
from torchsmt.ops.hashing import KeyIndex, pair_key, split_key
from torchsmt.ops.ragged import Ragged, where
from torchsmt.ops.segments import segment_sum
from torchsmt.text.vocabulary import BOS, Vocabulary

_NOTHING = BOS  # the partner of a word without a link


def _unlinked(text: Ragged, link_to_token: Tensor) -> Tensor:
    """Return the tokens, as indices into `text.values`, at which no link ends."""
    link_counts = segment_sum(torch.ones_like(link_to_token), link_to_token, len(text.values))
    return where(link_counts == 0)


def _events(
    source: Ragged, target: Ragged, link_to_source: Tensor, link_to_target: Tensor
) -> tuple[Tensor, Tensor]:
    """Return the row and the key of every event: the links, the deletions, and the insertions.

    A key packs a source and a target word. The rows "a b" and "x y", with a linked to x, have the
    events (a, x), (b, _NOTHING) and (_NOTHING, y).
    """
    deleted = _unlinked(source, link_to_source)
    inserted = _unlinked(target, link_to_target)
    source_tokens = torch.cat([link_to_source, deleted])
    source_words = torch.cat([source.values[source_tokens], torch.full_like(inserted, _NOTHING)])
    target_words = torch.cat(
        [target.values[link_to_target], torch.full_like(deleted, _NOTHING), target.values[inserted]]
    )
    event_to_row = torch.cat([source.value_to_row[source_tokens], target.value_to_row[inserted]])
    return event_to_row, pair_key(source_words, target_words)


def _ids(words: list[str], vocabulary: Vocabulary) -> Tensor:
    """Return the ids of the words, with `_NOTHING` for an empty one."""
    return torch.tensor([vocabulary[word] if word else _NOTHING for word in words])


def _spellings(ids: Tensor, vocabulary: Vocabulary) -> list[str]:
    """Return the words of the ids, with an empty one for `_NOTHING`."""
    return ["" if word == _NOTHING else vocabulary.words[word] for word in ids.tolist()]


class SparseLexical(LocalFeature):
    """`weight[i]` belongs to `pairs[i]`, a source and a target word of which one may be empty.

    The weights start at zero and are trained by a gradient tuner. The output is their sum.
    """

    meaning = "weights of single word pairs"
    outputs = {"sum": 0.06}
    tunable = False  # a tuned scale would only amplify what the weights have fitted already
    slot_to_pair: Tensor

    def __init__(self, pairs: list[list[str]]) -> None:
        super().__init__()
        self.pairs = pairs
        source_words = [pair[0] for pair in pairs]
        target_words = [pair[1] for pair in pairs]
        self.source = Vocabulary(source_words)
        self.target = Vocabulary(target_words)
        keys = pair_key(_ids(source_words, self.source), _ids(target_words, self.target))
        self.index, slot_to_pair = KeyIndex.build(keys)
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
        """Return the feature for the commonest events of a word-aligned corpus."""
        source, target = texts
        source_vocabulary, target_vocabulary = vocabularies
        link_to_source, link_to_target = linked_tokens(source, target, links)
        _, keys = _events(source, target, link_to_source, link_to_target)
        keys, counts = keys.unique(return_counts=True)
        commonest = counts.argsort(descending=True, stable=True)[: settings.size]
        source_ids, target_ids = split_key(keys[commonest])
        source_words = _spellings(source_ids, source_vocabulary)
        target_words = _spellings(target_ids, target_vocabulary)
        return cls([list(pair) for pair in zip(source_words, target_words, strict=True)])

    def forward(self, edges: Edges) -> Tensor:
        source = self._source_words(edges)
        target = edges.target_in(self.target)
        link_to_source, link_to_target = edges.linked()
        event_to_edge, keys = _events(source, target, link_to_source, link_to_target)
        event_to_slot = self.index(keys)
        known = where(event_to_slot >= 0)
        weights = self.weight.index_select(0, self.slot_to_pair[event_to_slot[known]])
        return segment_sum(weights, event_to_edge[known], len(edges))[:, None]

    def _source_words(self, edges: Edges) -> Ragged:
        """Return the words that each edge reads, as ids of `self.source`."""
        tokens = (sentence.tokens for sentence in edges.sentences)
        text = edges.once(self, lambda: self.source.encode(tokens, self.weight.device))
        source_positions: Ragged = edges["source"]
        sentence_start = text.offsets[edges["sentence"]][source_positions.value_to_row]
        return source_positions.with_values(text.values[sentence_start + source_positions.values])

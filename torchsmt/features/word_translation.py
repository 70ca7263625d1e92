"""A feature over the relative frequencies of word translations in the links of training."""

import math

import torch
from torch import Tensor

from torchsmt.features.contract import Edges, LocalFeature
from torchsmt.features.deletion import OFTEN_DELETED
from torchsmt.ops.groups import marked
from torchsmt.ops.hashing import KeyIndex, pair_key
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_sum
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import UNKNOWN

WORD_TRANSLATIONS = "word-translations"  # the part's name
LEAST_PROBABILITY = 1e-4

_LIKELY = 0.05  # the probability from which on a word counts as a translation
_NULL = UNKNOWN  # what an unlinked word translates


class WordTranslation(LocalFeature):
    """Scores each word of an edge by the word on the other side that explains it best, or by none.

    It needs no links. It reads the ids `source_words`, and `rule_words`, the source words that the
    edge's own may come of.
    """

    meaning = "translation probabilities of the word forms and function words"
    outputs = {"source_given_target": 0.04, "target_given_source": 0.04}
    scores: Tensor  # [slot, 2]

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.pairs = KeyIndex(bundle["pairs"])
        self.register_buffer("scores", bundle["scores"])

    def forward(self, edges: Edges) -> Tensor:
        backward = self._explained(edges["source_words"], edges.target, 0)
        forward = self._explained(edges.target, edges["rule_words"], 1)
        return torch.stack([backward, forward], dim=1)

    def lost(self, source: Ragged, target: Ragged) -> Tensor:
        """Returns whether each source word usually has a translation, yet none in its row."""
        words = source.values
        offered = target.select(source.value_to_row)
        pair_to_word = offered.value_to_row
        is_likely = self._score(offered.values, words[pair_to_word], 1) > math.log(_LIKELY)
        by_nothing = self._score(torch.full_like(words, _NULL), words, 1)
        is_needed = (by_nothing < math.log(OFTEN_DELETED)) & (words != UNKNOWN)
        return is_needed & ~marked(pair_to_word[is_likely], len(words))

    def _explained(self, words: Ragged, others: Ragged, side: int) -> Tensor:
        """Returns each row's sum of the log probabilities of its words, which are of this side."""
        given = others.select(words.value_to_row)
        pair_to_word = given.value_to_row
        by_none = self._score(words.values, torch.full_like(words.values, _NULL), side)
        by_word = self._score(words.values[pair_to_word], given.values, side)
        best = by_none.scatter_reduce(0, pair_to_word, by_word, "amax")
        best = best * (words.values != UNKNOWN)  # which would be looked up as the null word
        return segment_sum(best, words.value_to_row, len(words))

    def _score(self, word: Tensor, given: Tensor, side: int) -> Tensor:
        slot = self.pairs(pair_key(given, word) if side else pair_key(word, given))
        return torch.where(slot >= 0, self.scores[slot, side].float(), math.log(LEAST_PROBABILITY))

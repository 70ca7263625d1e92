"""Word translation scores of whole hypotheses, on which all systems can be compared."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.align.model1 import NULL, TranslationTable
from torchsmt.features.contract import GlobalFeature
from torchsmt.ops.devices import precise
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import Ragged, expand_ranges, offsets_of
from torchsmt.ops.segments import segment_sum
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.draft import Origin
from torchsmt.text.vocabulary import Vocabulary

_FLOOR = 1e-4  # of a word's probability, so that unknown words cost all hypotheses much the same


class _WordPairs(NamedTuple):
    """Each distinct word of a sentence's hypotheses, paired with every word of its source.

    A *type* is such a distinct word, and a *token* is one of its occurrences. The hypotheses "x y"
    and "y z" of the source "a b" have `token_to_type` [0, 1, 1, 2], and six pairs:
    (x, a), (x, b), (y, a), (y, b), (z, a), (z, b).
    """

    token_to_type: Tensor
    type_to_sentence: Tensor
    type_to_word: Tensor
    pair_to_type: Tensor
    pair_to_source_token: Tensor


class Adequacy(GlobalFeature):
    """IBM Model 1 both ways (Och and others 2004), and the number of copied words."""

    meaning = "word translation probabilities both ways, and copied words"
    outputs = {"source_given_target": 0.1, "target_given_source": 0.05, "copies": 0.0}

    def __init__(self, tables: Bundle, source: Vocabulary, target: Vocabulary) -> None:
        super().__init__()
        self.gives_target = TranslationTable.from_bundle(tables.part("forward"))
        self.gives_source = TranslationTable.from_bundle(tables.part("backward"))
        self.source = source
        self.target = target

    def forward(self, nbest: NBest, sentences: Sequence[Sentence]) -> Tensor:
        target = nbest.words_in(self.target)
        sentence = nbest.hypotheses.sentence
        source = self.source.encode((s.tokens for s in sentences), sentence.device)
        token_to_hypothesis = target.value_to_row
        hypothesis_count = len(target)

        # Each distinct word of a sentence's hypotheses is looked up once against its source.
        pairs = _word_pairs(source, target, sentence, token_to_hypothesis)
        target_scores = self._target_scores(source, pairs)  # [target token]
        sources = source.select(sentence)  # [hypothesis][source word]
        source_scores = self._source_scores(source, sources, target, token_to_hypothesis, pairs)
        is_copied = precise(nbest.hypotheses.origins.values == Origin.COPIED)

        source_given_target = segment_sum(source_scores, sources.value_to_row, hypothesis_count)
        target_given_source = segment_sum(target_scores, token_to_hypothesis, hypothesis_count)
        copies = segment_sum(is_copied, token_to_hypothesis, hypothesis_count)
        return torch.stack([source_given_target, target_given_source, copies], dim=1).float()

    def _target_scores(self, source: Ragged, pairs: _WordPairs) -> Tensor:
        """Returns the log probability of each target token given its source sentence."""
        word = pairs.type_to_word
        source_word = source.values[pairs.pair_to_source_token]
        probability = self.gives_target(source_word, word[pairs.pair_to_type])  # [pair]
        total = segment_sum(probability, pairs.pair_to_type, len(word))  # [type]
        total = total + self.gives_target(torch.full_like(word, NULL), word)
        type_scores = _log_mean(total, source.lengths[pairs.type_to_sentence])
        return type_scores[pairs.token_to_type]

    def _source_scores(
        self,
        source: Ragged,
        sources: Ragged,
        target: Ragged,
        token_to_hypothesis: Tensor,
        pairs: _WordPairs,
    ) -> Tensor:
        """Returns the log probability of each word of `sources` given its hypothesis.

        `source` has a row for each sentence, and `sources` repeats it for each hypothesis.
        """
        target_word = pairs.type_to_word[pairs.pair_to_type]
        source_word = source.values[pairs.pair_to_source_token]
        probability = self.gives_source(target_word, source_word)  # [pair]

        # Each target token adds the pairs of its type to the source words of its hypothesis.
        type_to_first_pair = offsets_of(source.lengths[pairs.type_to_sentence])
        token, pair = expand_ranges(
            type_to_first_pair[pairs.token_to_type], sources.lengths[token_to_hypothesis]
        )
        source_position = pair - type_to_first_pair[pairs.token_to_type[token]]
        source_token = sources.offsets[token_to_hypothesis[token]] + source_position
        total = segment_sum(probability[pair], source_token, len(sources.values))
        total = total + self.gives_source(torch.full_like(sources.values, NULL), sources.values)
        return _log_mean(total, target.lengths[sources.value_to_row])


def _word_pairs(
    source: Ragged, target: Ragged, hypothesis_to_sentence: Tensor, token_to_hypothesis: Tensor
) -> _WordPairs:
    """Returns the pairs of words whose translation probabilities the hypotheses need."""
    token_to_sentence = hypothesis_to_sentence[token_to_hypothesis]
    type_to_token, token_to_type = distinct_rows([token_to_sentence, target.values])
    type_to_sentence = hypothesis_to_sentence[token_to_hypothesis[type_to_token]]
    pair_to_type, pair_to_source_token = expand_ranges(
        source.offsets[type_to_sentence], source.lengths[type_to_sentence]
    )
    return _WordPairs(
        token_to_type=token_to_type,
        type_to_sentence=type_to_sentence,
        type_to_word=target.values[type_to_token],
        pair_to_type=pair_to_type,
        pair_to_source_token=pair_to_source_token,
    )


def _log_mean(total: Tensor, length: Tensor) -> Tensor:
    """Returns the log of a mean probability, from its total over `length` words and the null."""
    mean = total / (length + 1)
    return precise(mean + _FLOOR).log()

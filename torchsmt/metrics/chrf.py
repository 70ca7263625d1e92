"""chrF (Popović 2015) and chrF++ (Popović 2017), as sacreBLEU computes them."""

import string
from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsmt.metrics.contract import Metric, Tokens
from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.hashing import SCRAMBLE
from torchsmt.ops.ragged import Ragged
from torchsmt.search.nbest import NBest
from torchsmt.text.scripts import untied
from torchsmt.text.vocabulary import RESERVED, Vocabulary

_CHARACTER_ORDER = 6
_BETA = 2  # recall counts so many times as much as precision
_SIGNS = frozenset(string.punctuation)


class Chrf(Metric):
    """For each order, the statistics are the n-grams of the hypothesis, those of its best
    reference, and the matches. Spaces do not count."""

    name = "chrf"
    word_order = 0

    def __init__(self, references: Sequence[Sequence[Tokens]]) -> None:
        super().__init__(references)
        self._vocabulary = Vocabulary.of(*references)
        self._references = list(map(self._vocabulary.encode, references))
        spellings = _spellings(self._vocabulary)
        self._reference_characters = [spellings.join(words) for words in self._references]

    @staticmethod
    def tokens_of(line: str) -> list[str]:
        """The words that sacreBLEU's chrF++ counts: one sign comes off the end or the start."""
        tokens: list[str] = []
        for word in line.split():
            if len(word) > 1 and word[-1] in _SIGNS:
                tokens += word[:-1], word[-1]
            elif len(word) > 1 and word[0] in _SIGNS:
                tokens += word[0], word[1:]
            else:
                tokens.append(word)
        return tokens

    def count(self, hypothesis: Tokens, references: Sequence[Tokens]) -> list[float]:
        return type(self)([[tokens] for tokens in references]).of_tokens([hypothesis])[0].tolist()

    def count_all(self, outputs: Sequence[Tokens], sentences: Iterable[int]) -> Tensor:
        vocabulary = Vocabulary.of(outputs)
        sentence = torch.tensor(list(sentences), dtype=torch.int64)
        return self._statistics(vocabulary.encode(outputs), vocabulary, sentence)

    def statistics(self, nbest: NBest) -> Tensor:
        sentence = nbest.hypotheses.sentence
        words = nbest.hypotheses.words.to("cpu")
        return self._statistics(words, nbest.vocabulary, sentence.cpu()).to(sentence.device)

    def _statistics(self, words: Ragged, vocabulary: Vocabulary, sentence: Tensor) -> Tensor:
        characters = _spellings(vocabulary).join(words)
        words = words.with_values(vocabulary.ids_in(self._vocabulary)[words.values])
        by_reference = []
        for reference, spelled in zip(self._references, self._reference_characters, strict=True):
            counts = [_ngram_counts(characters, spelled, sentence, _CHARACTER_ORDER)]
            if self.word_order:
                counts.append(_ngram_counts(words, reference, sentence, self.word_order))
            by_reference.append(torch.cat(counts, dim=1))
        statistics = torch.stack(by_reference)  # [reference, hypothesis, statistic]
        is_empty = statistics[:, :, 1] == 0
        best = self.score(statistics).masked_fill(is_empty, -1).argmax(0)
        return statistics[best, torch.arange(len(sentence))]

    @staticmethod
    def score(statistics: Tensor) -> Tensor:
        statistics = statistics if statistics.is_floating_point() else statistics.float()
        written, wanted, matches = statistics.unflatten(-1, (-1, 3)).unbind(-1)  # [..., order]
        occurs = (written > 0) & (wanted > 0)
        orders = occurs.sum(-1).clamp(min=1)
        precision = (occurs * matches / written.clamp(min=1e-9)).sum(-1) / orders
        recall = (occurs * matches / wanted.clamp(min=1e-9)).sum(-1) / orders
        weight = _BETA**2
        mean: Tensor = precision * recall / (weight * precision + recall).clamp(min=1e-9)
        return 100 * (1 + weight) * mean


class ChrfPlusPlus(Chrf):
    """It also counts single words and pairs of them."""

    name = "chrf++"
    word_order = 2


def _spellings(vocabulary: Vocabulary) -> Ragged:
    """The code points of each word."""
    words = ("".join(untied(word).split()) for word in vocabulary)
    return Ragged.from_lists([*([] for _ in RESERVED), *(list(map(ord, word)) for word in words)])


def _ngram_counts(texts: Ragged, references: Ragged, sentence: Tensor, order: int) -> Tensor:
    arrays = texts.values, texts.offsets, references.values, references.offsets
    counts: Tensor = call(_match_ngrams, *arrays, sentence, order)
    return counts


@kernel
def _slot_of(keys: Array, key: int) -> int:
    """Where a key is in a hash table, or the free slot for it. Zero marks a free slot."""
    slot = (key >> 32) & (len(keys) - 1)
    while keys[slot] != 0 and keys[slot] != key:
        slot = (slot + 1) & (len(keys) - 1)
    return slot


@kernel
def _match_ngrams(
    symbols: Array,
    offsets: Array,
    reference_symbols: Array,
    reference_offsets: Array,
    sentence: Array,
    order: int,
) -> Array:
    """[text, 3 * order]. A reference's n-grams are hashed once for all its texts."""
    statistics = np.zeros((len(sentence), 3 * order), np.int64)
    keys = np.zeros(1, np.int64)
    allowed = np.zeros(1, np.int32)
    for row in range(len(sentence)):
        first = reference_offsets[sentence[row]]
        reference = reference_symbols[first : reference_offsets[sentence[row] + 1]]
        if row == 0 or sentence[row] != sentence[row - 1]:
            size = 4
            while size < 2 * order * len(reference):
                size *= 2
            keys = np.zeros(size, np.int64)
            allowed = np.zeros(size, np.int32)
            for start in range(len(reference)):
                key = SCRAMBLE
                for symbol in reference[start : start + order]:
                    key = ((key >> 29) ^ (key + symbol)) * SCRAMBLE
                    slot = _slot_of(keys, key)
                    keys[slot] = key
                    allowed[slot] += 1
        text = symbols[offsets[row] : offsets[row + 1]]
        unused = allowed.copy()
        for start in range(len(text)):
            key = SCRAMBLE
            for n, symbol in enumerate(text[start : start + order]):
                key = ((key >> 29) ^ (key + symbol)) * SCRAMBLE
                slot = _slot_of(keys, key)
                if keys[slot] == 0:
                    break  # and no longer n-gram can match
                statistics[row, 3 * n + 2] += unused[slot] > 0
                unused[slot] -= 1
        for n in range(min(order, len(reference))):
            statistics[row, 3 * n] = max(len(text) - n, 0)
            statistics[row, 3 * n + 1] = len(reference) - n
    return statistics

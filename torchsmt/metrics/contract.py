"""The Metric contract: statistics of each sentence, and a score of their sum."""

from abc import ABC, abstractmethod
from collections.abc import Iterable, Sequence
from typing import ClassVar

import torch
from torch import Tensor

from torchsmt.errors import InputError
from torchsmt.ops.devices import precise
from torchsmt.search.nbest import NBest

Tokens = Sequence[str]


class Metric(ABC):
    """`references[r][s]` are the tokens of reference r for sentence s. Empty ones do not count."""

    name: ClassVar[str]

    def __init__(self, references: Sequence[Sequence[Tokens]]) -> None:
        self._by_sentence = [
            [tokens for tokens in group if tokens] for group in zip(*references, strict=True)
        ]

    @abstractmethod
    def count(self, hypothesis: Tokens, references: Sequence[Tokens]) -> Sequence[float]:
        """The statistics of one sentence. Those of a corpus are the sum over its sentences."""

    @abstractmethod
    def score(self, statistics: Tensor) -> Tensor:
        """[...]: the score of [..., statistic] sums. Higher is better."""

    def statistics(self, nbest: NBest) -> Tensor:
        """[hypothesis, statistic]"""
        sentence = nbest.hypotheses.sentence
        outputs = nbest.vocabulary.decode(nbest.hypotheses.words)
        return precise(self.count_all(outputs, sentence.tolist()), sentence.device)

    def of_tokens(self, output: Sequence[Tokens]) -> Tensor:
        """[sentence, statistic], for one hypothesis a sentence."""
        return self.count_all(output, range(len(output)))

    def count_all(self, outputs: Sequence[Tokens], sentences: Iterable[int]) -> Tensor:
        """[output, statistic], where each output translates the sentence of that number."""
        rows = [
            self.count(tokens, self._by_sentence[sentence])
            for tokens, sentence in zip(outputs, sentences, strict=True)
        ]
        try:
            statistics = torch.tensor(rows, dtype=torch.float64)
        except (TypeError, ValueError):
            statistics = torch.zeros(())
        if statistics.dim() != 2 or not bool(statistics.isfinite().all()):
            wanted = "a list of finite numbers, as long for every sentence"
            raise InputError(f"The count method of the metric {self.name} must return {wanted}.")
        return statistics

"""The NIST metric (Doddington 2002), as sentence statistics and a score of their sum."""

import math
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmt.metrics.contract import Metric, Tokens

ORDER = 5
_BETA = math.log(0.5) / math.log(1.5) ** 2  # halves the score at two thirds of the reference length


def _ngrams(tokens: Tokens) -> Counter[tuple[str, ...]]:
    return Counter(
        tuple(tokens[i : i + n]) for n in range(1, ORDER + 1) for i in range(len(tokens) - n + 1)
    )


class Nist(Metric):
    """An n-gram weighs by how surprising its last word is in the references."""

    name = "nist"

    def __init__(self, references: Sequence[Sequence[Tokens]]) -> None:
        super().__init__(references)
        self._reference_count = len(references)
        self._counts: Counter[tuple[str, ...]] = Counter()
        for reference in references:
            for tokens in reference:
                self._counts.update(_ngrams(tokens))
                self._counts[()] += len(tokens)

    def count(self, hypothesis: Tokens, references: Sequence[Tokens]) -> list[float]:
        """Matched information and n-grams of each order, and the mean reference length."""
        allowed: Counter[tuple[str, ...]] = Counter()
        for reference in references:
            allowed |= _ngrams(reference)
        information = [0.0] * ORDER
        for ngram, matches in (_ngrams(hypothesis) & allowed).items():
            bits = math.log2(self._counts[ngram[:-1]] / self._counts[ngram])
            information[len(ngram) - 1] += matches * bits
        totals = [max(len(hypothesis) - n, 0) for n in range(ORDER)]
        return [*information, *totals, sum(map(len, references)) / self._reference_count]

    @staticmethod
    def score(statistics: Tensor) -> Tensor:
        information, totals, length = statistics.split([ORDER, ORDER, 1], dim=-1)
        ratio = (totals[..., 0] / length[..., 0].clamp(min=1e-9)).clamp(max=1)
        brevity = torch.exp(_BETA * ratio.log() ** 2)
        return torch.sum(information / totals.clamp(min=1), dim=-1) * brevity

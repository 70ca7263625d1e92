"""The NIST metric (Doddington 2002), as sentence statistics and a score of their sum."""

import math
from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

ORDER = 5
_BETA = math.log(0.5) / math.log(1.5) ** 2  # halves the score at two thirds of the reference length


def _ngrams(tokens: Sequence[str]) -> Counter[tuple[str, ...]]:
    return Counter(
        tuple(tokens[i : i + n]) for n in range(1, ORDER + 1) for i in range(len(tokens) - n + 1)
    )


class Nist:
    """`references[r][s]` are the tokens of reference r for sentence s. They also give the
    weights."""

    def __init__(self, references: Sequence[Sequence[Sequence[str]]]) -> None:
        self.references = list(zip(*references, strict=True))
        self.counts: Counter[tuple[str, ...]] = Counter()
        for tokens in (tokens for group in self.references for tokens in group):
            self.counts.update(_ngrams(tokens))
            self.counts[()] += len(tokens)

    def of_tokens(self, output: Sequence[Sequence[str]]) -> Tensor:
        """[sentence, 11]: matched information and n-grams of each order, and the mean reference
        length."""
        rows = []
        for tokens, group in zip(output, self.references, strict=True):
            allowed: Counter[tuple[str, ...]] = Counter()
            for reference in group:
                allowed |= _ngrams(reference)
            information = [0.0] * ORDER
            for ngram, count in (_ngrams(tokens) & allowed).items():
                information[len(ngram) - 1] += count * math.log2(
                    self.counts[ngram[:-1]] / self.counts[ngram]
                )
            totals = [max(len(tokens) - n, 0) for n in range(ORDER)]
            rows.append([*information, *totals, sum(map(len, group)) / len(group)])
        return torch.tensor(rows, dtype=torch.float64).view(-1, 2 * ORDER + 1)

    @staticmethod
    def score(statistics: Tensor) -> Tensor:
        information, totals, length = statistics.split([ORDER, ORDER, 1], dim=-1)
        ratio = (totals[..., 0] / length[..., 0].clamp(min=1e-9)).clamp(max=1)
        return torch.sum(information / totals.clamp(min=1), dim=-1) * torch.exp(
            _BETA * ratio.log() ** 2
        )

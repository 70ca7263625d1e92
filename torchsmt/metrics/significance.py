"""Whether two systems' corpus scores differ by more than chance.

Statistics are [run, sentence, statistic], and a system's score is the mean over its runs, such as
tuning seeds. Both tests resample sentences, the same ones in every run, and give two-sided
p-values.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor

Score = Callable[[Tensor], Tensor]

_BLOCK = 500  # trials at once


def _difference(first: Tensor, second: Tensor, score: Score) -> Tensor:
    return score(first).mean(0) - score(second).mean(0)


def _p_value(draws: Tensor, observed: Tensor) -> float:
    return (int((draws.abs() >= observed.abs() - 1e-5).sum()) + 1) / (len(draws) + 1)


def _blocks(trials: int) -> list[int]:
    return [min(_BLOCK, trials - done) for done in range(0, trials, _BLOCK)]


def _resampled(statistics: Tensor, score: Score, trials: int, seed: int) -> Tensor:
    """[trial]: the score on sentences drawn with replacement, which the seed alone decides."""
    random = torch.Generator().manual_seed(seed % 2**63)
    count = statistics.shape[1]
    statistics = statistics.double()
    draws = []
    for size in _blocks(trials):
        picks = torch.randint(count, (size, count), generator=random)
        ones = statistics.new_ones((size, count))
        draws.append(score(torch.zeros_like(ones).scatter_add(1, picks, ones) @ statistics).mean(0))
    return torch.cat(draws)


def confidence_interval(statistics: Tensor, score: Score, trials: int = 2000) -> list[float]:
    """The bounds of the middle 95% of the bootstrap's scores."""
    draws = _resampled(statistics, score, trials, seed=1)
    return draws.quantile(draws.new_tensor([0.025, 0.975])).tolist()


def paired_bootstrap(
    first: Tensor, second: Tensor, score: Score, trials: int = 10_000, seed: int = 1
) -> float:
    """Koehn (2004), with the differences shifted to a mean of zero."""
    draws = _resampled(first, score, trials, seed) - _resampled(second, score, trials, seed)
    observed = _difference(first.double().sum(1), second.double().sum(1), score)
    return _p_value(draws - draws.mean(), observed)


def approximate_randomization(
    first: Tensor, second: Tensor, score: Score, trials: int = 10_000, seed: int = 1
) -> float:
    """Noreen (1989): each sentence's outputs change sides at the toss of a coin."""
    random = torch.Generator().manual_seed(seed % 2**63)
    draws = []
    first = first.double()
    second = second.double()
    totals = first.sum(1, keepdim=True), second.sum(1, keepdim=True)
    for size in _blocks(trials):
        swapped = torch.randint(2, (size, first.shape[1]), generator=random).double() @ (
            second - first
        )
        draws.append(_difference(totals[0] + swapped, totals[1] - swapped, score))
    return _p_value(torch.cat(draws), _difference(*totals, score))


def per_comparison_level(comparisons: int, level: float = 0.05) -> float:
    """The level for each test that keeps the chance of any false alarm at `level` (Cohen 1995)."""
    return 1 - math.pow(1 - level, 1 / comparisons)

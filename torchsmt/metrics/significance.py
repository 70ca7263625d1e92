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

_TRIALS_AT_ONCE = 500


def _score_difference(first_totals: Tensor, second_totals: Tensor, score: Score) -> Tensor:
    """Return the first system's score less the second's, from [run, ..., statistic] sums."""
    return score(first_totals).mean(0) - score(second_totals).mean(0)


def _p_value(differences: Tensor, observed: Tensor) -> float:
    """Return the share of trials at least as extreme as the observation, which counts as one."""
    is_as_extreme = differences.abs() >= observed.abs() - 1e-5
    return (int(is_as_extreme.sum()) + 1) / (len(differences) + 1)


def _block_sizes(trials: int) -> list[int]:
    return [min(_TRIALS_AT_ONCE, trials - done) for done in range(0, trials, _TRIALS_AT_ONCE)]


def _bootstrap_scores(statistics: Tensor, score: Score, trials: int, seed: int) -> Tensor:
    """Return each trial's score on sentences drawn with replacement.

    The seed alone decides which sentences are drawn.
    """
    random = torch.Generator().manual_seed(seed % 2**63)
    sentences = statistics.shape[1]
    statistics = statistics.double()
    scores = []
    for size in _block_sizes(trials):
        drawn = torch.randint(sentences, (size, sentences), generator=random)
        ones = statistics.new_ones((size, sentences))
        times_drawn = torch.zeros_like(ones).scatter_add(1, drawn, ones)  # [trial, sentence]
        totals = times_drawn @ statistics  # [run, trial, statistic]
        scores.append(score(totals).mean(0))
    return torch.cat(scores)


def confidence_interval(statistics: Tensor, score: Score, trials: int = 2000) -> list[float]:
    """Return the bounds of the middle 95% of the bootstrap's scores."""
    scores = _bootstrap_scores(statistics, score, trials, seed=1)
    return scores.quantile(scores.new_tensor([0.025, 0.975])).tolist()


def paired_bootstrap(
    first: Tensor, second: Tensor, score: Score, trials: int = 10_000, seed: int = 1
) -> float:
    """Return the p-value of Koehn's (2004) test, with the differences shifted to a mean of zero."""
    first_scores = _bootstrap_scores(first, score, trials, seed)
    second_scores = _bootstrap_scores(second, score, trials, seed)
    differences = first_scores - second_scores  # [trial]
    observed = _score_difference(first.double().sum(1), second.double().sum(1), score)
    return _p_value(differences - differences.mean(), observed)


def approximate_randomization(
    first: Tensor, second: Tensor, score: Score, trials: int = 10_000, seed: int = 1
) -> float:
    """Return the p-value of Noreen's (1989) test.

    In a trial, each sentence's outputs change sides at the toss of a coin.
    """
    random = torch.Generator().manual_seed(seed % 2**63)
    sentences = first.shape[1]
    first = first.double()
    second = second.double()
    first_totals = first.sum(1, keepdim=True)  # [run, 1, statistic]
    second_totals = second.sum(1, keepdim=True)
    differences = []
    for size in _block_sizes(trials):
        is_swapped = torch.randint(2, (size, sentences), generator=random).double()
        change = is_swapped @ (second - first)  # [run, trial, statistic]
        differences.append(_score_difference(first_totals + change, second_totals - change, score))
    observed = _score_difference(first_totals, second_totals, score)
    return _p_value(torch.cat(differences), observed)


def per_comparison_level(comparisons: int, level: float = 0.05) -> float:
    """Return the level for each test that keeps the chance of any false alarm at `level`.

    The formula is Cohen's (1995).
    """
    return 1 - math.pow(1 - level, 1 / comparisons)

"""N-best lists as the gradient tuners see them, and the losses that they minimise."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.ops.devices import precise
from torchsmt.ops.ragged import Ragged, positions
from torchsmt.ops.segments import segment_logsumexp, segment_top_k
from torchsmt.tune.contract import Problem

_PAIRS_DRAWN = 1000  # for each sentence, in PRO
_PAIRS_KEPT = 50


@dataclass(frozen=True)
class GainLists:
    """The hypotheses of all sentences in a row, with what each would gain under the metric.

    A `gain` is the score of a hypothesis within a few average sentences of the current output
    (Chiang and others 2008), less that of the current best, and scaled to stand for a corpus.
    """

    sentence: Tensor  # [hypothesis]; sorted, from 0 without gaps
    gain: Tensor  # [hypothesis]

    @staticmethod
    def of(problem: Problem, background: int = 10) -> "GainLists":
        """Return the pool's lists, each hypothesis scored among `background` average sentences."""
        pool = problem.pool
        best_rows = pool.best_rows(problem.weights)  # [sentence]
        background_statistics = background * precise(pool.statistics[best_rows]).mean(0)
        scores = problem.score(background_statistics + pool.statistics)  # [hypothesis]
        current_scores = scores[best_rows][pool.sentence]
        gain = (background + 1) * (scores - current_scores)
        return GainLists(pool.sentence, gain.float())

    @property
    def count(self) -> int:
        """The number of sentences."""
        return int(self.sentence[-1]) + 1

    def select(self, rows: Tensor) -> "GainLists":
        """Return these hypotheses, with their sentences numbered from 0 again."""
        _, sentence = self.sentence[rows].unique_consecutive(return_inverse=True)
        return GainLists(sentence, self.gain[rows])

    def log_posteriors(self, scores: Tensor) -> Tensor:
        """Return the log softmax of the scores within each list, as [hypothesis]."""
        log_totals = segment_logsumexp(scores, self.sentence, self.count)
        return scores - log_totals.index_select(0, self.sentence)

    def best(self, scores: Tensor) -> Tensor:
        """Return the row of each sentence's highest score."""
        return segment_top_k(scores.detach(), self.sentence, self.count, 1)


Loss = Callable[[Tensor], Tensor]  # of the hypotheses' scores: a mean over the sentences
Criterion = Callable[[GainLists, torch.Generator], Loss]


def expected_loss(lists: GainLists, random: torch.Generator) -> Loss:
    """Return the risk, to first order around the current output."""

    def loss(scores: Tensor) -> Tensor:
        posteriors = lists.log_posteriors(scores).exp()
        expected_gain = posteriors @ lists.gain
        return -expected_gain / lists.count

    return loss


def sample_pairs(lists: GainLists, random: torch.Generator) -> tuple[Tensor, Tensor]:
    """Return the rows of the better and of the worse hypothesis of each pair in a sample.

    As in Hopkins and May (2011), many pairs are drawn from each list, and those whose gains
    differ most are kept.
    """
    by_sentence = Ragged.from_rows(lists.sentence, lists.sentence, lists.count)
    sentences = len(by_sentence)
    draws = torch.randint(1 << 40, (2, sentences, _PAIRS_DRAWN), generator=random, device="cpu")
    ranks = draws.to(lists.gain.device) % by_sentence.lengths[:, None]  # [2, sentence, pair]
    rows = by_sentence.offsets[:-1, None] + ranks
    left, right = rows.flatten(1)  # [pair]

    difference = lists.gain[left] - lists.gain[right]
    distance = difference.abs().masked_fill(difference == 0, -math.inf)  # a tie is never kept
    pair_to_sentence = positions(difference) // _PAIRS_DRAWN
    kept = segment_top_k(distance, pair_to_sentence, sentences, _PAIRS_KEPT)

    left = left[kept]
    right = right[kept]
    left_is_better = difference[kept] > 0
    better = torch.where(left_is_better, left, right)
    worse = torch.where(left_is_better, right, left)
    return better, worse


def ranking_loss(lists: GainLists, random: torch.Generator) -> Loss:
    """Return PRO's logistic loss on a sample of pairs."""
    better, worse = sample_pairs(lists, random)

    def loss(scores: Tensor) -> Tensor:
        pair_losses = torch.nn.functional.softplus(scores[worse] - scores[better])
        return pair_losses.sum() / max(len(better), 1)

    return loss


def hope_and_fear(lists: GainLists, scores: Tensor) -> tuple[Tensor, Tensor]:
    """Return each sentence's row of highest score plus gain, and of highest score less gain."""
    hope = lists.best(scores + lists.gain)
    fear = lists.best(scores - lists.gain)
    return hope, fear


def mean_hinge(lists: GainLists, scores: Tensor, hope: Tensor, fear: Tensor) -> Tensor:
    """Return how far, on average, the hope's lead in score falls short of its lead in gain."""
    shortfall = scores[fear] - scores[hope] + lists.gain[hope] - lists.gain[fear]  # [sentence]
    return shortfall.mean()


def hinge_loss(lists: GainLists, random: torch.Generator) -> Loss:
    """Return MIRA's loss.

    The hope must outscore the fear by as much as it is better (Chiang 2012).
    """

    def loss(scores: Tensor) -> Tensor:
        hope, fear = hope_and_fear(lists, scores)
        return mean_hinge(lists, scores, hope, fear)

    return loss

"""N-best lists as the gradient tuners see them, and the losses that they minimise."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged, positions
from torchsmt.ops.segments import segment_logsumexp, segment_top_k
from torchsmt.tune.contract import Problem

_DRAWN, _KEPT = 1000, 50  # pairs of a sentence, in PRO


@dataclass(frozen=True)
class Lists:
    """A `gain` is the score of a hypothesis within a few average sentences of the current output
    (Chiang and others 2008), less that of the current best, and scaled to stand for a corpus."""

    sentence: Tensor  # sorted, from 0 without gaps
    gain: Tensor

    @staticmethod
    def of(problem: Problem, background: int = 10) -> "Lists":
        pool = problem.pool
        best = pool.best_rows(problem.weights)
        around = background * pool.statistics[best].double().mean(0)
        scores = problem.score(around + pool.statistics)
        return Lists(
            pool.sentence, ((background + 1) * (scores - scores[best][pool.sentence])).float()
        )

    @property
    def count(self) -> int:
        return int(self.sentence[-1]) + 1

    def select(self, rows: Tensor) -> "Lists":
        sentence = self.sentence[rows].unique_consecutive(return_inverse=True)[1]
        return Lists(sentence, self.gain[rows])

    def log_posteriors(self, scores: Tensor) -> Tensor:
        totals = segment_logsumexp(scores, self.sentence, self.count)
        return scores - totals.index_select(0, self.sentence)

    def best(self, scores: Tensor) -> Tensor:
        return segment_top_k(scores.detach(), self.sentence, self.count, 1)


Loss = Callable[[Tensor], Tensor]  # of the hypotheses' scores: a mean over the sentences
Criterion = Callable[[Lists, torch.Generator], Loss]


def expected_loss(lists: Lists, random: torch.Generator) -> Loss:
    """The risk, to first order around the current output."""
    return lambda scores: -(lists.log_posteriors(scores).exp() @ lists.gain) / lists.count


def sample_pairs(lists: Lists, random: torch.Generator) -> tuple[Tensor, Tensor]:
    """Hopkins and May's (2011) sample: (better, worse), for the pairs that differ most."""
    rows = Ragged.from_rows(lists.sentence, lists.sentence, lists.count)
    draws = torch.randint(1 << 40, (2, len(rows), _DRAWN), generator=random, device="cpu")
    first, second = (
        rows.offsets[:-1, None] + draws.to(lists.gain.device) % rows.lengths[:, None]
    ).flatten(1)
    lead = lists.gain[first] - lists.gain[second]
    merit = lead.abs().masked_fill(lead == 0, -math.inf)
    kept = segment_top_k(merit, positions(lead) // _DRAWN, len(rows), _KEPT)
    first = first[kept]
    second = second[kept]
    in_order = lead[kept] > 0
    return torch.where(in_order, first, second), torch.where(in_order, second, first)


def ranking_loss(lists: Lists, random: torch.Generator) -> Loss:
    better, worse = sample_pairs(lists, random)
    softplus = torch.nn.functional.softplus
    return lambda scores: softplus(scores[worse] - scores[better]).sum() / max(len(better), 1)


def hope_and_fear(lists: Lists, scores: Tensor) -> tuple[Tensor, Tensor]:
    return lists.best(scores + lists.gain), lists.best(scores - lists.gain)


def hinge_loss(lists: Lists, random: torch.Generator) -> Loss:
    """The hope must outscore the fear by as much as it is better (Chiang 2012)."""

    def loss(scores: Tensor) -> Tensor:
        hope, fear = hope_and_fear(lists, scores)
        return (scores[fear] - scores[hope] + lists.gain[hope] - lists.gain[fear]).mean()

    return loss

"""The Tuner contract, and the pool of hypotheses that a tuner works on."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import torch
from torch import Tensor

from torchsmt.ops.hashing import best_of_equals
from torchsmt.ops.ragged import positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_top_k
from torchsmt.search.nbest import NBest
from torchsmt.settings import bounded


@dataclass(frozen=True)
class TuneSettings:
    tuner: str = "mert"  # or "none", which keeps the initial weights
    rounds: int = bounded(8, 1)  # of decoding and optimising, at most
    nbest: int = bounded(100, 2)
    restarts: int = bounded(4, 0)  # random starting points, besides the current weights
    directions: int = bounded(4, 0)  # random directions in each sweep, besides the axes
    anchor: float = bounded(0.0, 0)  # the price of leaving the initial weights, in metric points

    def anchored(self, anchor: float) -> "TuneSettings":
        """With this anchor and no restarts, unless it is 0."""
        return replace(self, anchor=anchor, restarts=0) if anchor else self


class Metric(Protocol):
    def statistics(self, nbest: NBest) -> Tensor:
        """[hypothesis, statistic]; a corpus's statistics are the sum of its sentences'."""

    def score(self, statistics: Tensor) -> Tensor:
        """The score, higher being better, of [..., statistic] sums."""


@dataclass(frozen=True)
class Pool(Records):
    """The hypotheses of all rounds so far, sorted by sentence. Every sentence has some."""

    sentence: Tensor
    features: Tensor
    statistics: Tensor

    @property
    def sentences(self) -> int:
        return int(self.sentence[-1]) + 1

    def merged(self, other: "Pool") -> "Pool":
        """Both, with only one of any hypotheses that a tuner could not tell apart."""
        both = Pool.cat([self, other])
        features = (both.features * 1024).round().long()
        keys = [both.sentence, *both.statistics.unbind(1), *features.unbind(1)]
        first = best_of_equals(keys, torch.zeros_like(both.features[:, 0]))
        distinct = where(first == positions(first))
        return both.select(distinct[both.sentence[distinct].argsort(stable=True)])

    def best_statistics(self, weights: Tensor) -> Tensor:
        """The summed statistics of the hypotheses that `weights` prefers."""
        best = segment_top_k(self.features @ weights, self.sentence, self.sentences, 1)
        return self.statistics[best].sum(0)


@dataclass(frozen=True)
class Problem:
    """What one round of tuning starts from."""

    pool: Pool
    score: Callable[[Tensor], Tensor]  # the metric's
    weights: Tensor
    tunable: Tensor  # [feature]; the other weights must stay
    initial: Tensor  # the weights before the first round


class Tuner(Protocol):
    def __call__(self, problem: Problem, settings: TuneSettings, random: torch.Generator) -> Tensor:
        """Better weights."""


def normalized(weights: Tensor, tunable: Tensor) -> Tensor:
    """With the absolute tunable weights summing to one."""
    size = (weights.abs() * tunable).sum().clamp(min=1e-12)
    return torch.where(tunable, weights / size, weights)

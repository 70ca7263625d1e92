"""The Tuner contract, and the pool of hypotheses that a tuner works on."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsmt.ops.hashing import recombine
from torchsmt.ops.ragged import positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_top_k
from torchsmt.search.forest import Forest
from torchsmt.tune.settings import TuneSettings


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
        both = Pool.cat([self, other])
        return both.select(both.distinct())

    def distinct(self) -> Tensor:
        """By sentence: one row of any hypotheses that a tuner could not tell apart."""
        features = (self.features * 1024).round().long()
        statistics = (self.statistics * 1024).round().long()
        keys = [self.sentence, *statistics.unbind(1), *features.unbind(1)]
        first = recombine(keys, torch.zeros_like(self.features[:, 0]))
        distinct = where(first == positions(first))
        return distinct[self.sentence[distinct].argsort(stable=True)]

    def best_rows(self, weights: Tensor) -> Tensor:
        return segment_top_k(self.features @ weights, self.sentence, self.sentences, 1)

    def best_statistics(self, weights: Tensor) -> Tensor:
        """The summed statistics of the hypotheses that `weights` prefers."""
        return self.statistics[self.best_rows(weights)].sum(0)


# The dev set's search space, and the metric's expected statistics given its edges' posteriors.
JudgedForest = tuple[Forest, Callable[[Tensor], Tensor]]


@dataclass(frozen=True)
class Problem:
    """What one round of tuning starts from."""

    pool: Pool
    score: Callable[[Tensor], Tensor]  # the metric's
    weights: Tensor
    tunable: Tensor  # [feature]; the other weights must stay
    initial: Tensor  # the weights before the first round
    forest: Callable[[], JudgedForest] | None = None  # decodes with `weights`


class Solution(NamedTuple):
    weights: Tensor
    sharpness: Tensor | float = 1.0  # what a gradient tuner's loss multiplies the scores by


class Tuner(Protocol):
    def __call__(
        self, problem: Problem, settings: TuneSettings, random: torch.Generator
    ) -> Solution:
        """Better weights."""


def normalized(weights: Tensor, tunable: Tensor) -> Tensor:
    """With the absolute tunable weights summing to one."""
    size = (weights.abs() * tunable).sum().clamp(min=1e-12)
    return torch.where(tunable, weights / size, weights)

"""Which of the combined system's members and features pay for their time, judged on its lists."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.ragged import where
from torchsmt.tune.contract import Pool, Problem
from torchsmt.tune.loop import tuner_named
from torchsmt.tune.risk import forest_risk, risk
from torchsmt.tune.settings import TuneSettings

_TOLERANCE = 0.003  # the share of the dev score that all the parts left out may cost together
_NEIGHBOURS = 100
_SPREAD = 0.1  # of a neighbour's weights, as a share of each


@dataclass(frozen=True)
class Ablation:
    """Tunes the weights afresh without some *parts*, which are members or features."""

    scorer: LogLinear
    members: Sequence[str]
    dev: Pool
    start: Tensor  # the weights before tuning
    metric: Callable[[Tensor], Tensor]  # from summed statistics
    settings: TuneSettings
    seed: int

    def weights_without(self, parts: Sequence[str]) -> Tensor:
        kept = torch.ones_like(self.scorer.tunable)
        for name in parts:
            kept[self.scorer.columns[name]] = False
        start = self.start * kept
        lists = self._lists_without(self.dev, parts)
        problem = Problem(lists, self.metric, start, self.scorer.tunable & kept, start)
        tuner = tuner_named(self.settings.tuner)
        if tuner is None or tuner is forest_risk:
            tuner = risk
        return tuner(problem, self.settings, torch.Generator().manual_seed(self.seed)).weights

    def score(self, pool: Pool, parts: Sequence[str], weights: Tensor) -> float:
        return float(self.metric(self._lists_without(pool, parts).best_statistics(weights)))

    def smooth_score(self, parts: Sequence[str], weights: Tensor) -> float:
        """The mean dev score of weights near these. That of one point jumps by more than most
        parts are worth."""
        pool = self._lists_without(self.dev, parts)
        random = torch.Generator().manual_seed(self.seed)
        noise = torch.randn(_NEIGHBOURS, len(weights), generator=random).to(weights.device)
        statistics = [pool.best_statistics(near) for near in weights * (1 + _SPREAD * noise)]
        return float(self.metric(torch.stack(statistics)).mean())

    def _lists_without(self, pool: Pool, parts: Sequence[str]) -> Pool:
        """The hypotheses that some other member has listed."""
        listed = [self.scorer.columns[name].start for name in self.members if name not in parts]
        return pool.select(where(pool.features[:, listed].any(1)))


def dispensable(ablation: Ablation, candidates: Sequence[str]) -> list[str]:
    """Tries the candidates in their order, and leaves out each that the dev score can spare."""

    def dev_scores(parts: list[str]) -> tuple[float, float]:
        weights = ablation.weights_without(parts)
        return ablation.smooth_score(parts, weights), ablation.score(ablation.dev, parts, weights)

    best, with_all = dev_scores([])
    left_out: list[str] = []
    for name in candidates:
        parts = [*left_out, name]
        if set(ablation.members) <= set(parts):
            continue
        score, exact = dev_scores(parts)
        changes_nothing = exact == with_all
        if changes_nothing or score >= best - _TOLERANCE * abs(best):
            left_out = parts
            best = max(best, score)
    return left_out

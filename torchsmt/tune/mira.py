"""Batch k-best MIRA (Cherry and Foster 2012), with an update for every few sentences."""

import torch
from torch import Tensor

from torchsmt.ops.ragged import positions
from torchsmt.tune.contract import Problem, Solution
from torchsmt.tune.lists import GainLists, hope_and_fear, mean_hinge
from torchsmt.tune.settings import TuneSettings
from torchsmt.tune.smooth import ScaledSpace

_EPOCHS = 10
_BATCH_SENTENCES = 16
_SPREAD = 40.0  # of the starting scores, against gains in metric points
_BACKGROUND = 1  # sentences; with more, hopes are short and so is the output
_LARGEST_STEP = 1.0  # MIRA's C


def mira(problem: Problem, settings: TuneSettings, random: torch.Generator) -> Solution:
    """Return the averaged weights after the best epoch, the latest on a tie."""
    space = ScaledSpace(problem, settings)
    lists = GainLists.of(problem, _BACKGROUND)
    sentence_to_rows = space.lists.with_values(positions(lists.gain))
    features = space.by_feature.T.contiguous()  # [hypothesis, feature]
    point = space.start(_SPREAD)
    point_sum = torch.zeros_like(point)
    updates = 0
    averages = []
    for _ in range(_EPOCHS):
        order = torch.randperm(lists.count, generator=random, device="cpu").to(point.device)
        for sentences in order.split(_BATCH_SENTENCES):
            rows = sentence_to_rows.select(sentences).values
            point = _updated(point, space, lists.select(rows), features[rows])
            point_sum = point_sum + point
            updates += 1
        averages.append(space.solution(point_sum / updates))
    best = max(reversed(averages), key=lambda average: space.objective(average.weights))
    return Solution(space.best_interpolation(best.weights), best.sharpness)


def _updated(point: Tensor, space: ScaledSpace, batch: GainLists, features: Tensor) -> Tensor:
    """Return the point after one step towards the batch's hopes and away from its fears."""
    scores = features @ space.vector(point)  # [hypothesis]
    hope, fear = hope_and_fear(batch, scores)
    loss = mean_hinge(batch, scores, hope, fear)
    direction = (features[hope] - features[fear]).mean(0) * space.weight_per_unit
    squared_length = (direction @ direction).clamp(min=1e-12)
    step = (loss / squared_length).clamp(0, _LARGEST_STEP)
    return point + step * direction

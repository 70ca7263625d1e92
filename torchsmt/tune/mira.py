"""Batch k-best MIRA (Cherry and Foster 2012), with an update for every few sentences."""

import torch

from torchsmt.ops.ragged import positions
from torchsmt.tune.contract import Problem, Solution, TuneSettings
from torchsmt.tune.lists import Lists, hope_and_fear
from torchsmt.tune.smooth import Space

_EPOCHS = 10
_SENTENCES = 16
_SPREAD = 40.0  # of the starting scores, against gains in metric points
_BACKGROUND = 1  # sentences; with more, hopes are short and so is the output
_LARGEST_STEP = 1.0  # MIRA's C


def mira(problem: Problem, settings: TuneSettings, random: torch.Generator) -> Solution:
    space = Space(problem, settings)
    lists = Lists.of(problem, _BACKGROUND)
    rows = space.lists.with_values(positions(lists.gain))
    features = space.by_feature.T.contiguous()
    point = space.start(_SPREAD)
    averages = []
    total = torch.zeros_like(point)
    steps = 0
    for _ in range(_EPOCHS):
        order = torch.randperm(lists.count, generator=random, device="cpu").to(point.device)
        for sentences in order.split(_SENTENCES):
            chosen = rows.select(sentences).values
            batch = lists.select(chosen)
            values = features[chosen]
            scores = values @ space.vector(point)
            hope, fear = hope_and_fear(batch, scores)
            loss = (scores[fear] - scores[hope] + batch.gain[hope] - batch.gain[fear]).mean()
            direction = (values[hope] - values[fear]).mean(0) * space.unit
            size = (loss / (direction @ direction).clamp(min=1e-12)).clamp(0, _LARGEST_STEP)
            point = point + size * direction
            total = total + point
            steps = steps + 1
        averages.append(space.solution(total / steps))
    weights, sharpness = max(reversed(averages), key=lambda found: space.objective(found.weights))
    return Solution(space.held_back(weights), sharpness)

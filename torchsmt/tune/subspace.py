"""Tunes a few weights against the others, which keep their ratios."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsmt.search.nbest import NBest
from torchsmt.tune.loop import Task

_LEAST_SHARE = 0.02  # of all weights, for the sum that stands for the others


def in_subspace(task: Task, columns: Sequence[int]) -> tuple[Task, Tensor]:
    """Return a task whose features are the weighted sum of the others, and then these columns.

    Its weights times the matrix that is returned are weights of the given task. With the weights
    [2, 3, 5] and the column 2, the matrix is [[2, 3, 0], [0, 0, 1]], and they start at [1, 5].
    """
    weights = task.weights
    own = torch.eye(len(weights), device=weights.device)[list(columns)]
    basis = torch.cat([(weights * (1 - own.sum(0)))[None], own])

    def decode(few: Tensor, n: int) -> NBest:
        nbest = task.decode(full_weights(few, basis), n)
        return nbest.changed(features=nbest.hypotheses.features @ basis.T)

    def bounded(few: Tensor) -> Tensor:
        return torch.cat([few[:1].maximum(_LEAST_SHARE * few.abs().sum()), few[1:]])

    start = torch.cat([weights.new_ones(1), own @ weights])
    tunable = torch.ones_like(start, dtype=torch.bool)
    smaller = replace(task, decode=decode, weights=start, tunable=tunable, bounded=bounded)
    return replace(smaller, modules=None, other_start=None), basis


def full_weights(few: Tensor, basis: Tensor) -> Tensor:
    """Return the weights of the whole task, scaled so that the others are as they were."""
    return (few / few[0]) @ basis

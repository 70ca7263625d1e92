"""Semirings over log-domain scores: the product is `+`, one is 0 and zero is -inf."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.ops.segments import segment_logsumexp, segment_max


@dataclass(frozen=True)
class Semiring:
    """A semiring is given by its sum, over segments and along a dimension."""

    segment_sum: Callable[[Tensor, Tensor, int], Tensor]  # (scores, segment, count)
    sum: Callable[[Tensor, int], Tensor]  # (scores, dim)


def _max_along(scores: Tensor, dim: int) -> Tensor:
    """Returns the largest score along `dim`. On a tie, only one score gets the gradient."""
    return scores.max(dim).values


VITERBI = Semiring(segment_max, _max_along)
LOG = Semiring(segment_logsumexp, torch.logsumexp)

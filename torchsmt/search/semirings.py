"""Semirings over log-domain scores: the product is `+`, one is 0 and zero is -inf."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.ops.segments import segment_logsumexp, segment_max


@dataclass(frozen=True)
class Semiring:
    """The semiring's sum, over segments and along a dimension."""

    segment_sum: Callable[[Tensor, Tensor, int], Tensor]
    sum: Callable[[Tensor, int], Tensor]


VITERBI = Semiring(segment_max, lambda scores, dim: scores.max(dim).values)
LOG = Semiring(segment_logsumexp, torch.logsumexp)

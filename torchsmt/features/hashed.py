"""Logistic regression over conjunctions of integer attributes, hashed into one table."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.hashing import mix

Templates = Sequence[Sequence[Tensor]]  # each a conjunction of [example] attributes

_EPOCHS = 3
_RATE = 0.08


class HashedLogistic(nn.Module):
    weight: Tensor

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.register_buffer("weight", weight)

    @staticmethod
    def slots(templates: Templates, size: int) -> Tensor:
        """[example, template]; `size` is a power of two."""
        digests = (mix(*attributes, number) for number, attributes in enumerate(templates))
        return torch.stack([((digest >> 32) & (size - 1)).int() for digest in digests], dim=1)

    @staticmethod
    def fit(batches: Iterable[Templates], labels: Tensor, bits: int = 19) -> Tensor:
        """The weights, at most 2**bits, by Adagrad. `labels` covers the examples of all batches."""
        size = 1 << min(max(len(labels).bit_length() + bits - 19, 10), bits)
        slots = torch.cat([HashedLogistic.slots(templates, size) for templates in batches])
        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
        weight: Tensor = call(_adagrad, slots, labels, order, size)
        return weight

    def forward(self, templates: Templates) -> Tensor:
        """[example]: the log odds."""
        logits = self.weight.new_zeros(())
        for slot in self.slots(templates, len(self.weight)).unbind(1):
            logits = logits + self.weight.index_select(0, slot)
        return logits


@kernel
def _adagrad(slots: Array, labels: Array, order: Array, size: int) -> Array:
    weight = np.zeros(size, np.float32)
    squares = np.full(size, 0.3, np.float32)
    for _ in range(_EPOCHS):
        for example in order:
            logit = 0.0
            for slot in slots[example]:
                logit += weight[slot]
            error = labels[example] - 1 / (1 + np.exp(-logit))
            for slot in slots[example]:
                squares[slot] += error * error
                weight[slot] += _RATE * error / np.sqrt(squares[slot])
    return weight

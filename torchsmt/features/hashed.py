"""Logistic regression over conjunctions of integer attributes, hashed into one table."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor, nn

from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.hashing import SCRAMBLE, mix
from torchsmt.ops.ragged import Ragged

Templates = Sequence[Sequence[Tensor]]  # each a conjunction of [example] attributes

_EPOCHS = 3
_RATE = 0.08


class HashedLogistic(nn.Module):
    """An example has one slot of the table for each template. Its log odds are their sum."""

    weight: Tensor  # [slot]

    def __init__(self, weight: Tensor) -> None:
        super().__init__()
        self.register_buffer("weight", weight)

    @staticmethod
    def slots(templates: Templates, size: int) -> Tensor:
        """Return each example's slots in a table of `size`, as [example, template].

        `size` is a power of two.
        """
        if use_kernel(templates[0][0]):
            distinct = {id(column): column for attributes in templates for column in attributes}
            places = {key: place for place, key in enumerate(distinct)}
            layout = Ragged.from_lists([places[id(column)] for column in own] for own in templates)
            table = torch.stack(
                [column.long() for column in torch.broadcast_tensors(*distinct.values())]
            )
            slots: Tensor = call(_hashed_slots, table, layout.values, layout.offsets, size)
            return slots.T
        columns = []
        for template_number, attributes in enumerate(templates):
            digest = mix(*attributes, template_number)
            slot = (digest >> 32) & (size - 1)  # from the upper half of the hash
            columns.append(slot.int())
        return torch.stack(columns, dim=1)

    @staticmethod
    def fit(batches: Iterable[Templates], labels: Tensor, bits: int = 19) -> Tensor:
        """Return at most 2**bits weights, trained by Adagrad.

        `labels` covers the examples of all batches.
        """
        # The default gives one or two slots for each example, and each further bit doubles that.
        wanted_bits = len(labels).bit_length() + bits - 19
        size = 1 << min(max(wanted_bits, 10), bits)
        slots = torch.cat([HashedLogistic.slots(templates, size) for templates in batches])
        order = torch.randperm(len(labels), generator=torch.Generator().manual_seed(0))
        weight: Tensor = call(_adagrad, slots, labels, order, size)
        return weight

    def forward(self, templates: Templates) -> Tensor:
        """Return the log odds of each example."""
        logits = self.weight.new_zeros(())
        for slot in self.slots(templates, len(self.weight)).unbind(1):
            logits = logits + self.weight.index_select(0, slot)
        return logits


@kernel
def _hashed_slots(attributes: Array, columns: Array, offsets: Array, size: int) -> Array:
    """Return [template, example] slots, as `mix` gives them. A template is a row of `columns`."""
    slots = np.empty((len(offsets) - 1, attributes.shape[1]), np.int32)
    for template in range(len(offsets) - 1):
        digest = attributes[columns[offsets[template]]] * SCRAMBLE
        for column in columns[offsets[template] + 1 : offsets[template + 1]]:
            for example in range(len(digest)):
                so_far = digest[example]
                digest[example] = (
                    (so_far >> 29) ^ (so_far + attributes[column, example] + 1)
                ) * SCRAMBLE
        for example, so_far in enumerate(digest):
            whole = ((so_far >> 29) ^ (so_far + template + 1)) * SCRAMBLE
            slots[template, example] = (whole >> 32) & (size - 1)
    return slots


@kernel
def _adagrad(slots: Array, labels: Array, order: Array, size: int) -> Array:
    """Return the weights after a few passes over the examples, in the given order."""
    weight = np.zeros(size, np.float32)
    squared_gradients = np.full(size, 0.3, np.float32)
    for _ in range(_EPOCHS):
        for example in order:
            logit = 0.0
            for slot in slots[example]:
                logit += weight[slot]
            error = labels[example] - 1 / (1 + np.exp(-logit))
            for slot in slots[example]:
                squared_gradients[slot] += error * error
                weight[slot] += _RATE * error / np.sqrt(squared_gradients[slot])
    return weight

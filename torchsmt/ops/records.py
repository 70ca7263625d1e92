"""Tables of equally long columns: the tensor counterpart of a list of small objects."""

import math
from collections.abc import Sequence
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged, offsets_of
from torchsmt.ops.segments import segment_sum

Columns = dict[str, Any]  # tensors and `Ragged`s with as many rows each


def take(column: Any, rows: Tensor) -> Any:
    """Rows of a tensor or of a `Ragged`."""
    return column.select(rows) if isinstance(column, Ragged) else column.index_select(0, rows)


def stretch(column: Any, rows: slice) -> Any:
    """`take` for neighbouring rows, without a copy of the values."""
    if not isinstance(column, Ragged):
        return column[rows]
    offsets = column.offsets[rows.start : rows.stop + 1]
    return Ragged(column.values[offsets[0] : offsets[-1]], offsets - offsets[0])


def select_columns(columns: Columns, rows: Tensor) -> Columns:
    return {name: take(column, rows) for name, column in columns.items()}


def cat_columns(parts: Sequence[Columns]) -> Columns:
    columns = {}
    for name, first in parts[0].items():
        join: Any = Ragged.cat if isinstance(first, Ragged) else torch.cat
        columns[name] = join([part[name] for part in parts])
    return columns


class Records:
    """Base of dataclasses whose fields are all tensors or `Ragged`s with one row a record."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def select(self, rows: Tensor) -> Self:
        return type(self)(**select_columns(vars(self), rows))

    @classmethod
    def cat(cls, parts: Sequence[Self]) -> Self:
        return cls(**cat_columns(list(map(vars, parts))))


R = TypeVar("R", bound=Records)


class Chart(Generic[R]):
    """The items of each node of a forest, added level by level to a buffer that doubles.

    Item 0 is given at the start. It is the one item of node -1, the absent tail.
    """

    def __init__(self, empty: R, nodes: int) -> None:
        self.items = empty
        self.filled = 1
        device = next(iter(vars(empty).values())).device
        self.start = torch.zeros(nodes + 1, dtype=torch.int64, device=device)
        self.count = torch.zeros_like(self.start)
        self.count[-1] = 1

    def add(self, nodes: slice, items: R, item_to_node: Tensor) -> None:
        """`item_to_node` is sorted, and counts from the first of `nodes`."""
        end = self.filled + len(items)
        if end > len(self.items):
            self.items = self.items.cat([self.items] * math.ceil(2 * end / len(self.items)))
        for name, column in vars(items).items():
            getattr(self.items, name)[self.filled : end] = column
        count = segment_sum(torch.ones_like(item_to_node), item_to_node, nodes.stop - nodes.start)
        self.start[nodes] = self.filled + offsets_of(count)[:-1]
        self.count[nodes] = count
        self.filled = end

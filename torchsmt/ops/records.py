"""Tables of equally long columns: the tensor counterpart of a list of small objects."""

from collections.abc import Sequence
from typing import Any, Generic, Self, TypeVar

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged

Columns = dict[str, Any]  # tensors and `Ragged`s with as many rows each


def take(column: Any, rows: Tensor) -> Any:
    """Returns the given rows of a tensor or of a `Ragged`."""
    if isinstance(column, Ragged):
        return column.select(rows)
    return column.index_select(0, rows)


def slice_rows(column: Any, rows: slice) -> Any:
    """Returns a slice of the rows of a tensor or of a `Ragged`, without copying the values."""
    if not isinstance(column, Ragged):
        return column[rows]
    offsets = column.offsets[rows.start : rows.stop + 1]
    values = column.values[offsets[0] : offsets[-1]]
    return Ragged(values, offsets - offsets[0])


def select_columns(columns: Columns, rows: Tensor) -> Columns:
    """Returns every column with only the given rows."""
    return {name: take(column, rows) for name, column in columns.items()}


def cat_columns(parts: Sequence[Columns]) -> Columns:
    """Returns one table with the rows of all the parts, which have the same columns."""
    columns = {}
    for name, column in parts[0].items():
        concatenate: Any = Ragged.cat if isinstance(column, Ragged) else torch.cat
        columns[name] = concatenate([part[name] for part in parts])
    return columns


class Records:
    """Base of dataclasses whose fields are all tensors or `Ragged`s with one row a record."""

    def __len__(self) -> int:
        return len(_any_column(self))

    def select(self, rows: Tensor) -> Self:
        """Returns the given records in the given order."""
        columns = select_columns(vars(self), rows)
        return type(self)(**columns)

    @classmethod
    def cat(cls, parts: Sequence[Self]) -> Self:
        """Returns the records of all the parts, one part after another."""
        columns = cat_columns([vars(part) for part in parts])
        return cls(**columns)


def _any_column(records: Records) -> Any:
    """Returns one of the columns, to tell the length or the device of them all."""
    return next(iter(vars(records).values()))


R = TypeVar("R", bound=Records)


class Chart(Generic[R]):
    """The items of each node of a forest, added level by level to a buffer that doubles.

    Item 0 is given at the start. It is the one item of node -1, the absent tail. A node's items
    are the `count[node]` rows of `items` from `start[node]` on. With two nodes, of two items and
    of one, `start` is [1, 3, 0], `count` is [2, 1, 1] and `filled` is 4.
    """

    def __init__(self, empty: R, nodes: int) -> None:
        self.items = empty
        self.filled = 1  # rows of `items` that are in use
        device = _any_column(empty).device
        self.start = torch.zeros(nodes + 1, dtype=torch.int64, device=device)  # [node + 1]
        self.count = torch.zeros_like(self.start)  # [node + 1]
        self.count[-1] = 1

    def add(self, nodes: slice, items: R, item_to_node: Tensor) -> None:
        """Stores the items of `nodes`. `item_to_node` is sorted, and counts from `nodes.start`."""
        end = self.filled + len(items)
        if end > len(self.items):
            self.items = self._with_room(2 * end)
        for name, column in vars(items).items():
            buffer = getattr(self.items, name)
            buffer[self.filled : end] = column
        items_per_node = self.count[nodes].index_add_(
            0, item_to_node, torch.ones_like(item_to_node)
        )
        self.start[nodes] = items_per_node.cumsum(0) - items_per_node + self.filled
        self.filled = end

    def _with_room(self, rows: int) -> R:
        """Returns the items in a buffer of so many rows, whose unused ones are undefined."""
        buffers = {}
        for name, column in vars(self.items).items():
            buffers[name] = column.new_empty((rows, *column.shape[1:]))
            buffers[name][: self.filled] = column[: self.filled]
        return type(self.items)(**buffers)

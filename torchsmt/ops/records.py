"""Tables of equally long columns: the tensor counterpart of a list of small objects."""

from collections.abc import Sequence
from typing import Any, Self

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged


def take(column: Any, rows: Tensor) -> Any:
    """Rows of a tensor or of a `Ragged`."""
    return column.select(rows) if isinstance(column, Ragged) else column.index_select(0, rows)


class Records:
    """Base of dataclasses whose fields are all tensors or `Ragged`s with one row a record."""

    def __len__(self) -> int:
        return len(next(iter(vars(self).values())))

    def select(self, rows: Tensor) -> Self:
        return type(self)(**{name: take(column, rows) for name, column in vars(self).items()})

    @classmethod
    def cat(cls, parts: Sequence[Self]) -> Self:
        columns = {}
        for name, first in vars(parts[0]).items():
            join: Any = Ragged.cat if isinstance(first, Ragged) else torch.cat
            columns[name] = join([getattr(part, name) for part in parts])
        return cls(**columns)

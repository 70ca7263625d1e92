"""Rows of different lengths, as values plus offsets."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel, use_kernel


def offsets_of(lengths: Tensor) -> Tensor:
    return torch.cat([lengths.new_zeros(1, dtype=torch.int64), lengths.cumsum(0)])


def positions(like: Tensor) -> Tensor:
    """0, 1, ... for each row of `like`, on its device."""
    return torch.arange(len(like), device=like.device)


def where(mask: Tensor) -> Tensor:
    """The indices at which a one-dimensional mask holds."""
    return mask.nonzero().squeeze(1)


def next_where(mask: Tensor) -> Tensor:
    """For each index, the first from there on at which the mask holds, or else its length."""
    return torch.where(mask, positions(mask), len(mask)).flip(0).cummin(0).values.flip(0)


def length_batches(lengths: Sequence[int], words: int) -> Iterator[list[int]]:
    """Places of rows, longest first, in groups that pad to at most `words`."""
    batch: list[int] = []
    for place in sorted(range(len(lengths)), key=lambda place: -lengths[place]):
        if batch and lengths[batch[0]] * (len(batch) + 1) > words:
            yield batch
            batch = []
        batch.append(place)
    if batch:
        yield batch


def expand_ranges(start: Tensor, length: Tensor) -> tuple[Tensor, Tensor]:
    """Every member of every range, in order: (which range, the member)."""
    start = start.long()
    length = length.long()
    if use_kernel(start):
        owner, member = call(_range_members, start, length)
        return owner, member
    owner = torch.repeat_interleave(length)
    return owner, positions(owner) + (start - offsets_of(length)[:-1])[owner]


@kernel
def _range_members(start: Array, length: Array) -> tuple[Array, Array]:
    owner = np.empty(length.sum(), np.int64)
    member = np.empty_like(owner)
    filled = 0
    for row in range(len(start)):
        for step in range(length[row]):
            owner[filled] = row
            member[filled] = start[row] + step
            filled += 1
    return owner, member


@kernel
def _selected_rows(values: Array, offsets: Array, rows: Array) -> tuple[Array, Array]:
    starts = np.empty(len(rows), np.int64)
    bounds = np.zeros(len(rows) + 1, np.int64)
    for i, row in enumerate(rows):
        if not 0 <= row < len(offsets) - 1:
            raise IndexError("no such row")
        starts[i] = offsets[row]
        bounds[i + 1] = bounds[i] + offsets[row + 1] - offsets[row]
    # Each row marks the jump to its start, and one pass without branches then follows the marks.
    jumps = np.zeros(bounds[-1] + 1, np.int64)
    chosen = np.empty(bounds[-1], values.dtype)
    end = 0
    for i, start in enumerate(starts):
        jumps[bounds[i]] += start - end
        end = start + bounds[i + 1] - bounds[i]
    shift = 0
    for i in range(len(chosen)):
        shift += jumps[i]
        chosen[i] = values[i + shift]
    return chosen, bounds


@dataclass(frozen=True)
class Ragged:
    """Row i is `values[offsets[i]:offsets[i + 1]]`."""

    values: Tensor  # [total, ...]
    offsets: Tensor  # [rows + 1]

    @staticmethod
    def from_lengths(values: Tensor, lengths: Tensor) -> "Ragged":
        return Ragged(values, offsets_of(lengths))

    @staticmethod
    def from_rows(values: Tensor, value_to_row: Tensor, rows: int) -> "Ragged":
        """From values that are already sorted by row."""
        bounds = torch.arange(rows + 1, device=values.device)
        return Ragged(values, torch.searchsorted(value_to_row.contiguous(), bounds))

    @staticmethod
    def from_lists(rows: Iterable[Sequence[int]], device: torch.device | str = "cpu") -> "Ragged":
        rows = list(rows)
        values = torch.from_numpy(np.fromiter(chain.from_iterable(rows), np.int64))
        lengths = torch.from_numpy(np.fromiter(map(len, rows), np.int64))
        return Ragged.from_lengths(values.to(device), lengths.to(device))

    @staticmethod
    def from_pairs(
        rows: Iterable[Iterable[Sequence[int]]], device: torch.device | str = "cpu"
    ) -> "Ragged":
        """Rows of pairs, such as word links. The values are [total, 2]."""
        return Ragged.from_tuples(rows, 2, device)

    @staticmethod
    def from_tuples(
        rows: Iterable[Iterable[Sequence[int]]], width: int, device: torch.device | str = "cpu"
    ) -> "Ragged":
        flat = Ragged.from_lists((list(chain.from_iterable(row)) for row in rows), device)
        return Ragged(flat.values.reshape(-1, width), flat.offsets // width)

    @staticmethod
    def empty(like: Tensor) -> "Ragged":
        """One empty row for each row of `like`."""
        return Ragged(
            like.new_zeros(0, dtype=torch.int64), like.new_zeros(len(like) + 1, dtype=torch.int64)
        )

    @staticmethod
    def from_padded(dense: Tensor) -> "Ragged":
        """From [rows, width], in which negative numbers are padding."""
        return Ragged.from_lengths(
            dense.flatten()[where(dense.flatten() >= 0)], (dense >= 0).sum(1)
        )

    @staticmethod
    def cat(parts: Sequence["Ragged"]) -> "Ragged":
        values = torch.cat([part.values for part in parts])
        return Ragged.from_lengths(values, torch.cat([part.lengths for part in parts]))

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> Tensor:
        return self.offsets.diff()

    @property
    def value_to_row(self) -> Tensor:
        return expand_ranges(self.offsets[:-1], self.lengths)[0]

    @property
    def value_to_column(self) -> Tensor:
        lengths = self.lengths
        return expand_ranges(torch.zeros_like(lengths), lengths)[1]

    def with_values(self, values: Tensor) -> "Ragged":
        return Ragged(values, self.offsets)

    def select(self, rows: Tensor) -> "Ragged":
        if use_kernel(rows) and self.values.dim() == 1 and not self.values.is_floating_point():
            return Ragged(*call(_selected_rows, self.values, self.offsets, rows))
        start = self.offsets.index_select(0, rows)
        length = self.offsets[1:].index_select(0, rows) - start
        members = expand_ranges(start, length)[1]
        return Ragged.from_lengths(self.values.index_select(0, members), length)

    def keep(self, mask: Tensor) -> "Ragged":
        """The same rows with only the values for which `mask` holds."""
        return Ragged(self.values[where(mask)], offsets_of(mask)[self.offsets])

    def join(self, groups: "Ragged") -> "Ragged":
        """One row for each row of `groups`: the rows that it names, end to end."""
        chosen = self.select(groups.values)
        return Ragged(chosen.values, chosen.offsets[groups.offsets])

    def padded(self, fill: float, width: int | None = None) -> Tensor:
        """[rows, width, ...]; the width defaults to that of the longest row."""
        if width is None:
            width = int(self.lengths.max()) if len(self) else 0
        dense = self.values.new_full((len(self), width, *self.values.shape[1:]), fill)
        dense[self.value_to_row, self.value_to_column] = self.values
        return dense

    def to(self, device: torch.device | str) -> "Ragged":
        return Ragged(self.values.to(device), self.offsets.to(device))

    def arrays(self) -> tuple[Array, Array]:
        """(values, offsets) for host-side code."""
        return self.values.cpu().numpy(), self.offsets.cpu().numpy()

    def tolist(self) -> list[list[Any]]:
        values = self.values.tolist()
        return [values[start:end] for start, end in pairwise(self.offsets.tolist())]

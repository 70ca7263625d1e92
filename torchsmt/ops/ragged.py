"""Rows of different lengths, as values plus offsets."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, pairwise
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel, use_kernel


def offsets_of(lengths: Tensor) -> Tensor:
    """Returns where each row starts, and then the total: [2, 0, 1] gives [0, 2, 2, 3]."""
    zero = lengths.new_zeros(1, dtype=torch.int64)
    return torch.cat([zero, lengths.cumsum(0)])


def positions(like: Tensor) -> Tensor:
    """Returns 0, 1, ... for each row of `like`, on its device."""
    return torch.arange(len(like), device=like.device)


def where(mask: Tensor) -> Tensor:
    """Returns the indices at which a one-dimensional mask holds."""
    return mask.nonzero().squeeze(1)


def next_where(mask: Tensor) -> Tensor:
    """Returns for each index the first from there on at which the mask holds, or else its length.

    The mask [False, True, False] gives [1, 1, 3].
    """
    backwards = torch.where(mask, positions(mask), len(mask)).flip(0)
    backwards = backwards.cummin(0).values
    return backwards.flip(0)


def length_batches(lengths: Sequence[int], words: int, padded: bool = True) -> Iterator[list[int]]:
    """Yields the indices of the rows, longest first, in batches of at most `words`.

    If `padded`, each row counts as its batch's longest. A row over the limit has its own batch.
    """
    longest_first = sorted(range(len(lengths)), key=lambda row: -lengths[row])
    batch: list[int] = []
    size = 0
    for row in longest_first:
        size += lengths[batch[0] if batch and padded else row]
        if batch and size > words:
            yield batch
            batch = []
            size = lengths[row]
        batch.append(row)
    if batch:
        yield batch


def expand_ranges(start: Tensor, length: Tensor, total: int | None = None) -> tuple[Tensor, Tensor]:
    """Lists every member of every range, in order. Returns the range of each, and the members.

    The starts [5, 9, 2] with the lengths [2, 0, 1] give ([0, 0, 2], [5, 6, 2]). If the `total` of
    the lengths is known, the host need not wait for a device to tell it.
    """
    start = start.long()
    length = length.long()
    if use_kernel(start):
        member_to_range, members = call(_range_members, start, length)
        return member_to_range, members
    member_to_range = torch.repeat_interleave(length, output_size=total)
    shift = start + length - length.cumsum(0)  # [range], from a place in the result to its member
    return member_to_range, positions(member_to_range) + shift.index_select(0, member_to_range)


@kernel
def _range_members(start: Array, length: Array) -> tuple[Array, Array]:
    """Returns what `expand_ranges` does."""
    member_to_range = np.empty(length.sum(), np.int64)
    members = np.empty_like(member_to_range)
    filled = 0
    for row in range(len(start)):
        for step in range(length[row]):
            member_to_range[filled] = row
            members[filled] = start[row] + step
            filled += 1
    return member_to_range, members


@kernel
def _rows_of_values(offsets: Array) -> Array:
    """Returns `Ragged.value_to_row`. It marks where each row starts, and sums the marks."""
    rows = np.zeros(offsets[-1] - offsets[0] + 1, np.int64)
    for start in offsets[1:]:
        rows[start - offsets[0]] += 1
    for value in range(1, len(rows)):
        rows[value] += rows[value - 1]
    return rows[:-1]


@kernel
def _row_starts(value_to_row: Array, rows: int) -> Array:
    """Returns the offsets of `Ragged.from_rows`: how many values are in earlier rows."""
    offsets = np.zeros(rows + 2, np.int64)
    for row in value_to_row:
        offsets[min(max(row + 1, 0), rows + 1)] += 1
    return offsets[:-1].cumsum()


@kernel
def _selected_rows(values: Array, offsets: Array, rows: Array) -> tuple[Array, Array]:
    """Returns the values and the offsets of `rows`.

    Value i of the result is `values[i + shift]`, and the shift changes only where a row starts.
    Taking `values[3:5]` and then `values[0:1]` needs the shifts [3, 3, -2], so `jumps` starts
    with [3, 0, -5].
    """
    old_starts = np.empty(len(rows), np.int64)
    new_offsets = np.zeros(len(rows) + 1, np.int64)
    for i, row in enumerate(rows):
        if not 0 <= row < len(offsets) - 1:
            raise IndexError("no such row")
        old_starts[i] = offsets[row]
        new_offsets[i + 1] = new_offsets[i] + offsets[row + 1] - offsets[row]
    # Each row marks the jump to its start, and one pass without branches then follows the marks.
    jumps = np.zeros(new_offsets[-1] + 1, np.int64)
    new_values = np.empty(new_offsets[-1], values.dtype)
    end = 0
    for i, start in enumerate(old_starts):
        jumps[new_offsets[i]] += start - end
        end = start + new_offsets[i + 1] - new_offsets[i]
    shift = 0
    for i in range(len(new_values)):
        shift += jumps[i]
        new_values[i] = values[i + shift]
    return new_values, new_offsets


class Ranges(NamedTuple):
    """Rows that are read where they lie: row i is `values[start[i]:start[i] + length[i]]`."""

    values: Tensor
    start: Tensor  # [row]
    length: Tensor  # [row]
    longest: int | None = None  # a bound on the lengths; with it a device need not be asked

    @staticmethod
    def of_padded(dense: Tensor) -> "Ranges":
        """Returns the rows of a [rows, width] tensor that are padded with -1 on the right."""
        rows, width = dense.shape
        start = torch.arange(0, rows * width, width, device=dense.device)
        return Ranges(dense.flatten(), start, (dense >= 0).sum(1), width)


@dataclass(frozen=True)
class Ragged:
    """Row i is `values[offsets[i]:offsets[i + 1]]`.

    The rows [[7, 8], [], [9]] have:

        values          = [7, 8, 9]
        offsets         = [0, 2, 2, 3]
        lengths         = [2, 0, 1]
        value_to_row    = [0, 0, 2]
        value_to_column = [0, 1, 0]
    """

    values: Tensor  # [total, ...]
    offsets: Tensor  # [rows + 1]

    @staticmethod
    def from_lengths(values: Tensor, lengths: Tensor) -> "Ragged":
        """Returns `values` cut into rows of the given lengths."""
        return Ragged(values, offsets_of(lengths))

    @staticmethod
    def from_rows(values: Tensor, value_to_row: Tensor, rows: int) -> "Ragged":
        """Returns `rows` rows, from values that are already sorted by row."""
        if use_kernel(value_to_row):
            return Ragged(values, call(_row_starts, value_to_row.long(), rows))
        row_numbers = torch.arange(rows + 1, device=values.device)
        offsets = torch.searchsorted(value_to_row.contiguous(), row_numbers)
        return Ragged(values, offsets)

    @staticmethod
    def from_lists(rows: Iterable[Sequence[int]], device: torch.device | str = "cpu") -> "Ragged":
        """Returns the lists of integers as rows on `device`."""
        rows = list(rows)
        values = torch.from_numpy(np.fromiter(chain.from_iterable(rows), np.int64))
        lengths = torch.from_numpy(np.fromiter(map(len, rows), np.int64))
        return Ragged.from_lengths(values, lengths).to(device)

    @staticmethod
    def from_pairs(
        rows: Iterable[Iterable[Sequence[int]]], device: torch.device | str = "cpu"
    ) -> "Ragged":
        """Returns rows of pairs, such as word links. The values are [total, 2]."""
        return Ragged.from_tuples(rows, 2, device)

    @staticmethod
    def from_tuples(
        rows: Iterable[Iterable[Sequence[int]]], width: int, device: torch.device | str = "cpu"
    ) -> "Ragged":
        """Returns rows of tuples of `width` integers. The values are [total, width]."""
        flat_rows = (list(chain.from_iterable(row)) for row in rows)
        flat = Ragged.from_lists(flat_rows, device)
        return Ragged(flat.values.reshape(-1, width), flat.offsets // width)

    @staticmethod
    def empty(like: Tensor) -> "Ragged":
        """Returns one empty row for each row of `like`."""
        values = like.new_zeros(0, dtype=torch.int64)
        offsets = like.new_zeros(len(like) + 1, dtype=torch.int64)
        return Ragged(values, offsets)

    @staticmethod
    def from_padded(dense: Tensor) -> "Ragged":
        """Returns the rows of a [rows, width] tensor in which negative numbers are padding."""
        values = dense.flatten()[where(dense.flatten() >= 0)]
        lengths = (dense >= 0).sum(1)
        return Ragged.from_lengths(values, lengths)

    @staticmethod
    def cat(parts: Sequence["Ragged"]) -> "Ragged":
        """Returns the rows of all the parts, one part after another."""
        values = torch.cat([part.values for part in parts])
        lengths = torch.cat([part.lengths for part in parts])
        return Ragged.from_lengths(values, lengths)

    def __len__(self) -> int:
        return len(self.offsets) - 1

    @property
    def lengths(self) -> Tensor:
        """Returns the number of values in each row."""
        return self.offsets.diff()

    @property
    def value_to_row(self) -> Tensor:
        """Returns the row of each value."""
        if not use_kernel(self.offsets):
            return torch.repeat_interleave(self.lengths.long(), output_size=len(self.values))
        value_to_row: Tensor = call(_rows_of_values, self.offsets.long())
        return value_to_row

    @property
    def value_to_column(self) -> Tensor:
        """Returns the position of each value within its row."""
        lengths = self.lengths
        _, value_to_column = expand_ranges(torch.zeros_like(lengths), lengths, len(self.values))
        return value_to_column

    def ranges(self, rows: Tensor | None = None) -> Ranges:
        """Returns all rows, or the given ones, without copying any value."""
        if rows is None:
            return Ranges(self.values, self.offsets[:-1], self.lengths)
        start = self.offsets.index_select(0, rows)
        return Ranges(self.values, start, self.offsets[1:].index_select(0, rows) - start)

    def with_values(self, values: Tensor) -> "Ragged":
        """Returns rows of the same lengths that hold other values."""
        return Ragged(values, self.offsets)

    def select(self, rows: Tensor) -> "Ragged":
        """Returns the given rows in the given order. A row may be named more than once."""
        if use_kernel(rows) and self.values.dim() == 1 and not self.values.is_floating_point():
            values, offsets = call(_selected_rows, self.values, self.offsets, rows)
            return Ragged(values, offsets)
        _, start, length, _ = self.ranges(rows)
        new_to_old = expand_ranges(start, length)[1]  # [selected value]
        return Ragged.from_lengths(self.values.index_select(0, new_to_old), length)

    def keep(self, mask: Tensor) -> "Ragged":
        """Returns the same rows with only the values for which `mask` holds."""
        values = self.values[where(mask)]
        kept_before = offsets_of(mask)  # [total + 1]
        return Ragged(values, kept_before[self.offsets])

    def join(self, groups: "Ragged") -> "Ragged":
        """Returns one row for each row of `groups`: the rows that it names, end to end.

        The rows [[7, 8], [], [9]] and the groups [[2, 0], [1]] give [[9, 7, 8], []].
        """
        chosen = self.select(groups.values)
        return Ragged(chosen.values, chosen.offsets[groups.offsets])

    def padded(self, fill: float, width: int | None = None) -> Tensor:
        """Returns a [rows, width, ...] tensor. The width defaults to that of the longest row."""
        if width is None:
            width = int(self.lengths.max()) if len(self) else 0
        shape = (len(self), width, *self.values.shape[1:])
        dense = self.values.new_full(shape, fill)
        dense[self.value_to_row, self.value_to_column] = self.values
        return dense

    def to(self, device: torch.device | str) -> "Ragged":
        """Returns the same rows on `device`."""
        is_alike = self.values.dtype == self.offsets.dtype
        if not is_alike or self.offsets.device.type == torch.device(device).type:
            return Ragged(self.values.to(device), self.offsets.to(device))
        both = torch.cat([self.offsets, self.values.flatten()]).to(device)  # one wait, not two
        return Ragged(both[len(self.offsets) :].view(self.values.shape), both[: len(self.offsets)])

    def arrays(self) -> tuple[Array, Array]:
        """Returns the values and the offsets as NumPy arrays, for host-side code."""
        return self.values.cpu().numpy(), self.offsets.cpu().numpy()

    def tolist(self) -> list[list[Any]]:
        """Returns the rows as Python lists."""
        on_host = self.to("cpu")
        values = on_host.values.tolist()
        return [values[start:end] for start, end in pairwise(on_host.offsets.tolist())]

"""Works on tensors that may be larger than memory, a block of rows at a time.

A result of several blocks is written to a temporary file and mapped, so the system can page it
out. A result of one block stays in memory. Results are the same whatever the size of a block.
"""

import mmap
import tempfile
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from itertools import chain
from pathlib import Path

import torch
from torch import Tensor

from torchsmt.errors import InputError
from torchsmt.ops.segments import stable_sort

_SAMPLES_PER_RANGE = 256  # keys, from which the bounds of the ranges are chosen


@dataclass(frozen=True)
class Workspace:
    block_rows: int = 1 << 62
    folder: Path | None = None  # for the files; without one, all is in memory

    def slices(self, stop: int, start: int = 0) -> Iterator[slice]:
        """Yields at least one block: 0:2, 2:4 and 4:5 for five rows in blocks of two."""
        for first in range(start, max(stop, start + 1), self.block_rows):
            yield slice(first, min(first + self.block_rows, stop))

    def positions(self, stop: int, start: int = 0) -> Iterator[Tensor]:
        """Yields the row numbers of each block."""
        return (torch.arange(rows.start, rows.stop) for rows in self.slices(stop, start))

    def joined(self, blocks: Iterable[Tensor]) -> Tensor:
        """Returns what `torch.cat` does. The result may be written to."""
        if self.folder is None:
            return torch.cat(list(blocks))
        blocks = iter(blocks)
        held = []
        for block in blocks:
            held.append(block)
            if sum(map(len, held)) > self.block_rows:
                return self._mapped(chain(held, blocks))
        return torch.cat(held)

    def map(self, function: Callable[..., Tensor], *columns: Tensor) -> Tensor:
        """Returns the function's results for each block of these columns, end to end."""
        blocks = self.slices(len(columns[0]))
        return self.joined(function(*(column[rows] for column in columns)) for rows in blocks)

    def full(self, count: int, value: float, dtype: torch.dtype) -> Tensor:
        sizes = (rows.stop - rows.start for rows in self.slices(count))
        return self.joined(torch.full((size,), value, dtype=dtype) for size in sizes)

    def offsets_of(self, lengths: Iterable[Tensor], dtype: torch.dtype = torch.int64) -> Tensor:
        """Returns a 0 and then the running totals: the blocks [2, 0] and [1] give [0, 2, 2, 3]."""

        def totals() -> Iterator[Tensor]:
            total = 0
            yield torch.zeros(1, dtype=dtype)
            for block in lengths:
                yield (block.cumsum(0) + total).to(dtype)
                total += int(block.sum())

        return self.joined(totals())

    def key_ranges(self, keys: Tensor) -> Iterator[Tensor]:
        """Yields the ascending places of the keys in each range of values, lowest range first.

        A range has about a block of keys, but equal keys are never parted. In blocks of two, the
        keys [7, 1, 9, 1] could give [1, 3] and then [0, 2].
        """
        count = -(-len(keys) // self.block_rows)
        if count <= 1:
            yield torch.arange(len(keys))
            return
        sample = keys[:: max(len(keys) // (count * _SAMPLES_PER_RANGE), 1)].sort().values
        bounds = sample[torch.arange(1, count) * len(sample) // count]
        starts = []  # for each block, where each range starts among the places

        def by_range(rows: slice) -> Tensor:
            in_order, order = stable_sort(torch.bucketize(keys[rows], bounds))
            offsets = torch.searchsorted(in_order, torch.arange(count + 1))
            starts.append((offsets + rows.start).tolist())
            return order.add_(rows.start)

        places = self.joined(map(by_range, self.slices(len(keys))))
        for number in range(count):
            yield torch.cat([places[start[number] : start[number + 1]] for start in starts])

    def argsort(self, keys: Tensor) -> Tensor:
        """Returns the order that sorts the keys. Equal keys keep theirs."""
        ranges = self.key_ranges(keys)
        return self.joined(places.take(stable_sort(keys.take(places))[1]) for places in ranges)

    def _mapped(self, blocks: Iterable[Tensor]) -> Tensor:
        """The file has no name, and goes when the tensor does."""
        rows = 0
        try:
            with tempfile.TemporaryFile(dir=self.folder) as file:
                for block in blocks:
                    file.write(block.contiguous().numpy().data)
                    rows += len(block)
                if not file.tell():  # as when the rows have no columns
                    return block.new_empty((rows, *block.shape[1:]))
                file.flush()
                content = mmap.mmap(file.fileno(), 0)
        except OSError as error:
            raise InputError(f"Cannot write in {self.folder}: {error.strerror}.") from None
        return torch.frombuffer(content, dtype=block.dtype).view(-1, *block.shape[1:])


IN_MEMORY = Workspace()

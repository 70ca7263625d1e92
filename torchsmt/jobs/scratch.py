"""Map and reduce in bounded memory: a stage's shards, and the files that it spills meanwhile.

A map task sorts its rows into buckets by a key. A reduce task gathers a range of buckets from every
spill, in the order of the corpus, so what it finds for a key does not depend on how work was cut.
"""

import math
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any, BinaryIO, TypeVar

import torch
from torch import Tensor

from torchsmt.errors import InputError
from torchsmt.jobs.memory import GIGABYTE, SHARD_WORDS
from torchsmt.jobs.workers import Tasks, Workers, peek_several
from torchsmt.ops.hashing import SCRAMBLE, mix
from torchsmt.ops.ragged import Ragged, offsets_of
from torchsmt.ops.records import Columns, cat_columns, select_columns, slice_rows
from torchsmt.ops.workspace import Workspace
from torchsmt.progress import log
from torchsmt.storage.files import Bundle, delete, raw_bytes

R = TypeVar("R")

_BYTES_PER_ROW = 400  # of a table, while a block of it is sorted or copied
_BUCKET_BITS = 12
_BUCKET_COUNT = 1 << _BUCKET_BITS
_BUCKET_OFFSETS = "buckets"  # the name of the tensor that says where each bucket's rows start


@dataclass(frozen=True)
class Spill:
    """A task's output. It is mapped only while it is open."""

    place: Path | Bundle

    def open(self) -> Bundle:
        """Returns the bundle, which is mapped from its file if it has one."""
        return self.place if isinstance(self.place, Bundle) else Bundle.load(self.place)

    def read(self) -> Bundle:
        """Returns the bundle in memory, so that its file is not mapped when it is deleted."""
        return self.place if isinstance(self.place, Bundle) else Bundle.load(self.place).copied()

    def discard(self) -> None:
        """Deletes the file, if there is one."""
        if isinstance(self.place, Path):
            delete(self.place)


@dataclass(frozen=True)
class Scratch:
    """The workers of a stage, and the folder for its temporary files.

    Without a folder, everything stays in this process and in memory.
    """

    workers: Workers = field(default_factory=Workers)
    folder: Path | None = None
    shard_words: int = SHARD_WORDS

    @property
    def workspace(self) -> Workspace:
        """For putting a finished table together, within the memory of one task."""
        return Workspace(max(self.workers.task_memory // _BYTES_PER_ROW, 1), self.folder)

    def shards(self, lengths: Tensor, bytes_per_word: int = 0) -> list[Tensor]:
        """Returns the rows of a corpus, in stretches of about as many words each.

        A stage whose result would depend on the cuts gives no `bytes_per_word`, so that the memory
        budget has no say in them.
        """
        max_words = self.words_at_once(bytes_per_word)
        return [torch.arange(rows.start, rows.stop) for rows in _even_cuts(lengths, max_words)]

    def words_at_once(self, bytes_per_word: int = 0) -> int:
        """Returns the words in a shard: `shard_words`, or fewer if a task's memory requires it."""
        affordable = self.workers.task_memory // bytes_per_word if bytes_per_word else math.inf
        return max(int(min(self.shard_words, affordable)), 1)

    def map(self, function: Callable[..., R], tasks: Tasks) -> Iterator[R]:
        """Yields each task's result, which should be small. The function must be importable."""
        return self.workers.map(function, tasks, self.folder)

    def spill(self, function: Callable[..., Bundle], tasks: Tasks) -> list[Spill]:
        """Returns the results of `map` as files, unless there is only one and it is made here."""
        return list(self.spills(function, tasks))

    def spills(self, function: Callable[..., Bundle], tasks: Tasks) -> Iterator[Spill]:
        """Yields what `spill` returns. A file that is read and deleted soon need not reach disk."""
        has_several, tasks = peek_several(tasks)
        on_disk = self.folder is not None and (has_several or self.workers.scheduler)
        spilling_tasks = (
            (function, arguments, self._new_path() if on_disk else None) for arguments in tasks
        )
        return self.map(_run_and_spill, spilling_tasks)

    def ranges(self, spills: Sequence[Spill], expansion: float) -> list[slice]:
        """Returns a range of buckets for each reduce task.

        Such a task needs `expansion` times the bytes that it gathers.
        """
        bucket_bytes = torch.zeros(_BUCKET_COUNT, dtype=torch.int64)
        for spill in spills:
            bucket_bytes += _bytes_by_bucket(spill.open())
        largest_need = int(bucket_bytes.max()) * expansion
        if largest_need > max(self.workers.task_memory, GIGABYTE):
            log.warning(
                "The commonest word or rule needs a task of about %.1f GB, which is over budget.",
                largest_need / GIGABYTE,
            )
        parallel_tasks = min(len(spills), self.workers.count)
        even_share = math.ceil(int(bucket_bytes.sum()) / parallel_tasks)
        affordable = int(self.workers.task_memory / expansion)
        max_bytes = max(min(affordable, even_share), 1)
        return _even_cuts(bucket_bytes, max_bytes)

    def join(self, parts: Iterable[Bundle]) -> Bundle:
        """Returns the tensors and `Ragged`s of the parts, end to end, mapped from disk."""
        has_several, parts = peek_several(parts)
        if not has_several:
            return Bundle(next(parts).tensors)
        if self.folder is None:
            return Bundle.of(**cat_columns([part.columns() for part in parts]))
        try:
            files = self._write_end_to_end(parts)
        except OSError as error:
            raise InputError(f"Cannot write in {self.folder}: {error.strerror}.") from None
        return Bundle({name: file.mapped() for name, file in files.items()})

    def join_texts(self, texts: Iterable[Ragged]) -> Ragged:
        """Returns what `Ragged.cat` does, but mapped from disk."""
        return self.join(Bundle.of(text=text) for text in texts).ragged("text")

    def _write_end_to_end(self, parts: Iterable[Bundle]) -> dict[str, "_TensorFile"]:
        """Returns a closed file for each name, which holds the parts' tensors of that name."""
        files: dict[str, _TensorFile] = {}
        with ExitStack() as stack:
            for part in parts:
                for name, tensor in part.tensors.items():
                    if name not in files:
                        path = self._new_path()
                        stream = stack.enter_context(open(path, "wb"))
                        files[name] = _TensorFile(path, stream, tensor.dtype, tensor.shape[1:])
                    if name.endswith(".offsets"):
                        files[name].append_offsets(tensor)
                    else:
                        files[name].append(tensor)
        return files

    def _new_path(self) -> Path:
        assert self.folder is not None
        return self.folder.resolve() / f"spill-{secrets.token_hex(8)}"


@dataclass
class _TensorFile:
    """The raw bytes of one tensor, which is written a part at a time."""

    path: Path
    stream: BinaryIO
    dtype: torch.dtype
    row_shape: torch.Size
    last_offset: Tensor | None = None  # of those written, if this is a `Ragged`'s offsets

    def append(self, rows: Tensor) -> None:
        self.stream.write(raw_bytes(rows))

    def append_offsets(self, offsets: Tensor) -> None:
        """Continues the offsets so far. After [0, 2, 5], the part [0, 1, 4] adds [6, 9]."""
        if self.last_offset is not None:
            offsets = offsets[1:] + self.last_offset
        if len(offsets):
            self.last_offset = offsets[-1].clone()
        self.append(offsets)

    def mapped(self) -> Tensor:
        """Returns the whole tensor, mapped from the file. The stream must have been closed."""
        size = self.path.stat().st_size // self.dtype.itemsize
        if size == 0:
            return torch.empty((0, *self.row_shape), dtype=self.dtype)
        flat = torch.from_file(str(self.path), shared=False, size=size, dtype=self.dtype)
        return flat.view(-1, *self.row_shape)


@contextmanager
def temporary_scratch(workers: Workers, shard_words: int = SHARD_WORDS) -> Iterator[Scratch]:
    """For a job that has no output folder to spill into."""
    with TemporaryDirectory(prefix="torchsmt-", ignore_cleanup_errors=True) as folder:
        yield Scratch(workers, Path(folder), shard_words)


def drained(spills: Iterable[Spill]) -> Iterator[Bundle]:
    """Yields each spill's bundle, and deletes its file."""
    for spill in spills:
        bundle = spill.read()
        spill.discard()
        yield bundle


def bucketed(columns: Columns, key: Tensor, ordered: bool = False, **values: Any) -> Bundle:
    """Returns the rows sorted by the bucket of their key, with the buckets' offsets and `values`.

    Rows in the buckets [2, 0, 2] get the order 1, 0, 2, and the offsets are [0, 1, 1, 3, ...].
    If `ordered`, the buckets follow the order in which a `KeyIndex` keeps its keys.
    """
    row_to_bucket = _buckets_of(key, ordered)
    offsets = offsets_of(row_to_bucket.bincount(minlength=_BUCKET_COUNT))
    sorted_columns = select_columns(columns, row_to_bucket.argsort(stable=True))
    return Bundle.of(**sorted_columns, **{_BUCKET_OFFSETS: offsets}, **values)


def _buckets_of(key: Tensor, ordered: bool) -> Tensor:
    """Returns the top bits of a hash of each key: if `ordered`, of the hash that `KeyIndex` uses.

    Hash tables use those same bits, so the keys of an ordered bucket would crowd one end of them.
    """
    digest = key * SCRAMBLE if ordered else mix(key, 0, 0)
    bucket = digest >> (64 - _BUCKET_BITS)  # signed: with 12 bits, -2048 to 2047
    bucket = bucket + _BUCKET_COUNT // 2  # 0 to 4095
    return bucket.short()


def _bytes_by_bucket(bundle: Bundle) -> Tensor:
    """Returns the bytes in each bucket of a `bucketed` bundle, as if all rows were of one size."""
    rows_per_bucket: Tensor = bundle[_BUCKET_OFFSETS].diff()
    total_bytes = sum(
        tensor.nbytes for name, tensor in bundle.tensors.items() if name != _BUCKET_OFFSETS
    )
    bytes_per_row = math.ceil(total_bytes / max(int(rows_per_bucket.sum()), 1))
    return rows_per_bucket * bytes_per_row


def rows_by_spill(
    spills: Sequence[Spill], buckets: slice, names: Sequence[str] = ()
) -> list[Columns]:
    """Returns each spill's rows in these buckets: all of their columns, or those named.

    They are copied, since a file that stays mapped holds far more pages than were read.
    """
    parts = []
    for spill in spills:
        columns = spill.open().columns()
        start, stop = columns.pop(_BUCKET_OFFSETS)[[buckets.start, buckets.stop]].tolist()
        rows = slice(start, stop)
        parts.append({name: _copied(slice_rows(columns[name], rows)) for name in names or columns})
    return parts


def gather(spills: Sequence[Spill], buckets: slice, names: Sequence[str] = ()) -> Columns:
    """Returns the rows of all spills in these buckets, one spill after another."""
    return cat_columns(rows_by_spill(spills, buckets, names))


def row_of(table: Ragged, row: int) -> Tensor:
    """Returns the values of one row, without a copy."""
    return table.values[table.offsets[row] : table.offsets[row + 1]]


def _copied(column: Tensor | Ragged) -> Tensor | Ragged:
    if isinstance(column, Ragged):
        return column.with_values(column.values.clone())
    return column.clone()


def _run_and_spill(
    function: Callable[..., Bundle], arguments: tuple[Any, ...], path: Path | None
) -> Spill:
    """Returns the function's result as a spill at `path`, or in memory if there is no path."""
    bundle = function(*arguments)
    if path is None:
        return Spill(bundle)
    bundle.save(path, durable=False)
    return Spill(path)


def _even_cuts(sizes: Tensor, max_size: int) -> list[slice]:
    """Returns at least one stretch of items. The stretches have about the same total size.

    A stretch is over `max_size` by less than the size of one of its items. With a `max_size` of 6,
    the sizes [3, 3, 2, 4] are cut into `0:2` and `2:4`.
    """
    offsets = offsets_of(sizes)
    total = int(offsets[-1])
    stretch_count = max(min(math.ceil(total / max_size), len(sizes)), 1)
    cut_numbers = torch.arange(1, stretch_count, dtype=torch.float64)
    ideal_offsets = (cut_numbers * total / stretch_count).long()
    cuts = torch.searchsorted(offsets, ideal_offsets).unique()
    is_inside = (offsets[cuts] > 0) & (offsets[cuts] < total)
    bounds = [0, *cuts[is_inside].tolist(), len(sizes)]
    return [slice(start, stop) for start, stop in pairwise(bounds)]

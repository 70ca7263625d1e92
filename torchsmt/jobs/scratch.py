"""Map and reduce in bounded memory: a stage's shards, and the files that it spills meanwhile.

A map task sorts its rows into buckets by a key. A reduce task gathers a range of buckets from every
spill, in the order of the corpus, so what it finds for a key does not depend on how work was cut.
"""

import math
import secrets
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack
from dataclasses import dataclass, field
from itertools import pairwise
from pathlib import Path
from typing import Any, BinaryIO, TypeVar

import torch
from torch import Tensor

from torchsmt.errors import InputError
from torchsmt.jobs.memory import GIGABYTE
from torchsmt.jobs.workers import Tasks, Workers, peeked
from torchsmt.ops.hashing import SCRAMBLE, mix
from torchsmt.ops.ragged import Ragged, offsets_of
from torchsmt.ops.records import Columns, cat_columns, select_columns, stretch
from torchsmt.progress import log
from torchsmt.storage.files import Bundle, raw_bytes

R = TypeVar("R")

SHARD_WORDS = 600_000
_BUCKET_BITS = 12
_BUCKETS = "buckets"


@dataclass(frozen=True)
class Spill:
    """A task's output. It is mapped only while it is open."""

    place: Path | Bundle

    def open(self) -> Bundle:
        return self.place if isinstance(self.place, Bundle) else Bundle.load(self.place)

    def discard(self) -> None:
        if isinstance(self.place, Path):
            self.place.unlink(missing_ok=True)


@dataclass(frozen=True)
class Scratch:
    """Without a folder, everything stays in this process and in memory."""

    workers: Workers = field(default_factory=Workers)
    folder: Path | None = None
    shard_words: int = SHARD_WORDS

    def shards(self, lengths: Tensor, bytes_per_word: int = 0) -> list[Tensor]:
        """The rows of a corpus, in even stretches. A stage whose result would depend on the cuts
        gives no `bytes_per_word`, so that the memory budget has no say in them."""
        words = self.words_at_once(bytes_per_word)
        return [torch.arange(own.start, own.stop) for own in _even_cuts(lengths, words)]

    def words_at_once(self, bytes_per_word: int = 0) -> int:
        affordable = self.workers.task_memory // bytes_per_word if bytes_per_word else math.inf
        return max(int(min(self.shard_words, affordable)), 1)

    def map(self, function: Callable[..., R], tasks: Tasks) -> Iterator[R]:
        """For results that are small. The function must be importable."""
        return self.workers.map(function, tasks, self.folder)

    def spill(self, function: Callable[..., Bundle], tasks: Tasks) -> list[Spill]:
        """`map` for results that go to disk, unless there is only one."""
        several, tasks = peeked(tasks)
        in_memory = self.folder is None or not (several or self.workers.scheduler)
        wrapped = ((function, own, None if in_memory else self._path()) for own in tasks)
        return list(self.map(_spilled, wrapped))

    def ranges(self, spills: Sequence[Spill], expansion: float) -> list[slice]:
        """Of buckets, for reduce tasks that need `expansion` times the bytes that they gather."""
        load = torch.zeros(1 << _BUCKET_BITS, dtype=torch.int64)
        for spill in spills:
            rows = (bundle := spill.open())[_BUCKETS].diff()
            size = sum(t.nbytes for name, t in bundle.tensors.items() if name != _BUCKETS)
            load += rows * math.ceil(size / max(int(rows.sum()), 1))
        if (needed := int(load.max()) * expansion) > max(self.workers.task_memory, GIGABYTE):
            about = (
                "The commonest word or rule needs a task of about %.1f GB, which is over budget."
            )
            log.warning(about, needed / GIGABYTE)
        share = math.ceil(int(load.sum()) / min(len(spills), self.workers.count))
        return _even_cuts(load, max(min(int(self.workers.task_memory / expansion), share), 1))

    def join(self, parts: Iterable[Bundle]) -> Bundle:
        """The tensors and `Ragged`s of the parts, end to end, mapped from disk."""
        several, parts = peeked(parts)
        if not several:
            return Bundle(next(parts).tensors)
        if self.folder is None:
            return Bundle.of(**cat_columns([part.columns() for part in parts]))
        kinds: dict[str, tuple[torch.dtype, torch.Size, Path]] = {}
        files: dict[str, BinaryIO] = {}
        ends: dict[str, Tensor] = {}
        try:
            with ExitStack() as stack:
                for name, tensor in (item for part in parts for item in part.tensors.items()):
                    if name not in kinds:
                        kinds[name] = tensor.dtype, tensor.shape[1:], self._path()
                        files[name] = stack.enter_context(open(kinds[name][2], "wb"))
                    if name.endswith(".offsets"):
                        tensor = tensor[1:] + ends[name] if name in ends else tensor
                        ends[name] = tensor[-1].clone() if len(tensor) else ends[name]
                    files[name].write(raw_bytes(tensor))
        except OSError as error:
            raise InputError(f"Cannot write in {self.folder}: {error.strerror}.") from None
        return Bundle({name: _mapped(*kind) for name, kind in kinds.items()})

    def join_texts(self, texts: Iterable[Ragged]) -> Ragged:
        """`Ragged.cat`, on disk."""
        return self.join(Bundle.of(text=text) for text in texts).ragged("text")

    def _path(self) -> Path:
        assert self.folder is not None
        return self.folder.resolve() / f"spill-{secrets.token_hex(8)}"


def drained(spills: Iterable[Spill]) -> Iterator[Bundle]:
    """Each in turn, deleted once the next is asked for."""
    for spill in spills:
        yield spill.open()
        spill.discard()


def bucketed(columns: Columns, key: Tensor, ordered: bool = False, **values: Any) -> Bundle:
    """The rows by the top bits of a hash of their keys: if `ordered`, that of a `KeyIndex`.

    Hash tables use those same bits, so the keys of an ordered bucket would crowd one end of them.
    """
    digest = key * SCRAMBLE if ordered else mix(key, 0, 0)
    bucket = (digest >> (64 - _BUCKET_BITS)) + (1 << (_BUCKET_BITS - 1))
    bucket = bucket.short()
    bounds = offsets_of(bucket.bincount(minlength=1 << _BUCKET_BITS))
    rows = select_columns(columns, bucket.argsort(stable=True))
    return Bundle.of(**rows, **{_BUCKETS: bounds}, **values)


def pieces(spills: Sequence[Spill], buckets: slice, names: Sequence[str] = ()) -> list[Columns]:
    """Each spill's rows in these buckets: all of their columns, or those named.

    They are copied, since a file that stays mapped holds far more pages than were read.
    """
    found = []
    for spill in spills:
        columns = spill.open().columns()
        rows = slice(*columns.pop(_BUCKETS)[[buckets.start, buckets.stop]].tolist())
        found.append({name: _copied(stretch(columns[name], rows)) for name in names or columns})
    return found


def gather(spills: Sequence[Spill], buckets: slice, names: Sequence[str] = ()) -> Columns:
    return cat_columns(pieces(spills, buckets, names))


def row_of(table: Ragged, row: int) -> Tensor:
    return table.values[table.offsets[row] : table.offsets[row + 1]]


def _copied(column: Tensor | Ragged) -> Tensor | Ragged:
    return (
        column.with_values(column.values.clone()) if isinstance(column, Ragged) else column.clone()
    )


def _spilled(
    function: Callable[..., Bundle], arguments: tuple[Any, ...], path: Path | None
) -> Spill:
    bundle = function(*arguments)
    if path:
        bundle.save(path, durable=False)
    return Spill(path or bundle)


def _even_cuts(sizes: Tensor, most: int) -> list[slice]:
    """At least one stretch. One is over `most` by less than the size of one of its items."""
    offsets = offsets_of(sizes)
    total = int(offsets[-1])
    count = max(min(math.ceil(total / most), len(sizes)), 1)
    wanted = (torch.arange(1, count, dtype=torch.float64) * total / count).long()
    inner = torch.searchsorted(offsets, wanted).unique()
    inner = inner[(offsets[inner] > 0) & (offsets[inner] < total)].tolist()
    return [slice(start, stop) for start, stop in pairwise([0, *inner, len(sizes)])]


def _mapped(dtype: torch.dtype, shape: torch.Size, path: Path) -> Tensor:
    if (count := path.stat().st_size // dtype.itemsize) == 0:
        return torch.empty((0, *shape), dtype=dtype)
    return torch.from_file(str(path), shared=False, size=count, dtype=dtype).view(-1, *shape)

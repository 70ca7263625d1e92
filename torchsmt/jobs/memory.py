"""The memory budget, and keeping a process near to it."""

import ctypes
import gc
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from torchsmt.errors import InputError

GIGABYTE = 1 << 30
SHARD_WORDS = 600_000
_TASK_SHARE = 0.45  # of a process's memory; the rest is Python, torch, and the command's own tables
_UNIT_BYTES = {"M": 1 << 20, "G": 1 << 30, "T": 1 << 40}
_C_LIBRARY = ctypes.CDLL(None) if sys.platform == "linux" else None
_MALLOC_TRIM = getattr(_C_LIBRARY, "malloc_trim", None)  # which not every C library has
_MALLOPT = getattr(_C_LIBRARY, "mallopt", None)
_TRIM_THRESHOLD, _MMAP_THRESHOLD = -1, -3  # its options
_LARGEST_ON_HEAP = 32 << 20  # bytes, up to which glibc raises that second threshold by itself


def parse_memory(text: str) -> int:
    """Returns the bytes in a size such as `8G`, `1.5 GiB` or `2560 MB`."""
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([MGT])(?:I?B)?", str(text).strip().upper())
    size = 0
    if match:
        number, unit = match.groups()
        size = int(float(number) * _UNIT_BYTES[unit])
    if size < GIGABYTE:
        raise InputError(f"--memory takes a size of at least 1G, such as 8G, but got '{text}'.")
    return size


def task_share(memory: int, processes: int) -> int:
    """Returns the bytes that one task may use, when so many processes share `memory` bytes."""
    return int(_TASK_SHARE * memory / processes)


def release_memory() -> None:
    """Hands freed memory back to the system. glibc would keep as much as a process ever used."""
    if _MALLOC_TRIM:
        _MALLOC_TRIM(0)


@contextmanager
def keeping_memory() -> Iterator[None]:
    """Runs a block in which freed memory stays with the process.

    Each step of a network frees what the next one asks for again, and fresh pages are slow.
    """
    if _MALLOPT:
        _MALLOPT(_MMAP_THRESHOLD, _LARGEST_ON_HEAP)
        _MALLOPT(_TRIM_THRESHOLD, GIGABYTE)
    try:
        yield
    finally:
        if _MALLOPT:
            _MALLOPT(_TRIM_THRESHOLD, 2 * _LARGEST_ON_HEAP)


@contextmanager
def as_task() -> Iterator[None]:
    """Runs a block without the garbage collector, and then releases the memory that it freed.

    Tasks make millions of small tuples and next to no cycles, so collecting is wasted time.
    """
    was_collecting = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_collecting:
            gc.enable()
        release_memory()

"""The memory budget, and keeping a process near to it."""

import ctypes
import gc
import re
import sys
from collections.abc import Iterator
from contextlib import contextmanager

from torchsmt.errors import InputError

GIGABYTE = 1 << 30
_TASK_SHARE = 0.45  # of a process's memory; the rest is Python, torch, and the command's own tables
_TRIM = getattr(ctypes.CDLL(None), "malloc_trim", None) if sys.platform == "linux" else None


def parse_memory(text: str) -> int:
    match = re.fullmatch(r"(\d+(?:\.\d+)?) ?([MGT])(?:I?B)?", str(text).strip().upper())
    size = match and int(float(match[1]) * 1024 ** (2 + "MGT".index(match[2])))
    if not size or size < GIGABYTE:
        raise InputError(f"--memory takes a size of at least 1G, such as 8G, but got '{text}'.")
    return size


def task_share(memory: int, processes: int) -> int:
    return int(_TASK_SHARE * memory / processes)


def release_memory() -> None:
    """Hand freed memory back to the system. glibc would keep as much as a process ever used."""
    if _TRIM:
        _TRIM(0)


@contextmanager
def as_task() -> Iterator[None]:
    """Tasks make millions of small tuples and next to no cycles, so collecting is wasted time."""
    was_on = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_on:
            gc.enable()
        release_memory()

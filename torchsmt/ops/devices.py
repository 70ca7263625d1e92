"""What a device can do and hold, and batches that suit it."""

from collections.abc import Callable, Iterator, Sequence
from functools import cache
from typing import TypeVar

import torch
from torch import Tensor

from torchsmt.errors import InputError
from torchsmt.ops.ragged import length_batches
from torchsmt.progress import log, map_batches, progress

T = TypeVar("T")

_ASSUMED_BYTES = 4 << 30  # of a device that cannot be asked
_SHARE = 0.8  # of the free memory, since an allocator wastes some
# MPS and CUDA's libraries raise no class of their own.
_SIGNS_OF_NO_MEMORY = "out of memory", "Invalid buffer size", "STATUS_ALLOC_FAILED"


def precise(values: Tensor, device: torch.device | None = None) -> Tensor:
    """Returns the values in double precision, or in single on a device without it, such as MPS."""
    device = device or values.device
    return values.to(torch.float64 if device.type in ("cpu", "cuda") else torch.float32).to(device)


@cache
def require_operations(device: torch.device) -> None:
    """Tries the operations that some releases of torch lack on MPS."""
    index = torch.zeros(1, dtype=torch.int64, device=device)
    try:
        index.index_copy(0, index, index).cummin(0)
        torch.nn.functional.embedding_bag(index, torch.zeros((1, 1), device=device), index)
    except NotImplementedError:
        cause = f"torch {torch.__version__} lacks operations on {device.type}"
        raise InputError(f"{cause}. Install torch 2.13 or later, or use the CPU.") from None


def affordable_words(device: torch.device, bytes_per_word: int) -> int:
    """Returns the words in a batch that fills the device."""
    free = _ASSUMED_BYTES
    if device.type == "cuda":
        cached = torch.cuda.memory_reserved(device) - torch.cuda.memory_allocated(device)
        free = torch.cuda.mem_get_info(device)[0] + cached
    elif device.type == "mps":
        free = torch.mps.recommended_max_memory() - torch.mps.current_allocated_memory()
    return max(int(_SHARE * free) // bytes_per_word, 1)


def run_batches(
    work: Callable[[list[int]], T],
    lengths: Sequence[int],
    words: int,
    device: torch.device,
    label: str,
    threads: int = 1,
    padded: bool = True,
) -> list[T]:
    """Returns what `work` makes of each batch of places, longest rows first.

    The CPU has a batch under way on each thread. A device takes one after another, and if its
    memory runs out, goes on in batches of half the size.
    """
    batches = list(length_batches(lengths, words, padded))
    if device.type == "cpu":
        return map_batches(work, batches, label, threads)
    require_operations(device)

    def results(batch: list[int]) -> Iterator[T]:
        nonlocal words
        own_lengths = [lengths[place] for place in batch]
        parts = list(length_batches(own_lengths, words, padded))
        if len(parts) > 1:
            for part in parts:
                yield from results([batch[index] for index in part])
        elif attempt := _within_memory(work, batch):
            yield attempt[0]
        elif len(batch) == 1:
            cause = f"{device} has too little free memory for a sentence of {own_lengths[0]} words"
            raise InputError(f"{cause}. Free some, narrow the search, or use the CPU.")
        else:
            words = sum(own_lengths) // 2
            log.info("%s ran out of memory. Going on in batches of %d words.", device, words)
            yield from results(batch)

    return [result for batch in progress(batches, label) for result in results(batch)]


def _within_memory(work: Callable[[list[int]], T], batch: list[int]) -> tuple[T] | None:
    """Returns None if memory ran out. By then the failed attempt's tensors are free."""
    try:
        return (work(batch),)
    except RuntimeError as error:
        if is_out_of_memory(error):
            return None
        raise


def is_out_of_memory(error: RuntimeError) -> bool:
    is_told = any(sign in str(error) for sign in _SIGNS_OF_NO_MEMORY)
    return is_told or isinstance(error, torch.OutOfMemoryError)

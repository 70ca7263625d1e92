"""Notices, and loops under progress bars. Both go to stderr, which leaves stdout to results."""

import logging
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import copy_context
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")
R = TypeVar("R")

log = logging.getLogger("torchsmt")


def progress(items: Iterable[T], label: str) -> Iterable[T]:
    """Iterate under a bar, drawn only on a terminal and only once the loop has run for a second."""
    return tqdm(items, desc=label, leave=False, disable=None, delay=1.0)


def map_batches(work: Callable[[T], R], batches: Sequence[T], label: str, threads: int) -> list[R]:
    """The results in order, with up to `threads` batches under way at once."""
    if threads == 1 or len(batches) <= 1:
        return [work(batch) for batch in progress(batches, label)]
    with ThreadPoolExecutor(threads) as workers:
        jobs = [workers.submit(copy_context().run, work, batch) for batch in batches]
        try:
            return [job.result() for job in progress(jobs, label)]
        finally:
            workers.shutdown(cancel_futures=True)

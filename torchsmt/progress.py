"""Notices and progress bars. Both go to stderr, which leaves stdout to results."""

import logging
from collections.abc import Iterable
from typing import TypeVar

from tqdm import tqdm

T = TypeVar("T")

log = logging.getLogger("torchsmt")


def progress(items: Iterable[T], label: str) -> Iterable[T]:
    """Iterate under a bar, drawn only on a terminal and only once the loop has run for a second."""
    return tqdm(items, desc=label, leave=False, disable=None, delay=1.0)

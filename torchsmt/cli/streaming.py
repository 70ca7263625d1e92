"""Answers input as it arrives: line by line if it comes slowly, in batches if it comes fast."""

import queue
import sys
import threading
from collections.abc import Callable, Iterable, Iterator
from typing import TypeVar

from torchsmt.corpus.segments import Segment, stream_segments
from torchsmt.engine.preparation import TooLongError
from torchsmt.text.reading import line_error

T = TypeVar("T")

CHUNK = 2000  # sentences held at once
_FIRST, _GROWTH = 16, 4  # chunks start small, so that the first answer comes soon
_PATIENCE = 0.02  # seconds to wait for one more line


def answer_stream(
    path: str, encoding: str | None, answer: Callable[[list[Segment], int], None], most: int = CHUNK
) -> None:
    """`answer` gets some segments, and the number of those before them, and prints its results."""
    done = 0
    for chunk in _as_they_come(stream_segments(path, encoding), most):
        segments = [segment for _, segment in chunk]
        try:
            answer(segments, done)
        except TooLongError as error:
            answer(segments[: error.place], done)
            raise line_error(path, chunk[error.place][0], error.cause) from None
        finally:
            sys.stdout.flush()
        done += len(chunk)


def _as_they_come(items: Iterable[T], most: int) -> Iterator[list[T]]:
    """Chunks of up to `most` items. A chunk ends early when the next item is not there yet."""
    waiting: queue.Queue[tuple[T] | Exception | None] = queue.Queue(most)

    def read() -> None:
        try:
            for item in items:
                waiting.put((item,))
            waiting.put(None)
        except Exception as error:  # raised again by the consumer, after the items before it
            waiting.put(error)

    threading.Thread(target=read, daemon=True).start()
    chunk = list[T]()
    size = min(_FIRST, most)
    while True:
        try:
            entry = waiting.get(timeout=_PATIENCE if chunk else None)
        except queue.Empty:
            yield chunk
            chunk = []
            continue
        if isinstance(entry, tuple):
            chunk.append(entry[0])
        if chunk and (len(chunk) == size or not isinstance(entry, tuple)):
            yield chunk
            chunk = []
            size = min(size * _GROWTH, most)
        if isinstance(entry, Exception):
            raise entry
        if entry is None:
            return

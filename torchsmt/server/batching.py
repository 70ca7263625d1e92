"""One thread directs the models' work, and translates the lines that wait as one batch."""

import math
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, field
from typing import Any, TypeVar

from torchsmt.engine.engine import Engine
from torchsmt.engine.hypothesis import Hypothesis
from torchsmt.engine.preparation import TooLongError
from torchsmt.engine.request import Request
from torchsmt.engine.translation import translate

T = TypeVar("T")

Texts = list[list[str]]  # for each line, its translation and then the alternatives

# Of one client at once, so that a long text does not hold the others up.
_TURN_LINES = 64
_TURN_CHARACTERS = 4000
_LEAST_SHARE = 6  # lines for a thread
_BATCH_LINES = 512
_PATIENCE = 0.002  # seconds to wait for one more request, while they keep coming


@dataclass(frozen=True)
class _Task:
    work: Callable[[], Any]
    future: Future[Any] = field(default_factory=Future)


@dataclass(frozen=True)
class _Lines:
    engine: Engine
    request: Request
    lines: Sequence[str]
    future: Future[Texts] = field(default_factory=Future)

    def asks_as(self, other: "_Lines") -> bool:
        return self.engine is other.engine and self.request == other.request


class Batcher:
    def __init__(self, threads: int) -> None:
        self.batches = 0  # that it has translated
        self._threads = threads
        self._pool = ThreadPoolExecutor(threads)
        self._waiting: deque[_Lines | _Task | None] = deque()
        self._changed = threading.Condition()
        self._worker = threading.Thread(target=self._work, name="torchsmt", daemon=True)
        self._worker.start()

    def translate(self, engine: Engine, request: Request, lines: Sequence[str]) -> Future[Texts]:
        self._put(job := _Lines(engine, request, lines))
        return job.future

    def call(self, work: Callable[[], T]) -> Future[T]:
        """Run it between two batches."""
        self._put(job := _Task(work))
        return job.future

    def close(self) -> None:
        self._put(None)
        self._worker.join()
        self._pool.shutdown()

    def _put(self, job: _Lines | _Task | None) -> None:
        with self._changed:
            self._waiting.append(job)
            self._changed.notify()

    def _work(self) -> None:
        while True:
            with self._changed:
                self._changed.wait_for(lambda: self._waiting)
                for _ in range(_BATCH_LINES // 16):
                    if not self._changed.wait(_PATIENCE):
                        break
                first = self._waiting.popleft()
                batch = self._batch_with(first) if isinstance(first, _Lines) else []
            if first is None:
                return
            if isinstance(first, _Task):
                self._run(first)
            elif wanted := [job for job in batch if job.future.set_running_or_notify_cancel()]:
                self._translate(wanted)

    def _batch_with(self, first: _Lines) -> list[_Lines]:
        """Takes the waiting jobs that ask the same of the same model."""
        batch = [first]
        size = len(first.lines)
        for _ in range(len(self._waiting)):
            job = self._waiting.popleft()
            if isinstance(job, _Lines) and job.asks_as(first) and size < _BATCH_LINES:
                batch.append(job)
                size += len(job.lines)
            else:
                self._waiting.append(job)
        return batch

    def _run(self, task: _Task) -> None:
        if task.future.set_running_or_notify_cancel():
            try:
                task.future.set_result(task.work())
            except Exception as error:
                task.future.set_exception(error)

    def _on_threads(self, job: _Lines, lines: list[str]) -> list[list[Hypothesis]]:
        """A batch here is too small for `translate` to share it out."""
        if len(lines) < 2 * _LEAST_SHARE or job.engine.systems.device.type != "cpu":
            return translate(job.engine, lines, job.request)
        size = max(math.ceil(len(lines) / self._threads), _LEAST_SHARE)

        def work(start: int) -> list[list[Hypothesis]]:
            try:
                return translate(job.engine, lines[start : start + size], job.request)
            except TooLongError as error:
                raise TooLongError(start + error.place, error.tokens) from None

        shares = self._pool.map(work, range(0, len(lines), size))
        return [hypotheses for share in shares for hypotheses in share]

    def _translate(self, batch: Sequence[_Lines]) -> None:
        """If the batch fails, its halves are tried apart, so that only the job at fault fails."""
        first = batch[0]
        self.batches += 1
        try:
            lines = [line for job in batch for line in job.lines]
            lists = iter(self._on_threads(first, lines))
        except Exception as error:
            if len(batch) == 1:
                first.future.set_exception(error)
            else:
                self._translate(batch[: len(batch) // 2])
                self._translate(batch[len(batch) // 2 :])
            return
        for job in batch:
            job.future.set_result([[h.text for h in next(lists)] for _ in job.lines])


def turns(lines: Iterable[str]) -> Iterator[list[str]]:
    """The lines in parts, each of which waits for the one before it."""
    turn: list[str] = []
    for line in lines:
        if turn and (len(turn) == _TURN_LINES or sum(map(len, [*turn, line])) > _TURN_CHARACTERS):
            yield turn
            turn = []
        turn.append(line)
    if turn:
        yield turn

"""The stage runner: each step of training is cached under a hash of its inputs and settings."""

import dataclasses
import hashlib
import json
import secrets
import shutil
import time
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from filelock import FileLock

from torchsmt.errors import InputError
from torchsmt.jobs.memory import release_memory
from torchsmt.jobs.scratch import SHARD_WORDS, Scratch
from torchsmt.jobs.workers import Workers
from torchsmt.progress import log
from torchsmt.storage.files import Bundle, make_folder, write_lines

# Part of every key. Raise it when a stage's output changes for the same inputs and settings.
CACHE_VERSION = 2
_LOCK = "lock"
_ABANDONED_SECONDS = 600


@dataclass(frozen=True)
class Artifact:
    """A stage's output. `key` stands for it among the inputs of later stages."""

    key: str
    bundle: Bundle

    @staticmethod
    def of(bundle: Bundle) -> "Artifact":
        return Artifact(bundle.digest(), bundle)


class Stages:
    """Without a folder nothing is kept, and every stage runs, in this process."""

    def __init__(
        self,
        folder: Path | None = None,
        workers: Workers | None = None,
        shard_words: int = SHARD_WORDS,
    ) -> None:
        self.folder = folder
        self.workers = workers or Workers()
        self.shard_words = shard_words
        self.cpu_seconds: Counter[str] = Counter()  # by stage name, for the stages that ran
        self.seconds: Counter[str] = Counter()  # likewise, by the clock on the wall
        self.saved_seconds = 0.0  # the CPU time that the cached stages had cost when they ran
        self.running: list[str] = []  # innermost last
        if folder:
            _sweep(folder)

    def clock(self) -> float:
        """CPU seconds of all processes, as they would be without the cache."""
        return time.process_time() + self.workers.cpu_seconds + self.saved_seconds

    def run(self, name: str, inputs: Sequence[Any], compute: Callable[[], Bundle]) -> Artifact:
        """`inputs` are all that `compute` depends on: artifacts, settings and JSON values."""
        described = json.dumps([CACHE_VERSION, name, *inputs], default=_describe, sort_keys=True)
        key = hashlib.sha256(described.encode()).hexdigest()
        path = self.folder / f"{name}-{key[:16]}.safetensors" if self.folder else None
        if path and path.exists():
            try:
                bundle = Bundle.load(path)
                log.info("%s: cached", name)
                with suppress(OSError, ValueError):
                    self.saved_seconds += float(path.with_suffix(".seconds").read_text())
                return Artifact(key, bundle)
            except InputError as error:
                log.warning("%s Computing it again.", error)
        start = self._unclaimed()
        self.running.append(name)
        try:
            bundle = compute()
            if path:
                make_folder(path.parent)
                bundle.save(path)
                bundle = Bundle.load(path)  # mapped, so that its memory is free again
        finally:
            self.running.pop()
        release_memory()
        cpu, wall = (now - then for now, then in zip(self._unclaimed(), start, strict=True))
        self.cpu_seconds.update({name: cpu})
        self.seconds.update({name: wall})
        log.info("%s: %.1f seconds, %.1f of CPU", name, wall, cpu)
        if path:
            write_lines(path.with_suffix(".seconds"), [f"{cpu:.2f}"])
        return Artifact(key, bundle)

    def sharded(
        self, name: str, inputs: Sequence[Any], compute: Callable[[Scratch], Bundle]
    ) -> Artifact:
        """`run` for a stage that maps over shards."""
        with ExitStack() as stack:
            return self.run(name, inputs, lambda: compute(stack.enter_context(self.scratch(name))))

    @contextmanager
    def scratch(self, name: str) -> Iterator[Scratch]:
        """Its folder is deleted at the end. Until then it is locked, so other runs leave it."""
        if self.folder is None:
            yield Scratch(self.workers, None, self.shard_words)
            return
        make_folder(folder := self.folder / f"{name}-{secrets.token_hex(4)}.scratch")
        try:
            with ExitStack() as stack:
                with suppress(OSError, NotImplementedError):  # some file systems have no locks
                    stack.enter_context(FileLock(folder / _LOCK))
                yield Scratch(self.workers, folder, self.shard_words)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def _unclaimed(self) -> tuple[float, float]:
        """CPU and wall time, less that of the stages that have ended."""
        cpu = self.clock() - self.saved_seconds - self.cpu_seconds.total()
        return cpu, time.perf_counter() - self.seconds.total()


def _sweep(folder: Path) -> None:
    """Delete what killed runs left behind."""
    for scratch in folder.glob("*.scratch"):
        with suppress(OSError, NotImplementedError):  # which includes finding it locked
            with FileLock(scratch / _LOCK, timeout=0):
                shutil.rmtree(scratch, ignore_errors=True)
    for partial in folder.glob(".*.partial"):
        with suppress(OSError):
            if time.time() - partial.stat().st_mtime > _ABANDONED_SECONDS:
                partial.unlink()


def _describe(item: Any) -> Any:
    return item.key if isinstance(item, Artifact) else dataclasses.asdict(item)

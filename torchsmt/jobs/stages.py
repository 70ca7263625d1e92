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
from typing import Any, NamedTuple

from filelock import FileLock

from torchsmt.errors import InputError
from torchsmt.jobs.memory import release_memory
from torchsmt.jobs.scratch import SHARD_WORDS, Scratch
from torchsmt.jobs.workers import Workers
from torchsmt.progress import log
from torchsmt.storage.files import Bundle, delete, make_folder, write_lines

# Part of every key. Raise it when a stage's output changes for the same inputs and settings.
CACHE_VERSION = 5
_LOCK = "lock"
_ABANDONED_SECONDS = 600


@dataclass(frozen=True)
class Artifact:
    """A stage's output. `key` stands for it among the inputs of later stages."""

    key: str
    bundle: Bundle

    @staticmethod
    def of(bundle: Bundle) -> "Artifact":
        """Returns an artifact whose key is the hash of its content."""
        return Artifact(bundle.digest(), bundle)


class _Seconds(NamedTuple):
    cpu: float
    wall: float


class Stages:
    """Runs stages, keeps their outputs in a folder, and records how long each took.

    Without a folder nothing is kept, and every stage runs, in this process.
    """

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
            _delete_leftovers(folder)

    def clock(self) -> float:
        """Returns the CPU seconds of all processes, as they would be without the cache."""
        return time.process_time() + self.workers.cpu_seconds + self.saved_seconds

    def run(self, name: str, inputs: Sequence[Any], compute: Callable[[], Bundle]) -> Artifact:
        """Returns a stage's output, from the cache if it is there and else from `compute`.

        `inputs` are all that `compute` depends on: artifacts, settings and JSON values.
        """
        key = _cache_key(name, inputs)
        path = self.folder / f"{name}-{key[:16]}.safetensors" if self.folder else None
        bundle = self._load_cached(name, path) if path else None
        if bundle is None:
            bundle = self._compute_and_save(name, compute, path)
            if checkpoint := self.checkpoint(name, inputs):
                delete(checkpoint)
        return Artifact(key, bundle)

    def checkpoint(self, name: str, inputs: Sequence[Any]) -> Path | None:
        """Returns a file in which a long stage may keep its progress. It goes when that ends."""
        if self.folder is None:
            return None
        return self.folder / f"{name}-{_cache_key(name, inputs)[:16]}.unfinished.safetensors"

    def sharded(
        self, name: str, inputs: Sequence[Any], compute: Callable[[Scratch], Bundle]
    ) -> Artifact:
        """Returns what `run` does, for a stage that maps over shards."""
        # The output may be mapped from the scratch folder, which must stay until it is saved.
        with ExitStack() as stack:

            def compute_with_scratch() -> Bundle:
                scratch = stack.enter_context(self.scratch(name))
                return compute(scratch)

            return self.run(name, inputs, compute_with_scratch)

    @contextmanager
    def scratch(self, name: str) -> Iterator[Scratch]:
        """Yields a `Scratch` whose folder is deleted at the end.

        Until then the folder is locked, so that other runs leave it.
        """
        if self.folder is None:
            yield Scratch(self.workers, None, self.shard_words)
            return
        folder = self.folder / f"{name}-{secrets.token_hex(4)}.scratch"
        make_folder(folder)
        try:
            with ExitStack() as stack:
                with suppress(OSError, NotImplementedError):  # some file systems have no locks
                    stack.enter_context(FileLock(folder / _LOCK))
                yield Scratch(self.workers, folder, self.shard_words)
        finally:
            shutil.rmtree(folder, ignore_errors=True)

    def _load_cached(self, name: str, path: Path) -> Bundle | None:
        """Returns a stage's cached output, or None if it is missing or damaged."""
        if not path.exists():
            return None
        try:
            bundle = Bundle.load(path)
        except InputError as error:
            log.warning("%s Computing it again.", error)
            return None
        log.info("%s: cached", name)
        with suppress(OSError, ValueError):
            self.saved_seconds += float(path.with_suffix(".seconds").read_text())
        return bundle

    def _compute_and_save(
        self, name: str, compute: Callable[[], Bundle], path: Path | None
    ) -> Bundle:
        """Returns the output of `compute`. With a path, it is cached along with its CPU time."""
        start = self._time_outside_ended_stages()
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
        end = self._time_outside_ended_stages()
        cpu = end.cpu - start.cpu
        wall = end.wall - start.wall
        self.cpu_seconds.update({name: cpu})
        self.seconds.update({name: wall})
        log.info("%s: %.1f seconds, %.1f of CPU", name, wall, cpu)
        if path:
            write_lines(path.with_suffix(".seconds"), [f"{cpu:.2f}"])
        return bundle

    def _time_outside_ended_stages(self) -> _Seconds:
        """Returns the CPU and wall time, less that of the stages that have ended.

        By these clocks, a stage is not charged for the stages that run inside it.
        """
        cpu = self.clock() - self.saved_seconds - self.cpu_seconds.total()
        wall = time.perf_counter() - self.seconds.total()
        return _Seconds(cpu, wall)


def _delete_leftovers(folder: Path) -> None:
    """Deletes what killed runs left behind."""
    for scratch in folder.glob("*.scratch"):
        with suppress(OSError, NotImplementedError):  # which includes finding it locked
            with FileLock(scratch / _LOCK, timeout=0):
                shutil.rmtree(scratch, ignore_errors=True)
    for partial in folder.glob(".*.partial"):
        with suppress(OSError):
            age = time.time() - partial.stat().st_mtime
            if age > _ABANDONED_SECONDS:
                partial.unlink()


def _cache_key(name: str, inputs: Sequence[Any]) -> str:
    """Returns the hash of a stage's name and inputs."""
    description = json.dumps([CACHE_VERSION, name, *inputs], default=_as_json, sort_keys=True)
    return hashlib.sha256(description.encode()).hexdigest()


def _as_json(item: Any) -> Any:
    """Returns the JSON value that stands for an artifact, or for a dataclass of settings."""
    return item.key if isinstance(item, Artifact) else dataclasses.asdict(item)

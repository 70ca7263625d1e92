"""The stage runner: each step of training is cached under a hash of its inputs and settings."""

import dataclasses
import hashlib
import json
import time
from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.storage.files import Bundle, make_folder, write_lines

# Part of every key. Raise it when a stage's output changes for the same inputs and settings.
CACHE_VERSION = 1


@dataclass(frozen=True)
class Artifact:
    """A stage's output. `key` stands for it among the inputs of later stages."""

    key: str
    bundle: Bundle

    @staticmethod
    def of(bundle: Bundle) -> "Artifact":
        return Artifact(bundle.digest(), bundle)


class Stages:
    """Without a folder nothing is kept, and every stage runs."""

    def __init__(self, folder: Path | None = None) -> None:
        self.folder = folder
        self.cpu_seconds: dict[str, float] = {}  # by stage name, for the stages that ran
        self.saved_seconds = 0.0  # what the stages that were cached had cost when they ran

    def clock(self) -> float:
        """CPU seconds, as they would be without the cache."""
        return time.process_time() + self.saved_seconds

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
        if path:
            make_folder(path.parent)
        counted, start = sum(self.cpu_seconds.values()), time.process_time()
        bundle = compute()
        inner = sum(self.cpu_seconds.values()) - counted
        seconds = time.process_time() - start - inner
        self.cpu_seconds[name] = self.cpu_seconds.get(name, 0.0) + seconds
        log.info("%s: %.1f CPU seconds", name, seconds)
        if path:
            write_lines(path.with_suffix(".seconds"), [f"{seconds:.2f}"])
            bundle.save(path)
        return Artifact(key, bundle)


def _describe(item: Any) -> Any:
    return item.key if isinstance(item, Artifact) else dataclasses.asdict(item)

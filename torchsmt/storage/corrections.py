"""The file of a model's corrections: one JSON object a line, oldest first.

Each change writes a new file and puts it in the old one's place, under a lock. So a reader sees
whole lines only, a kill loses nothing that was confirmed, and two programs may write at once.
"""

import json
import threading
import unicodedata
from collections.abc import Callable, Iterable, Sequence
from pathlib import Path
from typing import NamedTuple

from torchsmt.errors import InputError
from torchsmt.storage.files import write_lines

CORRECTIONS = "corrections.jsonl"
_LOCK = ".corrections.lock"


class Correction(NamedTuple):
    source: str
    target: str


def source_key(line: str) -> str:
    """Lines with the same key are the same sentence."""
    return " ".join(unicodedata.normalize("NFC", line).split())


class CorrectionFile:
    """Without a folder, the corrections are kept in memory."""

    def __init__(self, folder: Path | None = None) -> None:
        self.path = folder.resolve() / CORRECTIONS if folder else None
        self._held: tuple[Correction, ...] = ()
        self._stamp: tuple[int, int, int] | None = None  # of the file that `_held` is from

    def read(self) -> tuple[Correction, ...]:
        """The same tuple for as long as the file stays the same. A source's last line counts."""
        if self.path is not None and (stamp := _stamp_of(self.path)) != self._stamp:
            self._held = _latest(_parsed(self.path)) if stamp else ()
            self._stamp = stamp
        return self._held

    def add(self, corrections: Sequence[Correction]) -> None:
        """They replace earlier corrections of their sources."""
        if corrections:
            self._change(lambda held: _latest([*held, *corrections]))

    def remove(self, sources: Iterable[str]) -> int:
        """Returns how many there were."""
        keys = set(map(source_key, sources))
        if not any(source_key(source) in keys for source, _ in self.read()):
            return 0
        return -self._change(lambda held: [c for c in held if source_key(c.source) not in keys])

    def _change(self, changed: Callable[[Sequence[Correction]], Sequence[Correction]]) -> int:
        """Returns by how many the corrections grew."""
        if self.path is None:
            with _IN_MEMORY:
                before = self._held
                self._held = tuple(changed(before))
                return len(self._held) - len(before)
        from filelock import FileLock  # translating does without

        try:
            with FileLock(self.path.with_name(_LOCK)):
                before = _latest(_parsed(self.path)) if self.path.exists() else ()
                after = tuple(changed(before))
                write_lines(self.path, (json.dumps(c._asdict(), ensure_ascii=False) for c in after))
                self._held = after
                self._stamp = _stamp_of(self.path)
        except OSError as error:
            raise InputError(f"Cannot write {self.path}: {error.strerror}.") from None
        return len(after) - len(before)


_IN_MEMORY = threading.Lock()


def _stamp_of(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except FileNotFoundError:
        return None
    return status.st_ino, status.st_size, status.st_mtime_ns


def _latest(corrections: Iterable[Correction]) -> tuple[Correction, ...]:
    by_source: dict[str, Correction] = {}
    for correction in corrections:
        key = source_key(correction.source)
        by_source.pop(key, None)
        by_source[key] = correction
    return tuple(by_source.values())


def _parsed(path: Path) -> Iterable[Correction]:
    try:
        content = path.read_bytes()
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    for number, line in enumerate(content.splitlines(), 1):
        if not line.strip():
            continue
        try:
            fields = json.loads(line.decode("utf-8-sig"))
            correction = Correction(fields["source"], fields["target"])
            is_valid = all(str.encode(side).strip() and "\n" not in side for side in correction)
        except (ValueError, KeyError, TypeError, RecursionError):
            is_valid = False
        if not is_valid:
            wanted = '{"source": "...", "target": "..."} in UTF-8, with a line of text in each'
            raise InputError(f"{path}, line {number}: expected {wanted}. Mend or delete the line.")
        yield correction

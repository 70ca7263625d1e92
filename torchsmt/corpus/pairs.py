"""What the reader of each format of two-sided files is told, and what it gives."""

from collections import Counter
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import NamedTuple

from torchsmt.progress import log
from torchsmt.text.reading import PathLike, display_name

Lines = Callable[[], Iterable[str]]  # each call starts a pass over a file
Languages = tuple[str, str]  # of the source and the target; empty where one is not known


@dataclass(frozen=True)
class Reading:
    """What the user has said about the files."""

    encoding: str | None = None
    languages: Languages = "", ""  # for a glossary, those of the model
    columns: str = ""  # of a file with both sides: two numbers or names, with a comma between
    is_glossary: bool = False


class Pair(NamedTuple):
    line: int  # where it starts, or its row in a worksheet
    source: str
    target: str

    def swapped(self) -> "Pair":
        return Pair(self.line, self.target, self.source)


@dataclass(frozen=True)
class PairFile:
    path: PathLike
    pairs: Callable[[], Iterator[Pair]]  # each call starts a pass
    languages: Languages  # those that the file names
    line_word: str = "line"  # what messages call `Pair.line`


def log_skipped(path: PathLike, reason_to_count: Counter[str]) -> None:
    if reason_to_count:
        counts = ", ".join(f"{count:,} {reason}" for reason, count in reason_to_count.items())
        log.warning("%s: entries left out: %s", display_name(path), counts)

"""For formats that are written by replacing stretches of their text, so that the rest stays."""

import re
from bisect import bisect_right
from collections.abc import Callable
from functools import cached_property

from torchsmt.documents.contract import Parsed
from torchsmt.documents.inline import Segment

_LINE_END = re.compile(r"\r\n?|\n")

Writer = Callable[[], str]


class Splicer:
    def __init__(self, text: str) -> None:
        self.text = text
        self.segments: list[Segment] = []
        self._changes: list[tuple[int, int, Writer]] = []

    @cached_property
    def line_starts(self) -> list[int]:
        """And the end of the text. A byte-order mark is in no line."""
        first = int(self.text.startswith("\ufeff"))
        starts = [first, *(end.end() for end in _LINE_END.finditer(self.text))]
        return starts if starts[-1] == len(self.text) else [*starts, len(self.text)]

    @cached_property
    def lines(self) -> list[str]:
        """Without their ends."""
        bounds = zip(self.line_starts, self.line_starts[1:], strict=False)
        return [self.text[start:end].rstrip("\r\n") for start, end in bounds]

    @cached_property
    def line_end(self) -> str:
        first = _LINE_END.search(self.text)
        return first[0] if first else "\n"

    def line_at(self, offset: int) -> int:
        return max(bisect_right(self.line_starts, offset), 1)

    def replace(self, start: int, end: int, write: Writer) -> None:
        """Stretches must not overlap."""
        self._changes.append((start, end, write))

    def translate(
        self, start: int, end: int, segment: Segment, write: Writer | None = None
    ) -> None:
        """The stretch is replaced only if its translation is unlike it."""
        self.segments.append(segment)
        changed = write or segment.joined
        self.replace(start, end, lambda: changed() if segment.is_changed else self.text[start:end])

    def spliced(self) -> str:
        parts: list[str] = []
        done = 0
        for start, end, write in sorted(self._changes, key=lambda change: change[:2]):
            parts += self.text[done:start], write()
            done = end
        return "".join([*parts, self.text[done:]])

    def parsed(self, kept: int = 0) -> Parsed:
        return Parsed(self.segments, lambda: self.spliced().encode(), kept)

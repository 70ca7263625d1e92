"""What the reader of a format is given and what it gives, and the limits that all of them keep."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torchsmt.documents.inline import Segment
from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.text.languages import base_language
from torchsmt.text.reading import PathLike, display_name, read_text

MEGABYTE = 1 << 20
MAX_TEXT_BYTES = 16 * MEGABYTE  # of a file that is text, once any compression is undone
MAX_PARTS = 500_000  # tags, or lines, in a file
MAX_DEPTH = 100  # of elements, lists or quotations inside each other


@dataclass(frozen=True)
class Source:
    path: PathLike
    encoding: str | None = None
    languages: tuple[str, str] = "", ""  # the model's, if it names them

    @property
    def name(self) -> str:
        return display_name(self.path)

    def text(self) -> str:
        """With its own line ends, and any byte-order mark."""
        text = read_text(self.path, self.encoding, MAX_TEXT_BYTES)
        self.require_few(max(text.count("\n"), text.count("\r")), "lines")
        return text

    def require_few(self, count: int, parts: str) -> None:
        if count > MAX_PARTS:
            raise InputError(f"{self.name} has over {MAX_PARTS:,} {parts}. Split the file.")

    def error(self, line: int, cause: str) -> InputError:
        return InputError(f"{self.name}, line {line}: {cause}")

    def too_deep(self, line: int) -> InputError:
        return self.error(line, f"the nesting is deeper than the limit of {MAX_DEPTH}.")

    def check_languages(self, source: str, target: str) -> None:
        """Warn if the file names others than the model's."""
        sides = zip(("from", "into"), (source, target), self.languages, strict=True)
        for side, named, ours in sides:
            if named and ours and base_language(named) != base_language(ours):
                message = "%s is to be translated %s %s, but the model translates %s %s."
                log.warning(message, self.name, side, named, side, ours)


@dataclass(frozen=True)
class Parsed:
    segments: Sequence[Segment]
    write: Callable[[], bytes]  # the file, with the translations that the segments have by then
    kept: int = 0  # translations that the file has already

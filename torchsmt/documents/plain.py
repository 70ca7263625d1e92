"""Plain text, a line at a time."""

from torchsmt.documents.contract import Parsed, Source
from torchsmt.documents.inline import Segment, with_line_breaks
from torchsmt.documents.splicing import Splicer


def parse(source: Source) -> Parsed:
    return parse_text(source.text())


def parse_text(text: str) -> Parsed:
    splicer = Splicer(text)
    for number, (start, line) in enumerate(
        zip(splicer.line_starts, splicer.lines, strict=False), 1
    ):
        if line.strip():
            splicer.translate(start, start + len(line), Segment([*with_line_breaks(line)], number))
    return splicer.parsed()

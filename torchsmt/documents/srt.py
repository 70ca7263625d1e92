"""SubRip subtitles. Numbers and times stay, and so does the number of lines in a cue."""

import re
from collections.abc import Sequence
from functools import partial

from torchsmt.documents.contract import Parsed, Source
from torchsmt.documents.inline import Code, Inline, Role, Segment
from torchsmt.documents.splicing import Splicer
from torchsmt.errors import InputError

_TIME = r"\d{1,3}:\d\d?:\d\d?(?:[,.:]\d{1,3})?"
_TIMES = re.compile(rf"\s*{_TIME}\s*-->\s*{_TIME}.*")
_LIKE_TIMES = re.compile(r"\s*\d+:\d[\d:,.]*\s*-+>")
_STYLE = re.compile(r"<[^<>]*>|\{\\[^{}]*\}")
_NEW_SPEAKER = re.compile(r"\s*[-–—♪(\[]")
_ENDS_SPEECH = re.compile(r"[.!?…:♪)\]。！？][\"”’»]?\s*$")


def parse(source: Source) -> Parsed:
    splicer = Splicer(source.text())
    lines = splicer.lines
    timed = [row for row, line in enumerate(lines) if _TIMES.fullmatch(line)]
    for row, line in enumerate(lines):
        if _LIKE_TIMES.match(line) and not _TIMES.fullmatch(line):
            raise source.error(row + 1, "expected times such as 00:01:02,300 --> 00:01:04,000.")
    if not timed and splicer.text.strip("\ufeff \r\n"):
        raise InputError(f"{source.name} is not an SRT file: no line has times with --> between.")
    for row, following in zip(timed, [*timed[1:], len(lines)], strict=False):
        is_numbered = following < len(lines) and lines[following - 1].strip("\ufeff \t").isdigit()
        filled = [n for n in range(row + 1, following - is_numbered) if lines[n].strip()]
        if filled:
            segment = Segment(_cue([lines[n] for n in filled], splicer.line_end), filled[0] + 1)
            end = splicer.line_starts[filled[-1]] + len(lines[filled[-1]])
            write = partial(_written, segment, splicer.line_end)
            splicer.translate(splicer.line_starts[filled[0]], end, segment, write)
    return splicer.parsed()


def _cue(lines: Sequence[str], line_end: str) -> list[Inline]:
    items: list[Inline] = [lines[0]]
    spoken = [_STYLE.sub("", line) for line in lines]
    for line, before, after in zip(lines[1:], spoken, spoken[1:], strict=False):
        is_new = _ENDS_SPEECH.search(before[-10:]) or _NEW_SPEAKER.match(after)
        items += Code(Role.STOP if is_new else Role.WRAP, line_end), line
    return items


def _written(segment: Segment, line_end: str) -> str:
    """An empty line would end the cue."""
    return line_end.join(line for line in segment.joined().split(line_end) if line.strip())

"""Tab-separated rows, as scripts write them and as spreadsheets do.

A script writes each sentence as it is. A spreadsheet puts quotation marks around some cells, and
doubles those inside. Sentences have such marks of their own, so the whole file has to tell which.
"""

import re
from collections.abc import Iterable, Iterator

Row = tuple[int, list[str]]  # the line where it starts, and its cells

_MOST_LINES = 100  # of one quoted cell
_CELL = re.compile(r' *"((?:[^"]|"")*+)" *(?=\t|\Z)|[^"\t]*(?=\t|\Z)')


class _NotQuotedError(Exception):
    """No spreadsheet would have written this."""


def read_rows(lines: Iterable[str], quoted: bool) -> Iterator[Row]:
    if not quoted:
        return ((number, line.split("\t")) for number, line in enumerate(lines, 1))
    return ((number, [text for text, _ in cells]) for number, cells in _quoted_rows(lines))


def is_quoted(lines: Iterable[str], again: Iterable[str]) -> bool:
    """From two passes over the lines: whether all quotation marks follow a spreadsheet's rules,
    and there is a spreadsheet's reason for them."""
    doubled = spanning = False
    kinds = set()  # of cells: whether quoted, and whether it has a comma
    try:
        for _, cells in _quoted_rows(lines):
            doubled |= any('"' in text for text, _ in cells)
            spanning |= any("\n" in text or "\t" in text for text, _ in cells)
            kinds |= {(quoted, "," in text) for text, quoted in cells if text.strip()}
    except _NotQuotedError:
        return False
    if spanning:  # unless it is a speech that goes on over several whole rows
        return len({line.count("\t") for line in again if line.strip()}) > 1
    always = {quoted for quoted, _ in kinds} == {True}
    for_commas = (True, True) in kinds and all(quoted == comma for quoted, comma in kinds)
    return doubled or always or for_commas


def _quoted_rows(lines: Iterable[str]) -> Iterator[tuple[int, list[tuple[str, bool]]]]:
    held, marks = list[str](), 0
    for number, line in enumerate(lines, 1):
        held.append(line)
        marks += line.count('"')
        if marks % 2 == 0:
            yield number + 1 - len(held), list(_cells("\n".join(held)))
            held = []
        elif len(held) > _MOST_LINES:
            break
    if held:
        raise _NotQuotedError


def _cells(row: str) -> Iterator[tuple[str, bool]]:
    start = 0
    while start <= len(row):
        if (cell := _CELL.match(row, start)) is None:
            raise _NotQuotedError
        yield (cell[0], False) if cell[1] is None else (cell[1].replace('""', '"'), True)
        start = cell.end() + 1

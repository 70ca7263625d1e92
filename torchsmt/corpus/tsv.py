"""Tab-separated rows, as scripts write them and as spreadsheets do.

A script writes each sentence as it is. A spreadsheet puts quotation marks around some cells, and
doubles those inside. Sentences have such marks too, so the whole file has to tell which.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator
from typing import NamedTuple

from torchsmt.corpus.pairs import Lines
from torchsmt.corpus.tables import Row

_MOST_LINES = 100  # of one quoted cell
_NUMBER = re.compile(r"[-\d.\s]*")  # or an empty cell: those go unquoted where all text is quoted
_CELL = re.compile(r' *"((?:[^"]|"")*+)" *(?=\t|\Z)|[^"\t]*(?=\t|\Z)')


class _Cell(NamedTuple):
    text: str
    is_quoted: bool


class _CellKind(NamedTuple):
    is_quoted: bool
    separators: frozenset[str]  # those of CSV that the cell has


class _NotQuotedError(Exception):
    """No spreadsheet would have written this."""


def read_rows(lines: Iterable[str], quoted: bool) -> Iterator[Row]:
    if not quoted:
        return (Row(number, line.split("\t")) for number, line in enumerate(lines, 1))
    return (Row(number, [cell.text for cell in cells]) for number, cells in _quoted_rows(lines))


def is_quoted(lines: Lines) -> bool:
    """Whether all quotation marks follow a spreadsheet's rules, and a spreadsheet had a reason
    for them."""
    has_doubled_mark = False
    spanned_lines = set[int]()  # of rows that have a tab or a line break in a cell
    kinds = set[_CellKind]()
    try:
        for number, cells in _quoted_rows(lines()):
            text = "".join(cell.text for cell in cells)
            has_doubled_mark |= '"' in text
            if "\n" in text or "\t" in text:
                spanned_lines.update(range(number, number + text.count("\n") + 1))
            for cell in cells:
                if not _NUMBER.fullmatch(cell.text):
                    kinds.add(_CellKind(cell.is_quoted, frozenset(",;").intersection(cell.text)))
    except _NotQuotedError:
        return False
    if spanned_lines:
        return not _are_whole_rows(spanned_lines, lines())
    return has_doubled_mark or _is_quoted_by_rule(kinds)


def _is_quoted_by_rule(kinds: set[_CellKind]) -> bool:
    """Whether all text is quoted, or just the cells with a comma, a semicolon or either."""
    if not any(kind.is_quoted for kind in kinds):
        return False
    if all(kind.is_quoted for kind in kinds):
        return True
    for separators in ",", ";", ",;":
        if all(kind.is_quoted == bool(kind.separators & set(separators)) for kind in kinds):
            return True
    return False


def _are_whole_rows(numbers: set[int], lines: Iterable[str]) -> bool:
    """Whether these lines have the file's usual columns, as those of a long quotation do."""
    tab_counts = Counter[int]()
    tab_ranges = set()  # of those lines: their tabs without and with the ones at the end
    for number, line in enumerate(lines, 1):
        if line.strip():
            tab_counts[line.count("\t")] += 1
            if number in numbers:
                tab_ranges.add((line.rstrip().count("\t"), line.count("\t")))
    usual = max(tab_counts, key=tab_counts.__getitem__)
    return all(least <= usual <= most for least, most in tab_ranges)


def _quoted_rows(lines: Iterable[str]) -> Iterator[tuple[int, list[_Cell]]]:
    """Each row, with the line where it starts. A row goes on while a quotation mark is open."""
    row_lines = list[str]()
    marks = 0
    for number, line in enumerate(lines, 1):
        row_lines.append(line)
        marks += line.count('"')
        if marks % 2 == 0:
            yield number + 1 - len(row_lines), list(_cells("\n".join(row_lines)))
            row_lines = []
        elif len(row_lines) > _MOST_LINES:
            break
    if row_lines:
        raise _NotQuotedError


def _cells(row: str) -> Iterator[_Cell]:
    start = 0
    while start <= len(row):
        cell = _CELL.match(row, start)
        if cell is None:
            raise _NotQuotedError
        if cell[1] is None:
            yield _Cell(cell[0], is_quoted=False)
        else:
            yield _Cell(cell[1].replace('""', '"'), is_quoted=True)
        start = cell.end() + 1

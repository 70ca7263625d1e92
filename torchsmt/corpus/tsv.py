"""Tab-separated rows, as scripts write them and as spreadsheets do.

A script writes each sentence as it is. A spreadsheet puts quotation marks around some cells, and
doubles those inside. Sentences have such marks of their own, so the whole file has to tell which.
"""

import re
from collections import Counter
from collections.abc import Iterable, Iterator

Row = tuple[int, list[str]]  # the line where it starts, and its cells

_MOST_LINES = 100  # of one quoted cell
_NUMBER = re.compile(r"[-\d.\s]*")  # or an empty cell: those go unquoted where all text is quoted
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
    doubled, spanned = False, set[int]()  # the lines of rows that have a tab or a break in a cell
    kinds = set()  # of cells: whether quoted, and which separators of other formats it has
    try:
        for number, cells in _quoted_rows(lines):
            row = "".join(text for text, _ in cells)
            doubled |= '"' in row
            if "\n" in row or "\t" in row:
                spanned.update(range(number, number + row.count("\n") + 1))
            texts = (cell for cell in cells if not _NUMBER.fullmatch(cell[0]))
            kinds |= {(quoted, frozenset(",;") & set(text)) for text, quoted in texts}
    except _NotQuotedError:
        return False
    if spanned:
        return not _are_whole_rows(spanned, again)
    always = {quoted for quoted, _ in kinds} == {True}
    for_separators = any(quoted for quoted, _ in kinds) and any(
        all(quoted == bool(has & set(signs)) for quoted, has in kinds) for signs in (",", ";", ",;")
    )
    return doubled or always or for_separators


def _are_whole_rows(numbers: set[int], lines: Iterable[str]) -> bool:
    """Whether these lines have the file's usual columns, as those of a long quotation do."""
    tabs = Counter[int]()
    shapes = set()
    for number, line in enumerate(lines, 1):
        if line.strip():
            tabs[line.count("\t")] += 1
            if number in numbers:
                shapes.add((line.rstrip().count("\t"), line.count("\t")))
    ((usual, _),) = tabs.most_common(1)
    return all(least <= usual <= most for least, most in shapes)


def _quoted_rows(lines: Iterable[str]) -> Iterator[tuple[int, list[tuple[str, bool]]]]:
    held = list[str]()
    marks = 0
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

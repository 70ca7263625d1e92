"""Tables in text files: with tabs, commas, semicolons or fast_align's ||| between the cells."""

import csv
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from functools import partial

from torchsmt.corpus.pairs import Lines
from torchsmt.corpus.tables import TITLE_ROWS, Row, Table
from torchsmt.corpus.tsv import is_quoted, read_rows
from torchsmt.progress import log
from torchsmt.text.reading import PathLike, display_name, has_suffix, line_error

_SEPARATOR_NAMES = {"\t": "tab", ",": "comma", ";": "semicolon"}
_STATED_SEPARATOR = re.compile(r"sep=([,;|])\s*")  # a first line that Excel follows
_BARS = re.compile(r"(?<!\S)\|\|\|(?!\S)")
_QUOTED_CELL = re.compile(r'(?<![^\n\t,;]) *"(?:[^"]|"")*+" *(?![^\n\t,;])')


def text_table(path: PathLike, lines: Lines, top_lines: Sequence[str]) -> Table:
    """The table with the separator that the first lines suggest, of which none is blank."""
    if top_lines and (stated := _STATED_SEPARATOR.fullmatch(top_lines[0])):
        return _csv_table(path, lines, stated[1])
    # The outline of `"Ja, gut";"Yes, fine"` is `x;x`.
    outlines = _QUOTED_CELL.sub("x", "\n".join(top_lines)).split("\n")
    line_has_tab = ["\t" in line for line in top_lines]
    if _holds_below_titles(line_has_tab) or _is_usual(["\t" in row for row in outlines]):
        return _tsv_table(path, lines)
    separator = max(";,", key=partial(_fit, outlines))
    is_named_csv = has_suffix(path, ".csv")
    if is_named_csv and all(separator in row for row in outlines):
        return _csv_table(path, lines, separator)
    if _is_usual([_BARS.search(line) is not None for line in top_lines]):
        return Table(path, partial(_fast_align_rows, lines), "|||")
    if is_named_csv or _is_plainly_csv(outlines, separator):
        return _csv_table(path, lines, separator)
    return _tsv_table(path, lines)


def _is_usual(has_separator: list[bool]) -> bool:
    """Whether half the rows have a separator, or all of those below a title."""
    return 2 * sum(has_separator) >= len(has_separator) or _holds_below_titles(has_separator)


def _holds_below_titles(has_separator: list[bool]) -> bool:
    if sum(has_separator) < 2:  # titles stand above a header and a pair
        return all(has_separator)
    title_rows = has_separator.index(True)
    return title_rows <= TITLE_ROWS and all(has_separator[title_rows:])


def _fit(outlines: Sequence[str], separator: str) -> tuple[int, int, int]:
    """The evidence for a separator, the strongest first: the rows that have it, those where no
    space follows it as one would in prose, and those with its commonest count."""
    rows = [row for row in outlines if separator in row]
    unspaced = sum(row.count(separator) > row.count(f"{separator} ") for row in rows)
    counts = Counter(row.count(separator) for row in rows)
    return len(rows), unspaced, max(counts.values(), default=0)


def _is_plainly_csv(outlines: Sequence[str], separator: str) -> bool:
    """Whether a file that is not named .csv cannot be prose that happens to have commas."""
    _, unspaced, _ = _fit(outlines, separator)
    return 10 * unspaced >= 9 * len(outlines)


def _tsv_table(path: PathLike, lines: Lines) -> Table:
    quoted = is_quoted(lines)
    if quoted:
        log.info("%s: taking quotation marks around cells for a spreadsheet's", display_name(path))
    return Table(path, lambda: read_rows(lines(), quoted), "tab")


def _csv_table(path: PathLike, lines: Lines, separator: str) -> Table:
    rows = partial(_csv_rows, path, lines, separator)
    return Table(path, rows, _SEPARATOR_NAMES.get(separator, separator))


def _csv_rows(path: PathLike, lines: Lines, separator: str) -> Iterator[Row]:
    # The csv module would end a row at a lone carriage return.
    ended_lines = (line.replace("\r", " ") + "\n" for line in lines())
    reader = csv.reader(ended_lines, delimiter=separator, skipinitialspace=True, strict=True)
    start = 1
    try:
        for cells in reader:
            if start > 1 or not _STATED_SEPARATOR.fullmatch(separator.join(cells)):
                yield Row(start, cells)
            start = reader.line_num + 1
    except csv.Error as error:
        cause = (
            f"a cell does not end where it should ({error}). In CSV, a cell with quotation marks "
            'stands between such marks, and has them doubled: "say ""yes""".'
        )
        raise line_error(path, start, cause) from None


def _fast_align_rows(lines: Lines) -> Iterator[Row]:
    for number, line in enumerate(lines(), 1):
        yield Row(number, [cell.strip() for cell in _BARS.split(line)])

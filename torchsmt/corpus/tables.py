"""From the rows of a table, in whatever format, to pairs."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from functools import partial
from itertools import islice
from typing import NamedTuple

from torchsmt.corpus.headers import TableLayout, UnclearHeaderError, find_layout, used_width
from torchsmt.corpus.pairs import Pair, PairFile, Reading
from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.text.reading import PathLike, display_name

TITLE_ROWS = 10  # of one cell each, which may stand above a header
_TOP_ROWS = 40  # that the layout is judged by


class Row(NamedTuple):
    line: int  # where it starts, or its number in a worksheet
    cells: list[str]


@dataclass(frozen=True)
class Table:
    path: PathLike
    rows: Callable[[], Iterator[Row]]  # each call starts a pass
    separator: str | None  # as messages call it; a worksheet has none

    @property
    def line_word(self) -> str:
        return "line" if self.separator else "row"

    def place_of(self, row: Row) -> str:
        return f"{display_name(self.path)}, {self.line_word} {row.line}"


def open_table(table: Table, reading: Reading) -> PairFile:
    filled_rows = (row for row in table.rows() if used_width(row.cells))
    top_rows = list(islice(filled_rows, _TOP_ROWS))
    if not top_rows and reading.is_glossary:
        return PairFile(table.path, lambda: iter([]), ("", ""))
    if not top_rows:
        raise InputError(f"{display_name(table.path)} is empty.")
    wide_rows = (row for row in top_rows[: TITLE_ROWS + 1] if _is_wide(row, table))
    first_row = next(wide_rows, top_rows[0])
    if len(first_row.cells) == 1:
        raise InputError(f"{table.place_of(first_row)}: {_one_column(table, reading)}")
    body = [row.cells for row in top_rows if row.line > first_row.line]
    try:
        layout = find_layout(first_row.cells, body, reading)
    except UnclearHeaderError as error:
        raise InputError(f"{table.place_of(first_row)}: {error}") from None
    if layout.has_header or not reading.is_glossary:
        _log_first_row(table, first_row, layout)
    pairs = partial(_pairs, table, first_row, layout, reading)
    return PairFile(table.path, pairs, layout.languages, table.line_word)


def _is_wide(row: Row, table: Table) -> bool:
    """Whether the row is more than a title, which in a worksheet may stand in any column."""
    if table.separator:
        return used_width(row.cells) > 1
    return sum(bool(cell.strip()) for cell in row.cells) > 1


def _one_column(table: Table, reading: Reading) -> str:
    if reading.is_glossary:
        return _expected_entry(table)
    if table.separator is None:
        return "the sheet has one column, but the source and the target need one each."
    if table.separator != "tab":
        return "there is no comma, semicolon, tab or ||| between a source and a target."
    return (
        "there is no tab between a source and a target. Name a CSV file .csv, and give a file "
        "for each side as --source and --target."
    )


def _expected_entry(table: Table) -> str:
    if table.separator is None:
        return "expected a term and its translation in two columns."
    return f"expected a term, one {table.separator} and its translation."


def _log_first_row(table: Table, row: Row, layout: TableLayout) -> None:
    what = "the header" if layout.has_header else "the first pair"
    _, source, target = _pair_of(row, layout)
    log.info("%s: %s has source %.60r and target %.60r", table.place_of(row), what, source, target)


def _pair_of(row: Row, layout: TableLayout) -> Pair:
    source = row.cells[layout.source] if layout.source < len(row.cells) else ""
    target = row.cells[layout.target] if layout.target < len(row.cells) else ""
    return Pair(row.line, source, target)


def _pairs(table: Table, first_row: Row, layout: TableLayout, reading: Reading) -> Iterator[Pair]:
    least = max(layout.source, layout.target) + 1
    first_width = len(first_row.cells) if reading.columns else used_width(first_row.cells)
    most = max(first_width, least)
    # A surplus cell may mean a separator in a sentence, which would shift the columns.
    allows_notes = reading.is_glossary or (table.separator is None and layout.has_header)
    for row in table.rows():
        if layout.has_header and row.line <= first_row.line:
            continue
        width = used_width(row.cells)
        if width == 0:
            yield Pair(row.line, "", "")
        elif len(row.cells) >= least and (width <= most or allows_notes):
            yield _pair_of(row, layout)
        elif reading.is_glossary:
            raise InputError(f"{table.place_of(row)}: {_expected_entry(table)}")
        else:
            raise InputError(f"{table.place_of(row)}: {_wrong_width(table, most, width)}")


def _wrong_width(table: Table, expected: int, width: int) -> str:
    if table.separator is None:
        return f"expected {expected} columns, but found {width}. Choose two, as in --columns 1,2."
    plural = f"{table.separator}s" if table.separator.isalpha() else table.separator
    return f"expected {expected} columns with {plural} between, but found {width}."

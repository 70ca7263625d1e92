"""Excel workbooks. The table is the first visible worksheet with more than one column."""

import datetime
import io
import warnings
from collections.abc import Iterator
from contextlib import closing
from typing import Any

from torchsmt.corpus.headers import used_width
from torchsmt.corpus.tables import Row, Table
from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.text.reading import PathLike, display_name, normalize, read_bytes


def worksheet_table(path: PathLike) -> Table:
    """Holds the rows in memory: a sheet has a million at most, and a pass over them is slow."""
    content = read_bytes(path)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # about styles and extensions, which we do not need
            rows = _read_workbook(path, content)
    except (ImportError, MemoryError):
        raise
    except Exception as error:  # openpyxl lets through whatever a damaged part makes it raise
        cause = f"{type(error).__name__}: {error}".partition("\n")[0]
        raise InputError(
            f"{display_name(path)} is a damaged XLSX workbook ({cause}). Save it again."
        ) from None
    while rows and not rows[-1]:  # a sheet lists rows that have nothing but formatting
        rows.pop()
    width = max(map(len, rows), default=0)

    def padded_rows() -> Iterator[Row]:
        for number, cells in enumerate(rows, 1):
            yield Row(number, cells + [""] * (width - len(cells)))

    return Table(path, padded_rows, separator=None)


def _read_workbook(path: PathLike, content: bytes) -> list[list[str]]:
    from openpyxl import load_workbook  # slow to import

    with closing(load_workbook(io.BytesIO(content), read_only=True, data_only=True)) as workbook:
        sheets = [sheet for sheet in workbook.worksheets if sheet.sheet_state == "visible"]
        narrow_rows: list[list[str]] = []
        for sheet in sheets:
            rows = _read_sheet(sheet)
            if any(sum(map(bool, cells)) > 1 for cells in rows):
                _log_other_sheets(path, sheet.title, [other.title for other in sheets])
                return rows
            if not any(narrow_rows):
                narrow_rows = rows
        return narrow_rows


def _log_other_sheets(path: PathLike, title: str, titles: list[str]) -> None:
    others = ", ".join(f"'{other}'" for other in titles if other != title)
    if others:
        log.warning("%s: reading the sheet '%s', and not %s", display_name(path), title, others)


def _read_sheet(sheet: Any) -> list[list[str]]:
    from openpyxl.utils.escape import unescape

    sheet.reset_dimensions()  # some programs state a size that is too small
    rows = []
    for row in sheet.iter_rows():
        cells = [_cleaned(unescape(_text_of(cell))) for cell in row]
        rows.append(cells[: used_width(cells)])
    return rows


def _text_of(cell: Any) -> str:
    """A formula gives its last value, and an error such as #N/A gives nothing."""
    value = cell.value
    if value is None or cell.data_type == "e":
        return ""
    if isinstance(value, bool):
        return str(value).upper()
    if isinstance(value, float):
        return f"{value:.15g}"  # the digits that Excel shows
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        return value.date().isoformat()
    return str(value)


def _cleaned(text: str) -> str:
    """Escapes such as _x000D_ can stand for any unit of UTF-16, also for half a character."""
    if not text.isascii():
        text = text.encode("utf-16", "surrogatepass").decode("utf-16", "ignore")
    return normalize(text.replace("\r\n", "\n").replace("\0", ""))

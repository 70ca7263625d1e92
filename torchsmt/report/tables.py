"""Rows of figures as the cells of a table, and as Markdown."""

from collections.abc import Mapping, Sequence
from typing import Any

Row = Mapping[str, Any]


def table_cells(rows: Sequence[Row]) -> list[list[str]]:
    """Return the headings, and then the cells of each row."""
    headings = list(dict.fromkeys(heading for row in rows for heading in row))
    cells = [headings]
    for row in rows:
        cells.append([_cell(heading, row.get(heading)) for heading in headings])
    return cells


def format_table(rows: Sequence[Row]) -> str:
    """Return a Markdown table, with the first column flush left and the others flush right."""
    cells = table_cells(rows)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    rule = ["-" * width for width in widths]
    cells.insert(1, rule)
    return "\n".join(_line(row, widths) for row in cells)


def _line(cells: Sequence[str], widths: Sequence[int]) -> str:
    padded = [cells[0].ljust(widths[0])]
    for cell, width in zip(cells[1:], widths[1:], strict=True):
        padded.append(cell.rjust(width))
    return f"| {' | '.join(padded)} |"


def _cell(heading: str, value: Any) -> str:
    if isinstance(value, float):
        is_p_value = heading.startswith("p ")
        return f"{value:.4f}" if is_p_value else f"{value:.2f}"
    if isinstance(value, int):
        return f"{value:,}"
    return str(value or "")

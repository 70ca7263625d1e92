"""Rows of figures as the cells of a table, and as Markdown."""

from collections.abc import Mapping, Sequence
from typing import Any

Row = Mapping[str, Any]


def table_cells(rows: Sequence[Row]) -> list[list[str]]:
    """The headings, and then each row."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    return [names, *([_cell(name, row.get(name)) for name in names] for row in rows)]


def format_table(rows: Sequence[Row]) -> str:
    """With the first column flush left and the others flush right."""
    cells = table_cells(rows)
    widths = [max(map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    padded = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def _cell(column: str, value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4f}" if column.startswith("p ") else f"{value:.2f}"
    return f"{value:,}" if isinstance(value, int) else str(value or "")

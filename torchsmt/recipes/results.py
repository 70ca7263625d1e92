"""A recipe's results: tables on the screen, and results.json."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchsmt.errors import InputError
from torchsmt.storage.files import write_json

_FORMAT = "torchsmt-results"
RESULTS = "results.json"


def check_free(out: Path) -> None:
    """Refuse to go on if results.json is somebody else's file."""
    path = out / RESULTS
    try:
        ours = not path.exists() or json.loads(path.read_bytes())["format"] == _FORMAT
    except (OSError, ValueError, KeyError, TypeError):
        ours = False
    if not ours:
        raise InputError(f"{path} exists and will not be overwritten. Choose another --out.")


def write_results(out: Path, results: Mapping[str, Any]) -> None:
    write_json(out / RESULTS, {"format": _FORMAT, **results})


def format_table(rows: Sequence[Mapping[str, Any]]) -> str:
    """Markdown, with the first column flush left and the others flush right."""
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [names, *([_cell(name, row.get(name)) for name in names] for row in rows)]
    widths = [max(len(row[column]) for row in cells) for column in range(len(names))]
    cells.insert(1, ["-" * width for width in widths])
    padded = ([row[0].ljust(widths[0]), *map(str.rjust, row[1:], widths[1:])] for row in cells)
    return "\n".join(f"| {' | '.join(row)} |" for row in padded)


def _cell(column: str, value: Any) -> str:
    if isinstance(value, float):
        return f"{value:.4f}" if column.startswith("p ") else f"{value:.2f}"
    return f"{value:,}" if isinstance(value, int) else str(value or "")

"""A recipe's results: results.json, and a page that reports them."""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchsmt import __version__
from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.recipes.recipe import ParserRecipe, Recipe
from torchsmt.report.experiment import results_page
from torchsmt.report.page import is_free
from torchsmt.storage.files import write_json

_FORMAT = "torchsmt-results"
RESULTS = "results.json"
OUTPUTS = "torchsmt-outputs"
_REPORT = "report.html"


def check_free(out: Path) -> None:
    """Refuse to go on if results.json is somebody else's file."""
    path = out / RESULTS
    try:
        ours = not path.exists() or json.loads(path.read_bytes())["format"] == _FORMAT
    except (OSError, ValueError, KeyError, TypeError, RecursionError):
        ours = False
    if not ours:
        raise InputError(f"{path} exists and will not be overwritten. Choose another --out.")


def write_results(out: Path, recipe: Recipe | ParserRecipe, results: Mapping[str, Any]) -> None:
    about = {"recipe": recipe.path.stem, "description": recipe.description, "version": __version__}
    write_json(out / RESULTS, {"format": _FORMAT, **about, **results})
    path = out / _REPORT if is_free(out / _REPORT) else out / OUTPUTS / _REPORT
    results_page({**about, **results}).save(path)
    log.info("The report is in %s", path)

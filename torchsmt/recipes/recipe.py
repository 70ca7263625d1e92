"""The recipe file."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsmt.errors import InputError, unknown_name
from torchsmt.settings import flatten, listed
from torchsmt.storage.shipped import shipped
from torchsmt.text.reading import read_lines

ALONE = "encoder-decoder alone"  # a row of every recipe that trains one

_COMMON = {"description": str, "data": dict, "settings": dict}
_KEYS = _COMMON | {"base": str, "seeds": int, "oracle": int, "runs": dict, "tables": list}
_PARSER_KEYS = _COMMON | {"parser": str, "projection": dict}
_DATA_KEYS = {"folder": str, "train": list, "dev": list, "test": list}
_PROJECTION_KEYS = dict.fromkeys(("folder", "text", "translation", "parser"), str)
_TABLE_KEYS = {
    "title": str,
    "rows": list,
    "columns": list,
    "baseline": str,
    "features": str,
    "coverage": str,
    "shares": str,
}


@dataclass(frozen=True)
class Recipe:
    path: Path
    description: str
    folder: str  # of the corpus, within the data directory
    splits: Mapping[str, list[str]]  # file names: the source, then the target or the references
    settings: Mapping[str, Any]
    seeds: int
    oracle: int  # the size of the lists for oracle BLEU, or 0
    runs: Mapping[str, Mapping[str, Any]]  # named variations of the settings
    zeroed: Mapping[str, list[str]]  # by run: the features whose weights become 0 after tuning
    tables: list[Mapping[str, Any]]
    encoding: str | None = None  # of the data


@dataclass(frozen=True)
class ParserRecipe:
    path: Path
    description: str
    language: str
    folder: str
    train: list[str]
    test: list[str]
    projection: Mapping[str, str]
    settings: Mapping[str, Any]
    encoding: str | None = None


def shipped_recipes() -> list[str]:
    return sorted(path.stem for path in shipped("recipes").glob("*.toml"))


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads("\n".join(read_lines(path)))
    except (tomllib.TOMLDecodeError, RecursionError) as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def _shipped_path(name: str) -> Path:
    if name not in shipped_recipes():
        raise unknown_name("recipe", name, shipped_recipes())
    return shipped("recipes") / f"{name}.toml"


def read_recipe(name: str) -> Recipe | ParserRecipe:
    path = Path(name) if name.endswith(".toml") else _shipped_path(name)
    table = read_toml(path)
    _check(path, table, _PARSER_KEYS if "parser" in table else _KEYS)
    base = read_toml(_shipped_path(table["base"])) if "base" in table else {}
    _check(path, data := base.get("data", {}) | table.get("data", {}), _DATA_KEYS)
    settings = dict(flatten(base.get("settings", {}))) | dict(flatten(table.get("settings", {})))
    about = table.get("description", "")
    folder = data.get("folder", "")
    if "parser" in table:
        _check(path, projection := table.get("projection", {}), _PROJECTION_KEYS)
        if projection and not {"text", "translation"} <= projection.keys():
            raise InputError(f"{path}: [projection] needs text and translation.")
        train = data.get("train", [])
        test = data.get("dev", []) + data.get("test", [])
        return ParserRecipe(path, about, table["parser"], folder, train, test, projection, settings)

    splits = {split: data[split] for split in ("train", "dev", "test") if split in data}
    if (
        len(splits.get("train", ())) not in (1, 2)
        or "test" not in splits
        or not all(splits.values())
    ):
        forms = "as [source, target] or as [one file with both]"
        raise InputError(f"{path}: [data] needs train and test, each {forms}.")
    runs = table.get("runs", {})
    tables = table.get("tables", [])
    _check(path, runs, dict.fromkeys(runs, dict))
    zeroed = {name: run.pop("zero", []) for name, run in runs.items()}
    _check(path, zeroed, dict.fromkeys(runs, list))
    systems = settings.get("systems", "")
    rows = [
        *(runs or listed(systems if isinstance(systems, str) else ",".join(map(str, systems)))),
        ALONE,
    ]
    for wanted in tables:
        _check(path, wanted if isinstance(wanted, dict) else {"tables": wanted}, _TABLE_KEYS)
        named = [
            *wanted.get("rows", []),
            *(
                wanted[key]
                for key in ("baseline", "features", "coverage", "shares")
                if key in wanted
            ),
        ]
        for run in (run for row in named for run in row.split(" + ")):
            if run not in rows:
                raise InputError(f"{path}: {unknown_name('run', run, rows)}")
    seeds = max(table.get("seeds", 1), 1)
    oracle = max(table.get("oracle", 0), 0)
    return Recipe(path, about, folder, splits, settings, seeds, oracle, runs, zeroed, tables)


def _check(path: Path, table: Mapping[str, Any], kinds: Mapping[str, type]) -> None:
    for key, value in table.items():
        if key not in kinds:
            raise InputError(f"{path}: {unknown_name('key', key, kinds)}")
        if not isinstance(value, kinds[key]):
            raise InputError(f"{path}: {key} must be a TOML {kinds[key].__name__}.")
        if (
            isinstance(value, list)
            and key != "tables"
            and not all(isinstance(v, str) for v in value)
        ):
            raise InputError(f"{path}: {key} must be a list of strings.")

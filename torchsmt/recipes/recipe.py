"""The recipe file."""

import tomllib
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsmt.errors import InputError, unknown_name
from torchsmt.storage.shipped import shipped
from torchsmt.text.reading import read_lines

_KEYS = {"description": str, "seeds": int, "data": dict, "settings": dict}
_DATA_KEYS = {"folder": str, "train": list, "dev": list, "test": list}


@dataclass(frozen=True)
class Recipe:
    path: Path
    description: str
    folder: str  # of the corpus, within the data directory
    splits: Mapping[str, list[str]]  # file names: the source, then the target or the references
    settings: Mapping[str, Any]
    seeds: int

    @property
    def name(self) -> str:
        return self.path.stem


def shipped_recipes() -> list[str]:
    return sorted(path.stem for path in shipped("recipes").glob("*.toml"))


def read_toml(path: Path) -> dict[str, Any]:
    try:
        return tomllib.loads("\n".join(read_lines(path)))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"{path} is not valid TOML: {error}.") from None


def read_recipe(name: str) -> Recipe:
    if not name.endswith(".toml") and name not in shipped_recipes():
        raise unknown_name("recipe", name, shipped_recipes())
    path = Path(name) if name.endswith(".toml") else shipped("recipes") / f"{name}.toml"
    table = read_toml(path)
    _check(path, table, _KEYS)
    _check(path, data := table.get("data", {}), _DATA_KEYS)
    splits = {split: data[split] for split in ("train", "dev", "test") if split in data}
    if len(splits.get("train", ())) != 2 or "test" not in splits:
        raise InputError(
            f"{path}: [data] needs train = [source, target] and test = [source, reference]."
        )
    for split, files in splits.items():
        if len(files) < 2 or not all(isinstance(file, str) for file in files):
            raise InputError(f"{path}: {split} must list a source file and then its translations.")
    about, seeds = table.get("description", ""), max(table.get("seeds", 1), 1)
    return Recipe(path, about, data.get("folder", ""), splits, table.get("settings", {}), seeds)


def _check(path: Path, table: Mapping[str, Any], kinds: Mapping[str, type]) -> None:
    for key, value in table.items():
        if key not in kinds:
            raise InputError(f"{path}: {unknown_name('key', key, kinds)}")
        if not isinstance(value, kinds[key]):
            raise InputError(f"{path}: {key} must be a TOML {kinds[key].__name__}.")

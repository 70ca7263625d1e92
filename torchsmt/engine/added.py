"""Features that are added to systems: finding their code, and keeping them in a model directory.

A model names the class of each, but loading imports only what the caller names.
"""

import copy
import hashlib
import importlib
import json
import sys
import traceback
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from types import ModuleType
from typing import Any

import torch

from torchsmt.errors import InputError, unknown_name
from torchsmt.features.contract import Feature, GlobalFeature, LocalFeature, StatefulFeature
from torchsmt.features.loglinear import LogLinear
from torchsmt.learning.features import BUILT_IN
from torchsmt.storage.files import Bundle

Named = Feature | type[Feature]
Given = str | Named  # a string is a built-in feature, `file.py:Class` or `module:Class`
Features = Iterable[Given] | Mapping[str, Given]

_KINDS = LocalFeature, StatefulFeature, GlobalFeature


def named_features(features: Features, folder: Path = Path()) -> dict[str, Named]:
    """By their keys, or else by the names of their classes. Import paths start from `folder`."""
    named: dict[str, Named] = {}
    features = [features] if isinstance(features, str) else features
    for key, given in (
        features.items() if isinstance(features, Mapping) else (("", f) for f in features)
    ):
        found = _imported(given, folder) if isinstance(given, str) else given
        if not issubclass(kind := _class_of(found), _KINDS):
            kinds = ", ".join(own.__name__ for own in _KINDS)
            raise InputError(f"{given} is not a feature. Subclass one of {kinds}.")
        if named.setdefault(key or kind.__name__, found) is not found:
            raise InputError(
                f"Two features have the name {kind.__name__}. Give them as {{name: feature}}."
            )
    return named


def prototypes(named: Mapping[str, Named]) -> dict[str, Feature | None]:
    """An instance of each, or None for a built-in one, which has to be learned from a corpus."""
    instances: dict[str, Feature | None] = {}
    for name, found in named.items():
        if isinstance(found, Feature) or found is BUILT_IN.get(name):
            instances[name] = found if isinstance(found, Feature) else None
            continue
        try:
            with torch.random.fork_rng(devices=[]):
                torch.manual_seed(0)
                instances[name] = found()
        except Exception as error:
            raise _users_fault(f"Cannot make {name}()", error) from None
    return instances


def store_features(added: Mapping[str, Feature]) -> tuple[list[dict[str, str]], dict[str, Bundle]]:
    """Their entries in a manifest, and their parts. Equal features share a part."""
    entries = []
    parts = {}
    for name, feature in added.items():
        bundle = feature.to_bundle()
        kind = type(feature)
        parts[part := f"feature-{bundle.digest()[:8]}"] = bundle
        module = "" if kind is BUILT_IN.get(kind.__name__) else _module_name(kind)
        entries.append({"name": name, "module": module, "class": kind.__name__, "part": part})
    return entries, parts


def restore_features(
    folder: Path,
    entries: Sequence[Mapping[str, str]],
    parts: Mapping[str, Bundle],
    given: Mapping[str, Named],
) -> Iterator[tuple[str, Feature]]:
    for entry in entries:
        name = entry["class"]
        module = entry["module"]
        bundle = parts[entry["part"]]
        if not module:
            yield entry["name"], BUILT_IN[name].from_bundle(bundle)
            continue
        found: Any = given.get(entry["name"]) or given.get(name) or _already_imported(module, name)
        if found is None:
            path = f"{'FILE' if module == '__main__' else module.replace('.', '/')}.py:{name}"
            raise InputError(
                f"{folder} has a feature of your own, {name}, and loading imports no code unasked. "
                f"Name its file, as in --features {path} or load(..., features=['{path}'])."
            )
        if (arguments := bundle.values.get("arguments", ())) is None:
            twins = sum(other["class"] == name for other in entries) > 1
            if isinstance(found, type) or (twins and entry["name"] not in given):
                raise InputError(
                    f"{folder} lacks the arguments of {name}, which were not plain values. Give an "
                    f"instance, as in load(..., features={{'{entry['name']}': {name}(...)}})."
                )
        elif isinstance(found, Feature) and found.constructor_arguments != json.dumps(arguments):
            found = type(found)
        try:
            if isinstance(found, Feature):
                (feature := copy.deepcopy(found)).load_state_dict(bundle.tensors)
            else:
                feature = found.from_bundle(bundle)
        except Exception as error:
            raise _users_fault(f"{name} no longer fits what {folder} has saved", error) from None
        yield entry["name"], feature


def check_outputs(folder: Path, scorer: LogLinear, weights: Mapping[str, float]) -> None:
    for name in scorer.added:
        saved = [own for own in weights if own.partition(".")[0] == name]
        if saved != (now := scorer.names[scorer.columns[name]]):
            raise InputError(f"{name} no longer fits {folder}: its outputs are {now}, not {saved}.")


def _class_of(found: object) -> type:
    return found if isinstance(found, type) else type(found)


def _module_name(kind: type) -> str:
    return kind.__module__.partition("@")[0]


def _already_imported(module: str, name: str) -> type[Feature] | None:
    found = getattr(sys.modules.get(module), "__dict__", {}).get(name)
    return found if isinstance(found, type) and issubclass(found, _KINDS) else None


def _imported(path: str, folder: Path) -> Any:
    place, _, name = path.rpartition(":")
    if not place:
        if name in BUILT_IN:
            return BUILT_IN[name]
        advice = "Write your own as file.py:Class or module:Class."
        raise InputError(f"{unknown_name('feature', name, BUILT_IN)} {advice}")
    file = (folder / place).resolve() if place.endswith(".py") else None
    if file and not file.is_file():
        raise InputError(f"There is no file {folder / place}, which the feature {path} names.")
    sys.path.insert(0, home := str(file.parent if file else folder.resolve()))
    try:
        importlib.invalidate_caches()
        module = _run_file(file) if file else importlib.import_module(place)
    except Exception as error:
        raise _users_fault(f"Cannot import {place}", error) from None
    finally:
        sys.path.remove(home)
    if not hasattr(module, name):
        classes = [key for key, value in vars(module).items() if isinstance(value, type)]
        raise unknown_name(f"class in {place}", name, classes)
    return getattr(module, name)


def _run_file(file: Path) -> ModuleType:
    """Once for each content, under a name that no other module has."""
    source = file.read_bytes()
    name = f"{file.stem}@{hashlib.sha256(bytes(file) + source).hexdigest()[:12]}"
    if name not in sys.modules:
        module = sys.modules[name] = ModuleType(name)
        module.__file__ = str(file)
        try:
            exec(compile(source, file, "exec"), vars(module))
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]


def _users_fault(what: str, error: Exception) -> InputError:
    """With the last line of the user's own code that the error passed through."""
    libraries = tuple(str(Path(m.__file__ or "").parent) for m in (torch, sys.modules["torchsmt"]))
    frames = traceback.extract_tb(error.__traceback__)
    own = [
        f
        for f in frames
        if not f.filename.startswith((*libraries, "<")) and "importlib" not in f.filename
    ]
    place = f" ({own[-1].filename}, line {own[-1].lineno})" if own else ""
    return InputError(f"{what}{place}: {type(error).__name__}: {' '.join(str(error).split())}")

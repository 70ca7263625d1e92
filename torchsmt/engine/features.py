"""Features that are added to systems: finding their code, and keeping them in a model directory.

A model names the class of each, but loading imports only what the caller names.
"""

import copy
import json
from collections.abc import Iterable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchsmt.errors import InputError, unknown_name
from torchsmt.features.contract import (
    Feature,
    GlobalFeature,
    LocalFeature,
    RecurrentFeature,
    StatefulFeature,
)
from torchsmt.features.network import NetworkFeature
from torchsmt.features.registry import BUILT_IN
from torchsmt.imports import ClassRecord, import_path, is_import_path, users_fault
from torchsmt.neural.network import NETWORK, Network
from torchsmt.storage.files import Bundle
from torchsmt.storage.manifest import FeatureEntry
from torchsmt.storage.parts import Parts

Named = Feature | type[Feature]
Given = str | Named  # a string is a built-in feature, `file.py:Class` or `module:Class`
Features = Iterable[Given] | Mapping[str, Given]

PART_PREFIX = "feature-"
_KINDS = LocalFeature, StatefulFeature, RecurrentFeature, GlobalFeature


def is_built_in(feature: Named) -> bool:
    feature_class = feature if isinstance(feature, type) else type(feature)
    name = feature_class.__name__
    return name in BUILT_IN and feature_class is BUILT_IN.find(name)


def named_features(features: Features, folder: Path = Path()) -> dict[str, Named]:
    """By their keys, or else by the names of their classes. Import paths start from `folder`."""
    features = [features] if isinstance(features, str) else features
    keyed = features.items() if isinstance(features, Mapping) else (("", f) for f in features)
    named: dict[str, Named] = {}
    for key, given in keyed:
        feature = _find(given, folder) if isinstance(given, str) else given
        feature_class = feature if isinstance(feature, type) else type(feature)
        if not issubclass(feature_class, _KINDS):
            kinds = ", ".join(kind.__name__ for kind in _KINDS)
            raise InputError(f"{given} is not a feature. Subclass one of {kinds}.")
        name = feature_class.__name__
        if named.setdefault(key or name, feature) is not feature:
            raise InputError(f"Two features have the name {name}. Give them as {{name: feature}}.")
    return named


def prototypes(named: Mapping[str, Named]) -> dict[str, Feature | None]:
    """An instance of each, or None for a built-in one, which has to be learned from a corpus."""
    instances: dict[str, Feature | None] = {}
    for name, feature in named.items():
        if isinstance(feature, Feature):
            instances[name] = feature
        elif name in BUILT_IN and is_built_in(feature):
            instances[name] = None
        else:
            instances[name] = _construct(name, feature)
    return instances


def store_features(
    added: Mapping[str, Feature], held: Parts
) -> tuple[list[FeatureEntry], dict[str, Bundle]]:
    """Their entries in a manifest, and their parts. Equal features share a part."""
    entries = []
    parts = {}
    for name, feature in added.items():
        bundle = feature.to_bundle()
        part = f"{PART_PREFIX}{bundle.digest()[:8]}"
        if is_built_in(feature) and NETWORK in held and held[NETWORK].digest() == bundle.digest():
            part = NETWORK
        else:
            parts[part] = bundle
        record = ClassRecord.of(name, type(feature))
        module = "" if is_built_in(feature) else record.module
        entries.append(FeatureEntry(name, module, record.class_name, part))
    return entries, parts


def restore_features(
    folder: Path,
    entries: Sequence[FeatureEntry],
    parts: Parts,
    given: Mapping[str, Named],
) -> Iterator[tuple[str, Feature]]:
    """Each feature with its name, as it was saved. `given` is the code of the user's own."""
    for entry in entries:
        bundle = parts[entry.part]
        if entry.module:
            code = _code_of(folder, entry, entries, bundle, given)
            yield entry.name, _restore(folder, entry, code, bundle)
        elif entry.class_name in BUILT_IN and entry.part == NETWORK:
            yield entry.name, network_feature(entry.class_name, parts)
        elif entry.class_name in BUILT_IN:
            yield entry.name, BUILT_IN.find(entry.class_name).from_bundle(bundle)
        else:
            raise InputError(f"{folder}: {unknown_name('feature', entry.class_name, BUILT_IN)}")


def needs_network(name: str) -> bool:
    """Whether this built-in feature is made from the model's network."""
    return issubclass(BUILT_IN.find(name), NetworkFeature)


def network_feature(name: str, parts: Parts) -> Feature:
    feature_class = BUILT_IN.find(name)
    if not issubclass(feature_class, NetworkFeature):
        raise InputError(f"The feature {name} cannot be made from the part '{NETWORK}'.")
    return feature_class(parts.shared(NETWORK, Network.from_bundle))


def _find(name: str, folder: Path) -> Any:
    if is_import_path(name):
        return import_path(name, folder)
    if name not in BUILT_IN:
        advice = "Write your own as file.py:Class or module:Class."
        raise InputError(f"{unknown_name('feature', name, BUILT_IN)} {advice}")
    return BUILT_IN.find(name)


def _construct(name: str, feature_class: type[Feature]) -> Feature:
    try:
        with torch.random.fork_rng(devices=[]):
            torch.manual_seed(0)
            return feature_class()
    except Exception as error:
        raise users_fault(f"Cannot make {name}()", error) from None


def _code_of(
    folder: Path,
    entry: FeatureEntry,
    entries: Sequence[FeatureEntry],
    bundle: Bundle,
    given: Mapping[str, Named],
) -> Named:
    """The user's class or instance from which a saved feature can be made again."""
    name = entry.class_name
    code = given.get(entry.name) or given.get(name)
    if code is None:
        code = entry.if_imported()
        if code is None or not issubclass(code, _KINDS):
            path = entry.likely_path
            raise InputError(
                f"{folder} has a feature of your own, {name}, and loading imports no code unasked. "
                f"Name its file, as in --features {path} or load(..., features=['{path}'])."
            )
    arguments = bundle.values.get("arguments", ())
    if arguments is None:
        has_twins = sum(other.class_name == name for other in entries) > 1
        if isinstance(code, type) or (has_twins and entry.name not in given):
            raise InputError(
                f"{folder} lacks the arguments of {name}, which were not plain values. Give an "
                f"instance, as in load(..., features={{'{entry.name}': {name}(...)}})."
            )
    elif isinstance(code, Feature) and code.constructor_arguments != json.dumps(arguments):
        return type(code)
    return code


def _restore(folder: Path, entry: FeatureEntry, code: Named, bundle: Bundle) -> Feature:
    try:
        if isinstance(code, type):
            return code.from_bundle(bundle)
        feature = copy.deepcopy(code)
        feature.load_state_dict(bundle.tensors)
        return feature
    except Exception as error:
        what = f"{entry.class_name} no longer fits what {folder} has saved"
        raise users_fault(what, error) from None

"""Settings are frozen dataclasses. This module fills them from untyped values and checks them."""

import dataclasses
import math
import typing
from collections.abc import Iterable, Iterator, Mapping
from functools import cache
from typing import Any, Literal, TypeVar

from torchsmt.errors import InputError, unknown_name

S = TypeVar("S")
Number = TypeVar("Number", int, float)

_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}
_WANTED = {bool: "true or false", int: "a whole number", float: "a number", str: "text"}


def bounded(default: Number, least: float, most: float = math.inf) -> Number:
    """A numeric field whose value `override` keeps within [least, most]."""
    return dataclasses.field(default=default, metadata={"range": (least, most)})


def flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested tables as dotted keys: {"lm": {"order": 4}} gives ("lm.order", 4)."""
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def listed(text: str) -> list[str]:
    """The distinct names of a setting that has commas between them."""
    names = (name.strip() for name in text.split(","))
    return list(dict.fromkeys(filter(None, names)))


def parse_assignments(assignments: Iterable[str]) -> dict[str, str]:
    """The `key=value` arguments of `--set`."""
    values = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes key=value, but got '{assignment}'.")
        values[key.strip()] = value.strip()
    return values


def override(settings: S, values: Mapping[str, Any], prefix: str = "") -> S:
    """A copy of `settings` with `values`, given under dotted or nested keys, checked and put in.

    `prefix` is what the user writes before these keys, for messages.
    """
    known = dict(flatten(dataclasses.asdict(typing.cast(Any, settings))))
    for key, value in flatten(values):
        if key not in known:
            raise unknown_name("setting", prefix + key, (prefix + name for name in known))
        settings = _replace(settings, key.split("."), prefix + key, value)
    return settings


@cache
def _field_types(record_class: type) -> dict[str, Any]:
    return typing.get_type_hints(record_class)


def _replace(record: Any, path: list[str], key: str, value: Any) -> Any:
    name, *inner_path = path
    if inner_path:
        value = _replace(getattr(record, name), inner_path, key, value)
    else:
        value = _convert(_field_types(record.__class__)[name], key, value)
        if limits := record.__dataclass_fields__[name].metadata.get("range"):
            _check_range(key, value, *limits)
    if getattr(record, name) == value:
        return record
    return dataclasses.replace(record, **{name: value})


def _check_range(key: str, value: float, least: float, most: float) -> None:
    if not least <= value <= most:
        upper = "" if most == math.inf else f" and at most {most}"
        raise InputError(f"{key} must be at least {least}{upper}, but is {value}.")


def _convert(kind: Any, key: str, value: Any) -> Any:
    if typing.get_origin(kind) is Literal:
        if value not in typing.get_args(kind):
            raise unknown_name(f"value of {key}", str(value), typing.get_args(kind))
        return value
    if kind not in _WANTED:
        raise InputError(f"The setting {key} must be declared as bool, int, float, str or Literal.")
    if kind is str and isinstance(value, list | tuple) and all(isinstance(v, str) for v in value):
        return ",".join(value)
    try:
        return _BOOLEANS[str(value).lower()] if kind is bool else kind(str(value))
    except (KeyError, ValueError):
        raise InputError(f"{key} must be {_WANTED[kind]}, but is '{value}'.") from None

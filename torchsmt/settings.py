"""Settings are frozen dataclasses. This module fills them from untyped values and checks them."""

import dataclasses
import math
import typing
from collections.abc import Iterable, Iterator, Mapping
from typing import Any, Literal, TypeVar

from torchsmt.errors import InputError, unknown_name

S = TypeVar("S")
Number = TypeVar("Number", int, float)

_BOOLEANS = {"true": True, "yes": True, "1": True, "false": False, "no": False, "0": False}


def bounded(default: Number, least: float, most: float = math.inf) -> Number:
    """A numeric field whose value `override` keeps within [least, most]."""
    return dataclasses.field(default=default, metadata={"range": (least, most)})


def flatten(values: Mapping[str, Any], prefix: str = "") -> Iterator[tuple[str, Any]]:
    """Nested tables as dotted keys."""
    for key, value in values.items():
        if isinstance(value, Mapping):
            yield from flatten(value, f"{prefix}{key}.")
        else:
            yield prefix + key, value


def listed(text: str) -> list[str]:
    """The distinct names of a setting that has commas between them."""
    return list(dict.fromkeys(filter(None, (name.strip() for name in text.split(",")))))


def parse_assignments(assignments: Iterable[str]) -> dict[str, str]:
    """The `key=value` arguments of `--set`."""
    values = {}
    for assignment in assignments:
        key, equals, value = assignment.partition("=")
        if not equals:
            raise InputError(f"--set takes key=value, but got '{assignment}'.")
        values[key.strip()] = value.strip()
    return values


def override(settings: S, values: Mapping[str, Any]) -> S:
    """A copy of `settings` with `values`, given under dotted or nested keys, checked and put in."""
    known = dict(flatten(dataclasses.asdict(typing.cast(Any, settings))))
    for key, value in flatten(values):
        if key not in known:
            raise unknown_name("setting", key, known)
        settings = _replace(settings, key.split("."), key, value)
    return settings


def _replace(record: Any, path: list[str], key: str, value: Any) -> Any:
    name = path[0]
    if len(path) > 1:
        value = _replace(getattr(record, name), path[1:], key, value)
    else:
        value = _convert(typing.get_type_hints(type(record))[name], key, value)
        limits = record.__dataclass_fields__[name].metadata.get("range")
        if limits and not limits[0] <= value <= limits[1]:
            most = "" if limits[1] == math.inf else f" and at most {limits[1]}"
            raise InputError(f"{key} must be at least {limits[0]}{most}, but is {value}.")
    return dataclasses.replace(record, **{name: value})


def _convert(kind: Any, key: str, value: Any) -> Any:
    if typing.get_origin(kind) is Literal:
        if value not in typing.get_args(kind):
            raise unknown_name(f"value of {key}", str(value), typing.get_args(kind))
        return value
    if kind is str and isinstance(value, list | tuple) and all(isinstance(v, str) for v in value):
        return ",".join(value)
    try:
        return _BOOLEANS[str(value).lower()] if kind is bool else kind(str(value))
    except (KeyError, ValueError):
        wanted = {bool: "true or false", int: "a whole number", float: "a number"}[kind]
        raise InputError(f"{key} must be {wanted}, but is '{value}'.") from None

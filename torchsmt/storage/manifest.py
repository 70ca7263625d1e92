"""The manifest of a model directory, as typed records, and the reading of its older versions."""

import json
from pathlib import Path
from typing import Any, Literal

import msgspec

from torchsmt.errors import InputError
from torchsmt.imports import ClassRecord

FORMAT = "torchsmt-model"
FORMAT_VERSION = 6
MANIFEST = "manifest.json"

Kind = Literal["translator", "parser", "aligner"]


class FileEntry(msgspec.Struct, frozen=True):
    name: str
    bytes: int
    sha256: str


class FeatureEntry(ClassRecord, frozen=True):
    """A feature that was added to a system. A built-in one has no `module`."""

    part: str


class SystemEntry(msgspec.Struct, frozen=True, kw_only=True):
    dev_score: float | None = None
    dev_metric: str = "bleu"
    weights: dict[str, float]
    features: list[FeatureEntry] = []
    parts: list[str] | None = None  # that it is made from; not recorded before version 4


class Manifest(msgspec.Struct, frozen=True, kw_only=True):
    format: str = FORMAT
    format_version: int = FORMAT_VERSION
    kind: Kind = "translator"
    systems: dict[str, SystemEntry] = {}
    code: list[ClassRecord] = []  # the user's systems, metrics and text steps
    settings: dict[str, Any] = {}
    data: dict[str, str] = {}  # checksums of what the model was trained on
    files: dict[str, FileEntry] = {}  # by the name of the part


def read_manifest(folder: Path) -> Manifest:
    path = folder / MANIFEST
    try:
        content = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{folder} holds no model: it has no {MANIFEST}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged or cut short ({error}).") from None
    if not isinstance(content, dict) or content.get("format") != FORMAT:
        raise InputError(f"{path} is not the manifest of a torchsmt model.")
    version = content.get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this torchsmt reads up to version "
            f"{FORMAT_VERSION}. Upgrade torchsmt to open it."
        )
    if version < 4:
        _rename_dev_scores(content)
    try:
        return msgspec.convert(content, Manifest)
    except (msgspec.ValidationError, OverflowError) as error:
        raise InputError(f"{path} is damaged: {error}.") from None


def _rename_dev_scores(content: dict[str, Any]) -> None:
    """Up to version 3, BLEU was the only metric. All else in those versions reads as it is."""
    systems = content.get("systems")
    for entry in systems.values() if isinstance(systems, dict) else ():
        if isinstance(entry, dict):
            entry["dev_score"] = entry.pop("dev_bleu", None)

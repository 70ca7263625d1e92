"""A model directory: a readable manifest, and tensor files named after their content.

New files are written first and the manifest is replaced last, so the directory always holds one
whole model. Only files that the previous manifest listed are ever deleted.
"""

import json
import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from torchsmt.errors import InputError
from torchsmt.storage.files import Bundle, checksum, make_folder, write_json
from torchsmt.storage.shipped import shipped

FORMAT = "torchsmt-model"
FORMAT_VERSION = 3  # each version only adds to the one before, so all read as they are
MANIFEST = "manifest.json"
CACHE = "torchsmt-cache"  # the stages of training; the model does not need it
_SUFFIXES = ".safetensors", ".safetensors.gz"
_VERIFIED_BYTES = 1 << 26  # larger files are mapped lazily, so only their size is checked


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{folder} holds no model: it has no {MANIFEST}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except (ValueError, RecursionError) as error:
        raise InputError(f"{path} is damaged or cut short ({error}).") from None
    if not isinstance(manifest, dict) or manifest.get("format") != FORMAT:
        raise InputError(f"{path} is not the manifest of a torchsmt model.")
    version = manifest.get("format_version")
    if not isinstance(version, int) or version > FORMAT_VERSION:
        raise InputError(
            f"{path} has format version {version}, but this torchsmt reads up to version "
            f"{FORMAT_VERSION}. Upgrade torchsmt to open it."
        )
    return manifest


def kind_of(manifest: Mapping[str, Any]) -> str:
    return str(manifest.get("kind", "translator"))


@contextmanager
def damage_named(folder: Path) -> Iterator[None]:
    """Report whatever goes wrong in using a manifest's entries as damage to the manifest."""
    try:
        yield
    except InputError as error:
        raise (
            error if str(folder) in str(error) else InputError(f"{folder / MANIFEST}: {error}")
        ) from None
    except (LookupError, TypeError, AttributeError, ValueError, OverflowError) as error:
        cause = f"{type(error).__name__} {error}"
        raise InputError(f"{folder / MANIFEST} is damaged: {cause}.") from None


def claim(folder: Path, kind: str = "translator") -> dict[str, Any]:
    """Make sure that a model can be saved here. Returns the manifest it would replace, if any."""
    make_folder(folder)
    if not (folder / MANIFEST).exists():
        return {}
    try:
        manifest = read_manifest(folder)
        if kind_of(manifest) != kind:
            raise InputError(f"{folder} holds a {kind_of(manifest)}.")
    except InputError as error:
        raise InputError(f"{error} It will not be overwritten: choose another folder.") from None
    return manifest


def save_directory(
    folder: Path, manifest: Mapping[str, Any], parts: Mapping[str, Bundle], compress: bool = False
) -> None:
    with damage_named(folder):
        listed = claim(folder, kind_of(manifest)).get("files", {}).values()
        before = {entry["name"]: entry for entry in listed}
    files = {}
    for name, bundle in parts.items():
        path = folder / f"{name}-{bundle.digest()[:12]}{_SUFFIXES[compress]}"
        if path.name not in before or not path.exists() or _entry(path) != before[path.name]:
            bundle.save(path)
        files[name] = _entry(path)
    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    write_json(folder / MANIFEST, {**header, **manifest, "files": files})
    for name in before.keys() - {entry["name"] for entry in files.values()}:
        if name.endswith(_SUFFIXES):
            (folder / Path(name).name).unlink(missing_ok=True)


def load_parts(folder: Path, manifest: Mapping[str, Any]) -> dict[str, Bundle]:
    parts = {}
    for name, entry in manifest["files"].items():
        path = folder / Path(entry["name"]).name
        size = path.stat().st_size if path.exists() else None
        if size is not None and size != entry["bytes"]:
            raise InputError(
                f"{path} is damaged or cut short: it has {size:,} bytes, not {entry['bytes']:,}."
            )
        if size is not None and size <= _VERIFIED_BYTES and checksum(path) != entry["sha256"]:
            raise InputError(f"{path} is damaged: its checksum is not the one in {MANIFEST}.")
        parts[name] = Bundle.load(path)
    return parts


def _entry(path: Path) -> dict[str, Any]:
    return {"name": path.name, "bytes": path.stat().st_size, "sha256": checksum(path)}


def shipped_models(kind: str) -> list[str]:
    folders = (manifest.parent for manifest in shipped("checkpoints").glob(f"*/{MANIFEST}"))
    return sorted(folder.name for folder in folders if kind_of(read_manifest(folder)) == kind)


def locate(name: str | os.PathLike[str], kind: str = "translator") -> Path:
    """A model directory, or else the shipped model of that name, or else any other path."""
    path = Path(name)
    if not (path / MANIFEST).exists() and path.name == name:
        if (shipped("checkpoints") / name / MANIFEST).exists():
            return shipped("checkpoints") / name
    if not path.exists():
        names = ", ".join(shipped_models(kind))
        raise InputError(f"There is no model at {path}. The shipped {kind}s are: {names}.")
    return path.parent if path.name == MANIFEST else path

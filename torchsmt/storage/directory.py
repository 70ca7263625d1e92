"""A model directory: a readable manifest, and tensor files named after their content.

New files are written first and the manifest is replaced last, so the directory always holds one
whole model. Only files that the previous manifest listed are ever deleted.
"""

import json
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torchsmt.errors import InputError
from torchsmt.storage.files import Bundle, checksum, make_folder, write_json

FORMAT = "torchsmt-model"
FORMAT_VERSION = 1
MANIFEST = "manifest.json"
CACHE = "torchsmt-cache"  # the stages of training; the model does not need it
_VERIFIED_BYTES = 1 << 26  # larger files are mapped lazily, so only their size is checked


def read_manifest(folder: Path) -> dict[str, Any]:
    path = folder / MANIFEST
    try:
        manifest = json.loads(path.read_bytes())
    except FileNotFoundError:
        raise InputError(f"{folder} holds no model: it has no {MANIFEST}.") from None
    except OSError as error:
        raise InputError(f"Cannot read {path}: {error.strerror}.") from None
    except ValueError as error:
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


def claim(folder: Path) -> dict[str, Any]:
    """Make sure that a model can be saved here. Returns the manifest it would replace, if any."""
    make_folder(folder)
    try:
        return read_manifest(folder) if (folder / MANIFEST).exists() else {}
    except InputError as error:
        raise InputError(f"{error} It will not be overwritten: choose another folder.") from None


def save_directory(folder: Path, manifest: Mapping[str, Any], parts: Mapping[str, Bundle]) -> None:
    before = {entry["name"]: entry for entry in claim(folder).get("files", {}).values()}
    files = {}
    for name, bundle in parts.items():
        path = folder / f"{name}-{bundle.digest()[:12]}.safetensors"
        if path.name not in before or not path.exists() or _entry(path) != before[path.name]:
            bundle.save(path)
        files[name] = _entry(path)
    header = {"format": FORMAT, "format_version": FORMAT_VERSION}
    write_json(folder / MANIFEST, {**header, **manifest, "files": files})
    for name in before.keys() - {entry["name"] for entry in files.values()}:
        if name.endswith(".safetensors"):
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

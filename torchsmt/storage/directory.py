"""A model directory: a readable manifest, and tensor files named after their content.

New files are written first and the manifest is replaced last, so the directory always holds one
whole model. Only files that the previous manifest listed are ever deleted.
"""

import os
from collections.abc import Mapping
from pathlib import Path

import msgspec

from torchsmt.errors import InputError
from torchsmt.storage.files import Bundle, checksum, delete, make_folder, write_json
from torchsmt.storage.manifest import MANIFEST, FileEntry, Kind, Manifest, read_manifest
from torchsmt.storage.parts import Parts, StoredPart
from torchsmt.storage.shipped import shipped

CACHE = "torchsmt-cache"  # the stages of training; the model does not need it
_PLAIN, _COMPRESSED = ".safetensors", ".safetensors.gz"


def claim(folder: Path, kind: Kind = "translator") -> Manifest | None:
    """Make sure that a model can be saved here. Returns the manifest it would replace, if any."""
    make_folder(folder)
    if not (folder / MANIFEST).exists():
        return None
    try:
        manifest = read_manifest(folder)
        if manifest.kind != kind:
            raise InputError(f"{folder} holds {described(manifest.kind)}.")
    except InputError as error:
        raise InputError(f"{error} It will not be overwritten: choose another folder.") from None
    return manifest


def save_directory(
    folder: Path, manifest: Manifest, parts: Mapping[str, Bundle], compress: bool = False
) -> None:
    """Write the parts, and then the manifest with the list of their files."""
    previous = claim(folder, manifest.kind)
    old_files = {entry.name: entry for entry in previous.files.values()} if previous else {}
    files = {}
    for name, bundle in parts.items():
        path = folder / f"{name}-{bundle.digest()[:12]}{_COMPRESSED if compress else _PLAIN}"
        is_there = path.name in old_files and path.exists() and _entry(path) == old_files[path.name]
        if not is_there:
            bundle.save(path)
        files[name] = _entry(path)
    complete = msgspec.structs.replace(manifest, files=files)
    write_json(folder / MANIFEST, msgspec.to_builtins(complete))
    for name in old_files.keys() - {entry.name for entry in files.values()}:
        if name.endswith((_PLAIN, _COMPRESSED)):
            delete(folder / Path(name).name)


def described(kind: Kind) -> str:
    return f"an {kind}" if kind == "aligner" else f"a {kind}"


def open_parts(folder: Path, manifest: Manifest) -> Parts:
    stored = {name: StoredPart(folder, entry) for name, entry in manifest.files.items()}
    return Parts(stored, folder / MANIFEST)


def _entry(path: Path) -> FileEntry:
    return FileEntry(path.name, path.stat().st_size, checksum(path))


def shipped_models(kind: Kind) -> list[str]:
    folders = (manifest.parent for manifest in shipped("checkpoints").glob(f"*/{MANIFEST}"))
    return sorted(folder.name for folder in folders if read_manifest(folder).kind == kind)


def is_shipped(folder: Path) -> bool:
    return folder.resolve().parent == shipped("checkpoints").resolve()


def locate(name: str | os.PathLike[str], kind: Kind = "translator") -> Path:
    """A model directory, or else the shipped model of that name, or else any other path."""
    path = Path(name)
    if not (path / MANIFEST).exists() and path.name == name:
        if (shipped("checkpoints") / name / MANIFEST).exists():
            return shipped("checkpoints") / name
    if not path.exists():
        names = ", ".join(shipped_models(kind))
        raise InputError(f"There is no model at {path}. The shipped {kind}s are: {names}.")
    return path.parent if path.name == MANIFEST else path

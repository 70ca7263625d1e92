"""Finds a recipe's files, and downloads those of the public corpora."""

import gzip
import hashlib
import os
import zlib
from collections.abc import Mapping
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.recipes.recipe import read_toml
from torchsmt.storage.files import make_folder, replacing
from torchsmt.storage.shipped import shipped

_RETRIES = 3  # after waits of one, two and three seconds
_ENTITIES = {b"&apos;": b"'", b"&quot;": b'"', b"&amp;": b"&"}


def find_file(recipe: Path, folder: str, name: str, data: Path | None) -> Path:
    """Look under `data`; without it, beside the recipe and then among the downloads."""
    root = data or recipe.parent
    for path in (root / folder / name, root / name):
        for candidate in (path, path.with_name(path.name.removesuffix(".gz"))):
            if candidate.is_file():
                return candidate
    sources = read_toml(shipped("recipes") / "data" / "sources.toml")
    source = sources.get(folder, {}).get(name)
    if data or source is None:
        raise InputError(f"{root / folder / name} is missing. Give its folder with --data.")
    cache = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
    path = cache / "torchsmt" / folder / name
    if not path.is_file():
        download(source, path)
    return path


def download(source: Mapping[str, Any], path: Path) -> None:
    """Fetch `url`. `sha256` is of the text, after decompressing and any `unescape`."""
    url = source["url"]
    log.info("Downloading %s", url)
    try:
        content = _fetch(url)
        content = gzip.decompress(content) if url.endswith(".gz") else content
    except (OSError, EOFError, zlib.error) as error:
        advice = "Give a local copy with --data."
        raise InputError(f"Cannot download {url}: {error}. {advice}") from None
    for entity, character in _ENTITIES.items() if source.get("unescape") else ():
        content = content.replace(entity, character)
    if hashlib.sha256(content).hexdigest() != source["sha256"]:
        raise InputError(
            f"{url} does not have the expected checksum. Give a local copy with --data."
        )
    make_folder(path.parent)
    with replacing(path) as scratch:
        scratch.write_bytes(gzip.compress(content, 3) if path.suffix == ".gz" else content)


def _fetch(url: str) -> bytes:
    import pooch  # slow to import, and a recipe with --data does without

    pooch.get_logger().setLevel("WARNING")
    with TemporaryDirectory(prefix="torchsmt-") as folder:
        files = pooch.create(
            folder, "", registry={"file": None}, urls={"file": url}, retry_if_failed=_RETRIES
        )
        return Path(files.fetch("file")).read_bytes()

"""Parsers in model directories: their own, or that of a translation model which holds one."""

from pathlib import Path

from torchsmt.errors import InputError
from torchsmt.storage.directory import damage_named, load_parts, locate, read_manifest
from torchsmt.storage.files import Bundle
from torchsmt.text.reading import PathLike

PARSER, TEXT = "source-parser", "source-text"  # the names of the parts


def read_parser(name: PathLike) -> tuple[Bundle, Bundle]:
    """The stored parser of a shipped model or a directory, and its text pipeline."""
    folder: Path = locate(name, "parser")
    manifest = read_manifest(folder)
    with damage_named(folder):
        if PARSER not in manifest["files"]:
            raise InputError(f"{folder} holds a translation model without a parser.")
        parts = load_parts(
            folder, {"files": {part: manifest["files"][part] for part in (PARSER, TEXT)}}
        )
    return parts[PARSER], parts[TEXT]

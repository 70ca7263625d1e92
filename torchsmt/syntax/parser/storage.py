"""Parsers in model directories: their own, or that of a translation model which holds one."""

from torchsmt.errors import InputError
from torchsmt.storage.directory import locate, open_parts
from torchsmt.storage.files import Bundle
from torchsmt.storage.manifest import read_manifest
from torchsmt.text.reading import PathLike

PARSER, TEXT = "source-parser", "source-text"  # the names of the parts


def read_parser(name: PathLike) -> tuple[Bundle, Bundle]:
    """The stored parser of a shipped model or a directory, and its text pipeline."""
    folder = locate(name, "parser")
    manifest = read_manifest(folder)
    if PARSER not in manifest.files:
        raise InputError(f"{folder} holds a model without a parser.")
    parts = open_parts(folder, manifest)
    return parts[PARSER], parts[TEXT]

"""The formats by name, and how a file's is told."""

from collections.abc import Callable
from importlib import import_module

from torchsmt.documents.contract import Parsed, Source
from torchsmt.errors import InputError, needing_extra, unknown_name
from torchsmt.text.reading import has_suffix

SUFFIXES = {
    "po": (".po", ".pot"),
    "xliff": (".xlf", ".xliff"),
    "html": (".html", ".htm", ".xhtml"),
    "markdown": (".md", ".markdown"),
    "srt": (".srt",),
    "docx": (".docx",),
    "text": (".txt", ".text"),
}
BILINGUAL = "po", "xliff"  # in which the source stays
_MODULES = {"html": "markup", "text": "plain"}


def format_of(source: Source, named: str | None = None) -> str:
    if named is not None and named not in SUFFIXES:
        raise unknown_name("format of a document", named, SUFFIXES)
    by_suffix = (name for name, suffixes in SUFFIXES.items() if has_suffix(source.path, *suffixes))
    if name := named or next(by_suffix, None):
        return name
    advice = f"If it is one of {', '.join(SUFFIXES)}, say which with --format."
    raise InputError(
        f"The name of {source.name} shows no format that torchsmt translates. {advice}"
    )


def parse_document(source: Source, name: str) -> Parsed:
    with needing_extra("documents"):
        module = import_module(f"torchsmt.documents.{_MODULES.get(name, name)}")
        parse: Callable[[Source], Parsed] = module.parse
        return parse(source)

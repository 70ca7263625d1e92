"""Translates the segments of a document, and a file from end to end."""

from collections.abc import Callable, Mapping, Sequence
from pathlib import Path

from torchsmt.api.model import Model
from torchsmt.documents.contract import Parsed, Source
from torchsmt.documents.formats import BILINGUAL, format_of, parse_document
from torchsmt.documents.inline import Segment
from torchsmt.engine.preparation import TooLongError
from torchsmt.errors import InputError
from torchsmt.progress import log, progress
from torchsmt.storage.files import make_folder, write_bytes
from torchsmt.text.reading import PathLike

Translate = Callable[[list[str]], list[str]]

_LINES_AT_ONCE = 200


def translate_document(
    model: Model,
    path: PathLike,
    out: PathLike,
    *,
    format: str | None = None,
    system: str | None = None,
    glossary: Mapping[str, str] | None = None,
    encoding: str | None = None,
    threads: int = 1,
) -> int:
    """Write the file's translation to `out`, whole or not at all. Returns how many segments."""
    source = Source(path, encoding, model.engine.settings.languages)
    name = format_of(source, format)
    out = Path(out)
    if name not in BILINGUAL and out.exists() and Path(path).exists() and out.samefile(path):
        raise InputError(f"{out} is the document itself, which would be lost. Choose another file.")
    if out.is_dir():
        raise InputError(f"Cannot write {out}: it is a folder, not a file.")
    parsed = parse_document(source, name)
    make_folder(out.parent)
    model.system(system)

    def translate(lines: list[str]) -> list[str]:
        return model.translate(lines, system=system, glossary=glossary, threads=threads)

    count = translate_segments(parsed, source, translate, _LINES_AT_ONCE * threads)
    write_bytes(out, parsed.write())
    kept = f", and kept {parsed.kept:,} translations" if parsed.kept else ""
    log.info("Translated %s segments into %s%s.", f"{count:,}", out, kept)
    return count


def translate_segments(
    parsed: Parsed,
    source: Source,
    translate: Translate,
    at_once: int = _LINES_AT_ONCE,
    shows_progress: bool = True,
) -> int:
    """Give each segment that has words its translation. Returns how many there are.

    Where a translation's tags are not its source's, the text between them is translated apart.
    """
    segments = [segment for segment in parsed.segments if segment.has_words]

    def translations(segments: Sequence[Segment], by_segment: list[list[str]]) -> dict[str, str]:
        """Of each distinct text."""
        text_to_line: dict[str, int] = {}
        for segment, own in zip(segments, by_segment, strict=True):
            for text in own:
                text_to_line.setdefault(text, segment.line)
        texts = list(text_to_line)
        starts = range(0, len(texts), at_once)
        done: list[str] = []
        for start in progress(starts, "translating") if shows_progress else starts:
            try:
                done += translate(texts[start : start + at_once])
            except TooLongError as error:
                raise source.error(text_to_line[texts[start + error.place]], error.cause) from None
        return dict(zip(texts, done, strict=True))

    texts = translations(segments, [[segment.text] for segment in segments])
    broken = [segment for segment in segments if not segment.take(texts[segment.text])]
    stretches = [segment.stretches() for segment in broken]
    texts = translations(broken, stretches)
    for segment, own in zip(broken, stretches, strict=True):
        segment.take_stretches(texts[stretch] for stretch in own)
    if broken:
        message = "%s: to keep its markup in order, %d segments were translated in parts (line %d)."
        log.warning(message, source.name, len(broken), broken[0].line)
    return len(segments)

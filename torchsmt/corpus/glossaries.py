"""Reads a glossary, in any format that a corpus can have."""

from torchsmt.corpus.formats import open_pairs
from torchsmt.corpus.pairs import Languages, Reading
from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.text.reading import PathLike, display_name


def read_glossary(
    path: PathLike, encoding: str | None = None, languages: Languages = ("", "")
) -> dict[str, str]:
    """From each term to its translation, in the direction of the model's `languages`."""
    file = open_pairs(path, Reading(encoding, languages, is_glossary=True))
    place = f"{display_name(file.path)}, {file.line_word}"
    entries: dict[str, str] = {}
    incomplete_lines = []
    for pair in file.pairs():
        term = " ".join(pair.source.split())
        translation = " ".join(pair.target.split())
        if term and translation:
            earlier = entries.setdefault(term, translation)
            if earlier != translation:
                cause = f"'{term}' is already translated as '{earlier}'."
                raise InputError(f"{place} {pair.line}: {cause}")
        elif term or translation:
            incomplete_lines.append(pair.line)
    if incomplete_lines:
        log.warning(
            "%s %d: left out an entry that lacks its term or its translation (%s in the file)",
            place,
            incomplete_lines[0],
            f"{len(incomplete_lines):,}",
        )
    return entries

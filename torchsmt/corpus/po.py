"""Catalogues of gettext messages, in PO files."""

import gettext
import re
from collections import Counter
from collections.abc import Iterator
from typing import Any

from torchsmt.corpus.direction import describe_direction, is_reversed
from torchsmt.corpus.pairs import Languages, Lines, Pair, PairFile, Reading, log_skipped
from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.text.languages import language_code, languages_named
from torchsmt.text.reading import PathLike, display_name, line_error

_STATEMENT = re.compile(r'(msgctxt|msgid|msgid_plural|msgstr(?:\[\d\])?)?\s*("(?:[^"\\]|\\.)*+")')
_PLURAL_RULE = re.compile(r"\bplural\s*=([^;]*)")
_SEVERAL = 3  # a count that takes the ordinary plural; two takes a dual in some languages


def open_po(path: PathLike, lines: Lines, reading: Reading) -> PairFile:
    """From msgid to msgstr, unless the user's source is the language of the catalogue."""
    catalogue = _parse(path, lines)
    plural_forms = _plural_forms(catalogue.metadata.get("Plural-Forms", ""))
    skipped = Counter[str]()
    pairs: list[Pair] = []
    for entry in catalogue:
        entry_pairs = list(_pairs_of(entry, plural_forms))
        if entry.obsolete:
            skipped["obsolete"] += 1
        elif entry.fuzzy:
            skipped["fuzzy"] += 1
        elif not entry_pairs:
            skipped["untranslated"] += 1
        else:
            pairs += entry_pairs
    log_skipped(path, skipped)
    if not pairs:
        raise InputError(f"{display_name(path)} holds no translated messages.")
    languages = _languages_of(catalogue.metadata)
    fields = "msgid to msgstr"
    if is_reversed(languages, reading):
        pairs = [pair.swapped() for pair in pairs]
        languages = languages[::-1]
        fields = "msgstr to msgid"
    log.info("%s: reading %s (%s)", display_name(path), fields, describe_direction(languages))
    return PairFile(path, lambda: iter(pairs), languages)


def _parse(path: PathLike, lines: Lines) -> Any:
    import polib

    content = "".join(f"{line}\n" for line in _lines_for_polib(path, lines))
    try:
        return polib.pofile(content, encoding="utf-8")
    except OSError as error:
        place = re.search(r"\(line (\d+)\)", str(error))
        cause = "this line is out of place. An entry of a PO file has a msgid and then a msgstr."
        raise line_error(path, int(place[1]) if place else 1, cause) from None


def _lines_for_polib(path: PathLike, lines: Lines) -> Iterator[str]:
    """Checks each line, since polib would take a string that is cut short. Comments that we do
    not need become blank, since it refuses some that gettext allows."""
    for number, raw_line in enumerate(lines(), 1):
        line = " ".join(raw_line.splitlines()).strip()  # polib ends lines at U+2028 and the like
        if line.startswith("#,"):
            yield f"#, {line[2:]}"
            continue
        prefix = "#~ " if line.startswith("#~") else ""
        if statement := _STATEMENT.fullmatch(line.removeprefix("#~").lstrip()):
            yield f"{prefix}{statement[1] or ''} {statement[2]}"
        elif not line or line.startswith("#"):
            yield ""
        else:
            cause = "expected a comment, or a string in quotation marks, as after msgid or msgstr."
            raise line_error(path, number, cause)


def _plural_forms(header: str) -> tuple[int, int]:
    """Which msgstr translates the singular, and which the plural. Arabic's first is for zero."""
    rule = _PLURAL_RULE.search(header)
    try:
        form_of_count = gettext.c2py(rule[1] if rule else "n != 1")
        return form_of_count(1), form_of_count(_SEVERAL)
    except (ValueError, SyntaxError, ZeroDivisionError):  # a template has "plural=EXPRESSION"
        return 0, 1


def _pairs_of(entry: Any, plural_forms: tuple[int, int]) -> Iterator[Pair]:
    if entry.msgid_plural:
        messages = [entry.msgid, entry.msgid_plural]
        translations = [entry.msgstr_plural.get(form, "") for form in plural_forms]
    else:
        messages = [entry.msgid]
        translations = [entry.msgstr]
    line = max(entry.linenum, 1)  # polib gives the first entry line 0
    for message, translation in zip(messages, translations, strict=True):
        if message.strip() and translation.strip():
            yield Pair(line, _on_one_line(message), _on_one_line(translation))


def _on_one_line(message: str) -> str:
    r"""A line break becomes a typed \n, which translation carries through as a placeholder."""
    return re.sub(r"\r\n?|\n", r"\\n", message)


def _languages_of(metadata: dict[str, str]) -> Languages:
    source = _language_in(metadata.get("X-Source-Language", ""))
    target = _language_in(metadata.get("Language", ""))
    return source, target


def _language_in(field: str) -> str:
    locale = re.split("[@.]", field)[0]  # as in sr@latin and de_DE.UTF-8
    return language_code(locale) or next(iter(languages_named(locale)), "")

"""Catalogues of gettext. Empty translations are filled in and marked fuzzy, and the rest stays."""

import gettext
import re
from collections.abc import Iterator
from dataclasses import dataclass, field
from functools import partial

from torchsmt.documents.contract import Parsed, Source
from torchsmt.documents.inline import Segment, with_line_breaks
from torchsmt.documents.splicing import Splicer, Writer

_STRING = r'"((?:[^"\\]|\\.)*+)"'
_STATEMENT = re.compile(
    rf"(?!#)(msgctxt|msgid_plural|msgid|msgstr(?:\[\d\])?)?((?:\s*+{_STRING})*+)\s*+(?:#.*)?"
)
_ESCAPE = re.compile(r"((?:\\[0-7]{1,3}|\\x[0-9a-fA-F]{1,2})++)|\\(.)")
_CONTROLS = dict(zip("abfnrtv", "\a\b\f\n\r\t\v", strict=True))
_ESCAPES = str.maketrans({"\\": "\\\\", '"': '\\"'} | {c: f"\\{n}" for n, c in _CONTROLS.items()})
_PLURAL_FORMS = re.compile(r"nplurals\s*=\s*([1-9])\s*;\s*plural\s*=([^;]*)")
_PLACEHOLDER = re.compile("[%{]")
_COUNTS = 200  # that are tried, to see which of them take a plural form


@dataclass
class _Field:
    rows: range  # its lines, counted from 0
    pieces: list[str]

    @property
    def text(self) -> str:
        return "".join(self.pieces)


@dataclass
class _Entry:
    flags: int | None = None  # the row of its "#," line
    first_row: int | None = None  # of its "#|" lines or else its statements, which flags precede
    fields: dict[str, _Field] = field(default_factory=dict)

    @property
    def translations(self) -> list[_Field]:
        return [own for keyword, own in self.fields.items() if keyword.startswith("msgstr")]

    @property
    def is_header(self) -> bool:
        return not self.fields["msgid"].text and "msgctxt" not in self.fields


def parse(source: Source) -> Parsed:
    splicer = Splicer(source.text().removeprefix("\ufeff"))  # gettext takes no byte-order mark
    entries = list(_entries(splicer.lines, source))
    header = next((entry for entry in entries if entry.is_header), None)
    messages = [entry for entry in entries if not entry.is_header]
    has_plurals = any("msgid_plural" in entry.fields for entry in messages)
    old_header = header.translations[0].text if header else ""
    new_header = _completed(old_header, source, has_plurals)
    if header and new_header != old_header:
        lines = _statement("msgstr", new_header, splicer)
        _replace_rows(splicer, header.translations[0].rows, lambda: lines)
    elif not header and messages:
        lines = splicer.line_end.join(
            ['msgid ""', _statement("msgstr", new_header, splicer), "", ""]
        )
        splicer.replace(0, 0, lambda: lines)

    counts_by_form = _counts_by_form(new_header)
    empty = [entry for entry in messages if not all(own.text for own in entry.translations)]
    for entry in empty:
        _mark_fuzzy(entry, splicer)
        _fill(entry, counts_by_form, splicer)
    return splicer.parsed(kept=len(messages) - len(empty))


def _entries(lines: list[str], source: Source) -> Iterator[_Entry]:
    """Those that are not obsolete."""
    entry = _Entry()
    last: _Field | None = None
    for row, line in enumerate(line.strip() for line in [*lines, "#"]):
        if not line:
            continue
        statement = _STATEMENT.fullmatch(line)
        if not (statement or line.startswith("#")):
            cause = "expected a comment, or a string in quotation marks, as after msgid or msgstr."
            raise source.error(row + 1, cause)
        keyword = statement[1] if statement else "#"
        if entry.translations and keyword in ("#", "msgctxt", "msgid"):
            yield entry
            entry = _Entry()
            last = None
        if not _may_follow(keyword, entry):
            cause = (
                "this line is out of place. An entry of a PO file has a msgid and then a msgstr."
            )
            raise source.error(min(row + 1, len(lines)), cause)
        if line.startswith("#~"):
            entry = _Entry()
        elif line.startswith("#,"):
            entry.flags = row
        elif entry.first_row is None and (statement or line.startswith("#|")):
            entry.first_row = row
        if statement:
            if keyword:
                last = entry.fields[keyword] = _Field(range(row, row), [])
            assert last is not None
            last.rows = range(last.rows.start, row + 1)
            last.pieces += (_ESCAPE.sub(_unescaped, s) for s in re.findall(_STRING, statement[2]))


def _may_follow(keyword: str | None, entry: _Entry) -> bool:
    """None stands for a string that continues the last."""
    fields = list(entry.fields)
    if keyword is None:
        return bool(fields)
    if keyword in ("#", "msgctxt"):
        return not fields
    if keyword == "msgid":
        return fields in ([], ["msgctxt"])
    if keyword in ("msgid_plural", "msgstr"):
        return fields[-1:] == ["msgid"]
    return "msgid_plural" in fields and keyword == f"msgstr[{len(entry.translations)}]"


def _unescaped(escape: re.Match[str]) -> str:
    """Numbers stand for bytes, of which a character may take several."""
    numbers, letter = escape.groups()
    if letter:
        return _CONTROLS.get(letter, letter)
    values = (int(n[1:], 16) if n[0] == "x" else int(n, 8) for n in numbers.split("\\")[1:])
    content = bytes(value % 256 for value in values)
    try:
        return content.decode()
    except UnicodeDecodeError:
        return content.decode("latin-1")


def _completed(header: str, source: Source, has_plurals: bool) -> str:
    """The header, with the output's encoding, and with what a template leaves open."""

    def value_of(key: str) -> str:
        line = re.search(rf"^{key}:(.*)", header, re.MULTILINE)
        return line[1].strip() if line else ""

    source.check_languages(value_of("X-Source-Language"), re.split("[@.]", value_of("Language"))[0])
    language = value_of("Language") or source.languages[1].replace("-", "_")
    values = {}
    if not value_of("Content-Type").upper().endswith("UTF-8"):
        values["Content-Type"] = "text/plain; charset=UTF-8"
    if language and not value_of("Language"):
        values["Language"] = language
    forms = value_of("Plural-Forms")
    if (has_plurals or forms) and not _PLURAL_FORMS.search(forms):
        values["Plural-Forms"] = _plural_forms_of(language)
    for key, value in values.items():
        line = f"{key}: {value}"
        header, count = re.subn(rf"^{key}:.*", line.replace("\\", ""), header, flags=re.MULTILINE)
        if not count:
            header = "\n".join([*header.splitlines(), line, ""])
    return header


def _plural_forms_of(language: str) -> str:
    from babel import UnknownLocaleError
    from babel.messages.plurals import get_plural

    try:
        return str(get_plural(language or "en"))
    except (UnknownLocaleError, ValueError):
        return str(get_plural("en"))


def _counts_by_form(header: str) -> list[set[int]]:
    """For English: [{1}, {0, 2, 3, ...}]."""
    forms = _PLURAL_FORMS.search(header)
    try:
        form_of = gettext.c2py(forms[2] if forms else "n != 1")
        chosen = [form_of(count) for count in range(_COUNTS)]
    except (ValueError, SyntaxError, ZeroDivisionError):
        chosen = [count != 1 for count in range(_COUNTS)]
    form_count = int(forms[1]) if forms else 2
    return [{n for n, own in enumerate(chosen) if own == form} for form in range(form_count)]


def _mark_fuzzy(entry: _Entry, splicer: Splicer) -> None:
    assert entry.first_row is not None
    if entry.flags is None:
        start = splicer.line_starts[entry.first_row]
        splicer.replace(start, start, lambda: f"#, fuzzy{splicer.line_end}")
        return
    flags = splicer.lines[entry.flags].strip()[2:].replace(",", " ").split()
    if "fuzzy" not in flags:
        line = "#, fuzzy, " + splicer.lines[entry.flags].strip()[2:].strip()
        _replace_rows(splicer, range(entry.flags, entry.flags + 1), lambda: line.rstrip(", "))


def _fill(entry: _Entry, counts_by_form: list[set[int]], splicer: Splicer) -> None:
    messages = [entry.fields[key] for key in ("msgid", "msgid_plural") if key in entry.fields]
    segments = [Segment([*with_line_breaks(m.text)], m.rows.start + 1) for m in messages]
    splicer.segments += segments
    fields = entry.translations
    wanted = {"msgstr": segments[0]}
    if len(segments) == 2:
        # Russian's first form also serves 21, so it needs the number that a singular may lack.
        are_alike = len({len(_PLACEHOLDER.findall(message.text)) for message in messages}) == 1
        wanted = {}
        for form, counts in enumerate(counts_by_form):
            is_singular = counts == {1} or (1 in counts and 2 not in counts and are_alike)
            wanted[f"msgstr[{form}]"] = segments[not is_singular]
    rows = range(fields[0].rows.start, fields[-1].rows.stop)
    _replace_rows(splicer, rows, partial(_translations, entry, wanted, splicer))


def _translations(entry: _Entry, wanted: dict[str, Segment], splicer: Splicer) -> str:
    texts = {keyword: segment.joined() for keyword, segment in wanted.items()}
    texts |= {k: own.text for k, own in entry.fields.items() if k.startswith("msgstr") and own.text}
    return splicer.line_end.join(_statement(k, text, splicer) for k, text in texts.items())


def _statement(keyword: str, text: str, splicer: Splicer) -> str:
    """A string of several lines starts with an empty one, as gettext writes it."""
    lines = re.findall(r"[^\n]*\n|[^\n]+", text)
    lines = lines if len(lines) == 1 else ["", *lines]
    return f"{keyword} " + splicer.line_end.join(f'"{line.translate(_ESCAPES)}"' for line in lines)


def _replace_rows(splicer: Splicer, rows: range, write: Writer) -> None:
    end = splicer.line_starts[rows[-1]] + len(splicer.lines[rows[-1]])
    splicer.replace(splicer.line_starts[rows.start], end, write)

"""Parallel text: a file for each side, or one TSV or TMX file for both."""

import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import islice

from torchsmt.corpus.segments import Document, Segment, Streamed, Text, can_reread, open_text
from torchsmt.corpus.tmx import TmxReader
from torchsmt.corpus.tsv import is_quoted, read_rows
from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.text.languages import base_language, language_code, language_key
from torchsmt.text.reading import (
    PathLike,
    display_name,
    has_suffix,
    line_error,
    read_lines,
    require_same_length,
)

Lines = Callable[[], Iterable[str]]  # each call starts a pass over a file
Pairs = Callable[[], Iterator[tuple[int, str, str]]]  # likewise, with the line of each pair

_SIDE_NAMES = ("source", "src", "source text"), ("target", "tgt", "trg", "target text")
_TITLE_ROWS = 10  # of one cell each, which may stand above a header
_XML = re.compile(r"\s*<(?:\?xml|!DOCTYPE tmx|tmx[\s>])")


@dataclass(frozen=True)
class Reading:
    """What the user has said about the files."""

    encoding: str | None = None
    languages: tuple[str, str] = "", ""
    columns: str = ""  # of a file with both sides: two numbers or names, with a comma between


@dataclass(frozen=True)
class ParallelText:
    texts: Sequence[Text]  # the source, then the target or the references
    languages: tuple[str, str]  # the user's, or else those that the file names

    def documents(self) -> list[Document]:
        return [text.select(range(len(text))) for text in self.texts]


def parallel_paths(
    corpus: PathLike | None, source: PathLike | None, targets: Sequence[PathLike], flag: str = "--"
) -> list[PathLike]:
    """The files of one of the two ways to give parallel text. `flag` opens the flags' names."""
    if (source is None) != (not targets) or (corpus is None) == (source is None):
        raise InputError(
            f"Parallel text needs both sides: give {flag}source and {flag}target, or else one TSV "
            f"or TMX file as {flag}corpus."
        )
    return [path for path in (corpus, source, *targets) if path is not None]


def open_parallel(
    paths: Sequence[PathLike], reading: Reading, most: int | None = None
) -> ParallelText:
    """The first `most` pairs. A single path holds both sides."""
    if len(paths) > 1:
        texts = [open_text(path, reading.encoding, most) for path in paths]
        require_same_length(*((text.name, text) for text in texts))
        return ParallelText(texts, reading.languages)
    (path,) = paths
    lines: Lines = partial(read_lines, path, reading.encoding)
    if not can_reread(path):
        lines = partial(iter, list(lines()))
    is_tmx = has_suffix(path, ".tmx") or _XML.match(next(filter(str.strip, lines()), ""))
    pairs, (source, target) = (_tmx_pairs if is_tmx else _tsv_pairs)(path, lines, reading)
    _check_direction(path, (source, target), said := reading.languages)
    languages = said[0] or base_language(source), said[1] or base_language(target)

    def side(number: int) -> Iterator[tuple[int, Segment]]:
        return ((line, both[number]) for line, *both in islice(pairs(), most))

    return ParallelText([Streamed(path, partial(side, number)) for number in (0, 1)], languages)


def _check_direction(path: PathLike, found: Sequence[str], said: Sequence[str]) -> None:
    for flag, code, given in zip(("--source-lang", "--target-lang"), found, said, strict=True):
        if code and given and base_language(code) != base_language(language_key(given)):
            raise InputError(
                f"{display_name(path)} would be read from {found[0] or '?'} to {found[1] or '?'}, "
                f"but {flag} is {given}. Correct the flags or the file."
            )


def _asked(reading: Reading) -> list[str]:
    names = [language_key(name) for name in reading.columns.split(",")]
    if reading.columns and (len(set(names)) != 2 or len(names) != 2 or not all(names)):
        raise InputError(f"--columns takes two, as in 2,4 or de,en, but got '{reading.columns}'.")
    return names if reading.columns else [language_key(code) for code in reading.languages]


def _variants(code: str, other: str, names: Iterable[str]) -> list[str]:
    """The names that are this language, the exact one first. A region counts only if the other
    side is the same language."""
    loose = base_language(code) != base_language(other)
    found = (n for n in names if n == code or (loose and base_language(n) == base_language(code)))
    return sorted(found, key=lambda name: name != code) if code else []


def _tmx_pairs(path: PathLike, lines: Lines, reading: Reading) -> tuple[Pairs, tuple[str, str]]:
    reader = TmxReader(path)
    name = display_name(path)
    found = list(dict.fromkeys(code for _, unit in reader.units(lines()) for code in unit))
    if not found:
        raise InputError(f"{name} holds no translation units.")
    source, target = _asked(reading)
    if not source and not target and reader.source_language != "*all*":
        source = reader.source_language
    if bool(source) != bool(target):
        given = base_language(source or target)
        others = {base_language(code) for code in found} - {given} or set(found) - {source, target}
        other = others.pop() if len(others) == 1 else ""
        source = source or other
        target = target or other
    sides = _variants(source, target, found), _variants(target, source, found)
    if not all(sides) or source == target:
        raise InputError(
            f"{name} has the languages {', '.join(sorted(found))}. "
            "Name two of them with --source-lang and --target-lang."
        )
    log.info("%s: reading %s to %s", name, *map(", ".join, sides))

    def pairs() -> Iterator[tuple[int, str, str]]:
        for line, unit in TmxReader(path).units(lines()):
            left, right = (next((unit[c] for c in codes if unit.get(c)), "") for codes in sides)
            yield line, left, right

    return pairs, (source, target)


def _tsv_pairs(path: PathLike, lines: Lines, reading: Reading) -> tuple[Pairs, tuple[str, str]]:
    name = display_name(path)
    quoted = is_quoted(lines(), lines())
    if quoted:
        log.info("%s: taking quotation marks around cells for a spreadsheet's", name)
    filled = (row for row in read_rows(lines(), quoted) if any(map(str.strip, row[1])))
    if not (top := list(islice(filled, _TITLE_ROWS + 1))):
        raise InputError(f"{name} is empty.")
    first = next((row for row in top if _used(row[1]) > 1), top[0])
    (left, right), has_header = _columns(path, *first, reading)
    least = max(left, right) + 1
    most = max(len(first[1]) if reading.columns else _used(first[1]), least)
    source, target = (first[1][place] if place < len(first[1]) else "" for place in (left, right))
    what = "the header" if has_header else "the first pair"
    log.info(
        "%s, line %d: %s has source %.60r and target %.60r", name, first[0], what, source, target
    )

    def pairs() -> Iterator[tuple[int, str, str]]:
        for line, cells in read_rows(lines(), quoted):
            if has_header and line <= first[0]:
                continue
            if _used(cells) == 0:
                yield line, "", ""
            elif len(cells) < least or _used(cells) > most:
                cause = f"expected {most} columns with tabs between, but found {_used(cells)}."
                raise line_error(path, line, cause)
            else:
                yield line, cells[left], cells[right]

    return pairs, (language_code(source), language_code(target)) if has_header else ("", "")


def _used(cells: Sequence[str]) -> int:
    """The number of cells, less the empty ones at the end."""
    return max((place for place, cell in enumerate(cells, 1) if cell.strip()), default=0)


def _columns(
    path: PathLike, line: int, cells: Sequence[str], reading: Reading
) -> tuple[list[int], bool]:
    """From the first row: the places of the source and the target, and whether it is a header."""
    if len(cells) == 1:
        cause = "there is no tab. A corpus is a TMX file, or has a tab between its two sides."
        raise line_error(path, line, cause)
    asked = _asked(reading)
    names = [language_key(cell) for cell in cells]
    numbered = all(re.fullmatch("[1-9][0-9]{0,3}", name) for name in asked)
    headings = {*_SIDE_NAMES[0], *_SIDE_NAMES[1], *(() if numbered else asked)} - {""}
    labels = {
        place: name
        for place, name in enumerate(names)
        if name in headings or language_code(cells[place])
    }
    if numbered:
        places = [int(name) - 1 for name in asked]
        return places, all(place in labels for place in places)
    wanted = (
        [*_variants(code, other, labels.values()), *(() if reading.columns else usual)]
        for code, other, usual in zip(asked, asked[::-1], _SIDE_NAMES, strict=True)
    )
    left, right = (next((names.index(n) for n in own if n in names), None) for own in wanted)
    if left is not None and right is not None and left != right:
        return [left, right], True
    if reading.columns or _used(cells) > 2:
        cause = f"which of the {_used(cells)} columns are the source and the target?"
        raise line_error(
            path, line, f"{cause} Give their numbers or headings, as in --columns 2,4."
        )
    has_header = 0 in labels and 1 in labels and labels[0] != labels[1]
    return [1, 0] if has_header and (left == 1 or right == 0) else [0, 1], has_header

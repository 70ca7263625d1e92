"""What TMX and XLIFF share: XML read as a stream, with the faults that tools leave in it, and
text with inline codes."""

import re
from collections.abc import Iterable, Iterator
from html.entities import html5
from typing import Generic, TypeVar
from xml.parsers import expat

from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.text.reading import PathLike, display_name, line_error, normalize
from torchsmt.text.scripts import is_unspaced

UnitT = TypeVar("UnitT")

_GAP = "\0"  # where a placeholder stood, which may have been a line break
_GAPS = re.compile(f"{_GAP}+")
_WORD_START = re.compile(r"[\w(\[]")
_BREAK = re.compile(r"\\(?:line|par|tab)\b|\bbr\b")  # in the RTF or HTML of a code

_FORBIDDEN = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")  # by XML
_SURROGATE_PAIR = re.compile(r"[\ud800-\udbff][\udc00-\udfff]")
_CDATA_OR_REFERENCE = re.compile(
    r"<!\[CDATA\[.*?(?:\]\]>|$)|&#(?:x0*([0-9A-Fa-f]{1,4})|0*([0-9]{1,5}));"
)
# Word writes 0x0B for a line break, 0x1E for a hyphen that does not break, and 0x1F for one that
# is optional. Characters that are not listed are dropped.
_REPLACEMENTS = {"\x0b": " ", "\x0c": " ", "\x1c": " ", "\x1d": " ", "\x1e": "-"}


class InlineText:
    """Gathers the text of a segment. Its codes hold the original document's markup, and go."""

    def __init__(self) -> None:
        self._pieces: list[str] = []
        self._open_codes = 0

    def add(self, text: str) -> None:
        if self._open_codes == 0:
            self._pieces.append(text)
        elif _BREAK.search(text):
            self._pieces.append(_GAP)

    def open_code(self, is_placeholder: bool) -> None:
        if is_placeholder:
            self.add(_GAP)
        self._open_codes += 1

    def close_code(self) -> None:
        self._open_codes -= 1

    def finish(self) -> str:
        text = _GAPS.sub(_fill_gap, "".join(self._pieces))
        return " ".join(normalize(text).split())


def _fill_gap(gap: re.Match[str]) -> str:
    """A space before a word, unless the script has none between words."""
    before = gap.string[gap.start() - 1 : gap.start()]
    after = gap.string[gap.end() : gap.end() + 1]
    if not _WORD_START.match(after) or (is_unspaced(before) and is_unspaced(after)):
        return ""
    return " "


class XmlReader(Generic[UnitT]):
    """Makes one pass over a file. A subclass follows the elements, and puts units in `done`."""

    root: str  # the name of the outermost element

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.done: list[UnitT] = []
        self.open_elements: list[str] = []  # in start() and end(), those around the element
        self._parser = expat.ParserCreate()
        self._parser.StartElementHandler = self._start_element
        self._parser.EndElementHandler = self._end_element
        self._parser.CharacterDataHandler = self.text
        self._parser.SkippedEntityHandler = self._entity
        self._parser.EntityDeclHandler = self._entity_declaration
        self._parser.UseForeignDTD()  # so that HTML's entities reach us without a DOCTYPE
        self._blank_lines = 0  # at the start, where XML does not allow them
        self._repairs = 0
        self._first_repaired_line = 0

    def start(self, name: str, attributes: dict[str, str]) -> None:
        raise NotImplementedError

    def end(self, name: str) -> None:
        raise NotImplementedError

    def text(self, text: str) -> None:
        raise NotImplementedError

    @property
    def line(self) -> int:
        return self._blank_lines + self._parser.CurrentLineNumber

    def error(self, cause: str) -> InputError:
        return line_error(self.path, self.line, cause)

    def units(self, lines: Iterable[str]) -> Iterator[UnitT]:
        try:
            for number, line in enumerate(lines, 1):
                if number == self._blank_lines + 1:
                    line = line.lstrip()
                    if not line:
                        self._blank_lines += 1
                        continue
                self._parser.Parse(self._repaired(line, number) + "\n")
                yield from self.done
                self.done.clear()
            self._parser.Parse("", True)
        except expat.ExpatError as error:
            cause = f"the XML is damaged or cut short ({expat.ErrorString(error.code)})."
            raise line_error(self.path, self._blank_lines + error.lineno, cause) from None
        yield from self.done

    def log_repairs(self) -> None:
        if self._repairs:
            log.warning(
                "%s, line %d: repaired a control character or a surrogate, which XML forbids "
                "(%s in the file)",
                display_name(self.path),
                self._first_repaired_line,
                f"{self._repairs:,}",
            )

    def _repaired(self, line: str, number: int) -> str:
        """Joins surrogate pairs, and drops or replaces the other characters that XML forbids."""
        if "&#" in line:
            line = _CDATA_OR_REFERENCE.sub(_expand_if_forbidden, line)
        if not _FORBIDDEN.search(line):
            return line
        line, joined = _SURROGATE_PAIR.subn(_join_surrogates, line)
        line, replaced = _FORBIDDEN.subn(lambda match: _REPLACEMENTS.get(match[0], ""), line)
        self._repairs += joined + replaced
        self._first_repaired_line = self._first_repaired_line or number
        return line

    def _start_element(self, qualified_name: str, attributes: dict[str, str]) -> None:
        name = qualified_name.rpartition(":")[2].lower()
        if not self.open_elements and name != self.root:
            raise self.error(f"expected <{self.root}>, but found <{name}>.")
        self.start(name, attributes)
        self.open_elements.append(name)

    def _end_element(self, _: str) -> None:
        self.end(self.open_elements.pop())

    def _entity(self, name: str, _: bool) -> None:
        if f"{name};" not in html5:
            raise self.error(f"the entity &{name}; is not defined.")
        self.text(html5[f"{name};"])

    def _entity_declaration(self, name: str, *_: object) -> None:
        format_name = self.root.upper()
        raise self.error(f"it declares the entity {name}, which {format_name} does not allow.")


def _expand_if_forbidden(match: re.Match[str]) -> str:
    hexadecimal, decimal = match.groups()
    if not hexadecimal and not decimal:  # in CDATA, a reference is just text
        return match[0]
    character = chr(int(hexadecimal, 16) if hexadecimal else int(decimal))
    return character if _FORBIDDEN.match(character) else match[0]


def _join_surrogates(pair: re.Match[str]) -> str:
    return pair[0].encode("utf-16", "surrogatepass").decode("utf-16")

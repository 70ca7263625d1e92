"""Translation memories in TMX 1.1 to 1.4, read as a stream."""

import re
from collections.abc import Iterable, Iterator
from html.entities import html5
from xml.parsers import expat

from torchsmt.text.languages import language_key
from torchsmt.text.reading import PathLike, line_error, normalize

Unit = tuple[int, dict[str, str]]  # the line where it starts, and its text in each language

_CODES = {"bpt", "ept", "it", "ph", "ut"}  # they hold the markup of the original document
_GAP = "\0"  # where a placeholder stood, which may have been a line break
_BREAK = re.compile(r"\\(?:line|par|tab)\b|\bbr\b")  # in the RTF or HTML of a code
_PAGE_BREAK = re.compile(r"[\v\f]|&#(?:x0*[BCbc]|0*1[12]);")  # not XML, but tools write them


class TmxReader:
    """`source_language` is the header's, and is known once a unit has been read."""

    def __init__(self, path: PathLike) -> None:
        self.path = path
        self.source_language = ""
        self._parser = parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        parser.EndElementHandler = self._end
        parser.CharacterDataHandler = self._text
        parser.SkippedEntityHandler = self._entity
        parser.EntityDeclHandler = self._declaration
        parser.UseForeignDTD()  # so that HTML's entities reach us in a file without a DOCTYPE
        self._done: list[Unit] = []
        self._unit: Unit | None = None
        self._pieces: list[str] | None = None  # inside a segment
        self._language = ""
        self._codes = 0
        self._begun = False
        self._skipped = 0  # blank lines at the start, which XML does not allow

    def units(self, lines: Iterable[str]) -> Iterator[Unit]:
        try:
            for number, line in enumerate(lines):
                if number == self._skipped and not line.strip():
                    self._skipped += 1
                    continue
                text = line.lstrip() if number == self._skipped else line
                self._parser.Parse(_PAGE_BREAK.sub(" ", text) + "\n")
                yield from self._done
                self._done.clear()
            self._parser.Parse("", True)
        except expat.ExpatError as error:
            cause = f"the XML is damaged or cut short ({expat.ErrorString(error.code)})."
            raise line_error(self.path, self._skipped + error.lineno, cause) from None
        yield from self._done

    @property
    def _line(self) -> int:
        return self._skipped + self._parser.CurrentLineNumber

    def _start(self, name: str, attributes: dict[str, str]) -> None:
        name = name.rpartition(":")[2].lower()
        if not self._begun and name != "tmx":
            raise line_error(self.path, self._line, f"expected <tmx>, but found <{name}>.")
        self._begun = True
        if self._pieces is not None:
            self._text(_GAP if name == "ph" else "")
            self._codes += name in _CODES
        elif name == "header":
            self.source_language = language_key(attributes.get("srclang", ""))
        elif name == "tu":
            self._unit = (self._line, {})
            self._language = ""
        elif name == "tuv":
            self._language = language_key(attributes.get("xml:lang") or attributes.get("lang", ""))
        elif name == "seg":
            if not (self._unit and self._language):
                cause = "a <seg> must be in a <tu>, and in a <tuv> with xml:lang."
                raise line_error(self.path, self._line, cause)
            self._pieces = []

    def _end(self, name: str) -> None:
        name = name.rpartition(":")[2].lower()
        if self._pieces is not None and name != "seg":
            self._codes -= name in _CODES
        elif self._pieces is not None and self._unit:
            text = re.sub(f"{_GAP}+(?=[\\w(\\[])", " ", "".join(self._pieces)).replace(_GAP, "")
            self._unit[1].setdefault(self._language, " ".join(normalize(text).split()))
            self._pieces = None
            self._language = ""
            self._codes = 0
        elif name == "tu" and self._unit:
            self._done.append(self._unit)
            self._unit = None

    def _text(self, text: str) -> None:
        if self._pieces is not None and self._codes == 0:
            self._pieces.append(text)
        elif self._pieces is not None and _BREAK.search(text):
            self._pieces.append(_GAP)

    def _entity(self, name: str, _: bool) -> None:
        if f"{name};" not in html5:
            raise line_error(self.path, self._line, f"the entity &{name}; is not defined.")
        self._text(html5[f"{name};"])

    def _declaration(self, name: str, *_: object) -> None:
        cause = f"it declares the entity {name}, which TMX does not allow."
        raise line_error(self.path, self._line, cause)

"""Translation memories in TMX 1.1 to 1.4, read as a stream."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field

from torchsmt.corpus.direction import choose_languages, variants_of
from torchsmt.corpus.pairs import Lines, Pair, PairFile, Reading
from torchsmt.corpus.xml_stream import InlineText, XmlReader
from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.text.languages import language_key
from torchsmt.text.reading import PathLike, display_name, line_error

_CODES = {"bpt", "ept", "it", "ph", "ut"}


@dataclass
class _TmxUnit:
    line: int
    language_to_text: dict[str, str] = field(default_factory=dict)

    def text_in(self, languages: Sequence[str]) -> str:
        """In the first of these languages that has any."""
        texts = (self.language_to_text.get(language, "") for language in languages)
        return next(filter(None, texts), "")


def open_tmx(path: PathLike, lines: Lines, reading: Reading) -> PairFile:
    survey = _TmxReader(path)
    units = survey.units(lines())
    available = list(dict.fromkeys(code for unit in units for code in unit.language_to_text))
    survey.log_repairs()
    if len(available) < 2 and survey.missing_element:
        raise survey.missing_element
    if not available:
        raise InputError(f"{display_name(path)} holds no translation units (<tu>).")
    source, target = choose_languages(path, available, survey.source_language, reading)
    source_codes = variants_of(source, target, available)
    target_codes = variants_of(target, source, available)
    name = display_name(path)
    log.info("%s: reading %s to %s", name, ", ".join(source_codes), ", ".join(target_codes))

    def pairs() -> Iterator[Pair]:
        for unit in _TmxReader(path).units(lines()):
            yield Pair(unit.line, unit.text_in(source_codes), unit.text_in(target_codes))

    return PairFile(path, pairs, (source, target))


class _TmxReader(XmlReader[_TmxUnit]):
    root = "tmx"

    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        self.source_language = ""  # the header's
        self.missing_element: InputError | None = None  # names the first
        self._unit: _TmxUnit | None = None
        self._segment: InlineText | None = None
        self._language = ""  # of the <tuv>, until its <seg> has been read

    def start(self, name: str, attributes: dict[str, str]) -> None:
        if self._segment is not None:
            if name in _CODES:
                self._segment.open_code(is_placeholder=name == "ph")
        elif name == "header":
            language = language_key(attributes.get("srclang", ""))
            self.source_language = "" if language == "*all*" else language
        elif name == "tu":
            self._unit = _TmxUnit(self.line)
            self._language = ""
        elif name == "tuv":
            self._language = language_key(attributes.get("xml:lang") or attributes.get("lang", ""))
        elif name == "seg":
            if self._unit is None or not self._language:
                raise self.error("a <seg> must be in a <tu>, and in a <tuv> with xml:lang.")
            self._segment = InlineText()

    def end(self, name: str) -> None:
        if self._unit is None:
            return
        if self._segment is not None:
            if name in _CODES:
                self._segment.close_code()
            elif name == "seg":
                self._unit.language_to_text.setdefault(self._language, self._segment.finish())
                self._segment = None
                self._language = ""
        elif name == "tuv" and self._language:
            self._note_missing(self.line, "this <tuv> has no <seg>, which must hold its text.")
        elif name == "tu":
            if not self._unit.language_to_text:
                cause = "this <tu> has no <tuv> with xml:lang and a <seg>."
                self._note_missing(self._unit.line, cause)
            self.done.append(self._unit)
            self._unit = None

    def text(self, text: str) -> None:
        if self._segment is not None:
            self._segment.add(text)

    def _note_missing(self, line: int, cause: str) -> None:
        if self.missing_element is None:
            self.missing_element = line_error(self.path, line, cause)

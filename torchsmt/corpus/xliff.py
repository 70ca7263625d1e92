"""Translations in XLIFF 1.2 and 2.0, read as a stream."""

from collections import Counter
from collections.abc import Collection, Iterator
from dataclasses import dataclass, field

from torchsmt.corpus.direction import describe_direction, is_reversed, variants_of, wanted_names
from torchsmt.corpus.pairs import Languages, Lines, Pair, PairFile, Reading, log_skipped
from torchsmt.corpus.xml_stream import InlineText, XmlReader
from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.text.languages import base_language, language_key
from torchsmt.text.reading import PathLike, display_name

_UNITS = {"trans-unit", "segment"}  # of version 1.2, and of 2.0
_SIDES = {"source", "seg-source", "target"}
_PLACEHOLDERS = {"ph", "x", "cp"}
_CODES = {"bpt", "ept", "it", "ut", *_PLACEHOLDERS}  # other inline elements are empty or hold text
_NOT_STARTED = {"new", "needs-translation", "initial"}  # tools may copy the source to such targets


@dataclass
class _Element:
    """A <source>, <seg-source> or <target>. Version 1.2 marks the sentences of a paragraph."""

    text: InlineText = field(default_factory=InlineText)
    id_to_sentence: dict[str, InlineText] = field(default_factory=dict)


@dataclass
class _OpenUnit:
    line: int
    state: str
    target_language: str
    elements: dict[str, _Element] = field(default_factory=dict)  # by name

    def texts(self) -> list[tuple[str, str]]:
        """The marked sentences if both sides have the same ones, and else the whole texts."""
        source = self.elements.get("source", _Element())
        target = self.elements.get("target", _Element())
        sentences = self.elements.get("seg-source", source).id_to_sentence
        if not sentences or sentences.keys() != target.id_to_sentence.keys():
            return [(source.text.finish(), target.text.finish())]
        return [(sentences[key].finish(), target.id_to_sentence[key].finish()) for key in sentences]


@dataclass(frozen=True)
class _Translation:
    pair: Pair
    languages: Languages


def open_xliff(path: PathLike, lines: Lines, reading: Reading) -> PairFile:
    """From <source> to <target>, unless the user's languages are the other way round."""
    survey = _XliffReader(path)
    direction_to_count = Counter(unit.languages for unit in survey.units(lines()))
    survey.log_repairs()
    if not direction_to_count:
        missing = "a <target> with text" if survey.skipped else "<trans-unit> or <segment>"
        raise InputError(f"{display_name(path)} holds no translations: it lacks {missing}.")
    chosen = _choose_directions(path, direction_to_count, reading)
    for direction in direction_to_count.keys() - chosen.keys():
        survey.skipped["in other languages"] += direction_to_count[direction]
    log_skipped(path, survey.skipped)
    languages = next(iter(chosen.values()))
    log.info("%s: reading %s", display_name(path), describe_direction(languages))

    def pairs() -> Iterator[Pair]:
        for unit in _XliffReader(path).units(lines()):
            if unit.languages in chosen:
                is_straight = chosen[unit.languages] == unit.languages
                yield unit.pair if is_straight else unit.pair.swapped()

    return PairFile(path, pairs, languages)


def _choose_directions(
    path: PathLike, directions: Collection[Languages], reading: Reading
) -> dict[Languages, Languages]:
    """From each wanted direction of the file, whose parts may differ, to the way it is read."""
    as_read = {
        direction: direction[::-1] if is_reversed(direction, reading) else direction
        for direction in directions
    }
    if _are_alike(as_read.values()):
        return as_read
    wanted = wanted_names(reading)
    chosen = {named: read for named, read in as_read.items() if _is_wanted(read, wanted)}
    if chosen and _are_alike(chosen.values()):
        return chosen
    listed = ", ".join(map(describe_direction, directions))
    if reading.is_glossary:
        advice = "Give a glossary with just the model's languages."
    else:
        advice = "Choose with --source-lang and --target-lang."
    raise InputError(f"{display_name(path)} has translations from {listed}. {advice}")


def _are_alike(directions: Collection[Languages]) -> bool:
    """Whether they differ only in regions, or in leaving a language out."""
    sides = zip(*directions, strict=True)
    return all(len({base_language(code) for code in side if code}) <= 1 for side in sides)


def _is_wanted(direction: Languages, wanted: Languages) -> bool:
    return all(
        not wanted[side] or variants_of(wanted[side], wanted[1 - side], [direction[side]])
        for side in (0, 1)
    )


class _XliffReader(XmlReader[_Translation]):
    root = "xliff"

    def __init__(self, path: PathLike) -> None:
        super().__init__(path)
        self.skipped = Counter[str]()  # by reason
        self._source_language = ""
        self._target_language = ""
        self._translatable = [True]  # [open element], inherited unless it says otherwise
        self._unit: _OpenUnit | None = None
        self._element: _Element | None = None
        self._sentence: InlineText | None = None
        self._sentence_depth = 0

    def start(self, name: str, attributes: dict[str, str]) -> None:
        translate = attributes.get("translate")
        self._translatable.append(translate != "no" if translate else self._translatable[-1])
        if self._element is not None:
            self._start_inline(self._element, name, attributes)
        elif name == "xliff":
            self._source_language = language_key(attributes.get("srcLang", ""))
            self._target_language = language_key(attributes.get("trgLang", ""))
        elif name == "file" and "source-language" in attributes:
            self._source_language = language_key(attributes["source-language"])
            self._target_language = language_key(attributes.get("target-language", ""))
        elif name in _UNITS:
            self._unit = _OpenUnit(self.line, attributes.get("state", ""), self._target_language)
        elif name in _SIDES and self._unit and self.open_elements[-1] in _UNITS:
            self._start_side(self._unit, name, attributes)  # and not a suggestion in <alt-trans>

    def _start_side(self, unit: _OpenUnit, name: str, attributes: dict[str, str]) -> None:
        self._element = _Element()
        unit.elements[name] = self._element
        if name == "target":
            unit.state = attributes.get("state", unit.state)
            if not unit.target_language:
                unit.target_language = language_key(attributes.get("xml:lang", ""))

    def _start_inline(self, element: _Element, name: str, attributes: dict[str, str]) -> None:
        if name in _CODES:
            for text in self._open_texts():
                text.open_code(is_placeholder=name in _PLACEHOLDERS)
        elif name == "mrk" and attributes.get("mtype") == "seg" and self._sentence is None:
            key = attributes.get("mid", "")
            self._sentence = element.id_to_sentence.setdefault(key, InlineText())
            self._sentence_depth = len(self.open_elements)

    def end(self, name: str) -> None:
        is_translatable = self._translatable.pop()
        if self._element is None:
            if name in _UNITS and self._unit:
                self._finish_unit(self._unit, is_translatable)
                self._unit = None
        elif name in _CODES:
            for text in self._open_texts():
                text.close_code()
        elif name == "mrk" and len(self.open_elements) == self._sentence_depth:
            self._sentence = None
        elif name in _SIDES:
            self._element = None
            self._sentence = None

    def text(self, text: str) -> None:
        for open_text in self._open_texts():
            open_text.add(text)

    def _open_texts(self) -> Iterator[InlineText]:
        if self._element is not None:
            yield self._element.text
        if self._sentence is not None:
            yield self._sentence

    def _finish_unit(self, unit: _OpenUnit, is_translatable: bool) -> None:
        languages = self._source_language, unit.target_language
        for source, target in unit.texts():
            if not is_translatable:
                self.skipped["not to be translated"] += 1
            elif not source:
                self.skipped["without source text"] += 1
            elif not target or (target == source and unit.state in _NOT_STARTED):
                self.skipped["untranslated"] += 1
            else:
                self.done.append(_Translation(Pair(unit.line, source, target), languages))

"""The models that are served, by their languages, and which of those a text is in."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

from torchsmt.engine.engine import Engine
from torchsmt.errors import InputError
from torchsmt.systems.contract import WORDS, vocabularies_in
from torchsmt.text.languages import base_language, language_name
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.scripts import is_open_word
from torchsmt.text.steps import split_word
from torchsmt.text.vocabulary import Vocabulary

AUTO = "auto"
_UNNAMED = "src", "tgt"  # for a model that was trained without its languages
_DETECTED_CHARACTERS = 1000
_LEAD = 0.3  # of the share of known words, by which a text counts as translated already


@dataclass(frozen=True)
class Direction:
    engine: Engine
    glossary: Mapping[str, str] | None = None

    @cached_property
    def codes(self) -> tuple[str, str]:
        source, target = self.engine.settings.languages
        return source or _UNNAMED[0], target or _UNNAMED[1]


@dataclass(frozen=True)
class Detected:
    confidence: float  # from 0 to 100
    language: str


class Directions:
    def __init__(self, directions: Sequence[Direction]) -> None:
        self.all = directions
        codes = [direction.codes for direction in directions]
        for source, target in codes:
            if codes.count((source, target)) > 1:
                raise InputError(
                    f"Two of the models translate from {source} to {target}. Give one."
                )
        self.languages = list(dict.fromkeys(code for pair in codes for code in pair))

    def listed(self) -> list[dict[str, object]]:
        return [
            {
                "code": code,
                "name": language_name(code),
                "targets": [d.codes[1] for d in self.all if d.codes[0] == code],
            }
            for code in self.languages
        ]

    def code_of(self, asked: str) -> str:
        """Ours for a client's code, which may differ in its region or its length."""
        exact = (code for code in self.languages if code.lower() == asked.lower())
        near = (code for code in self.languages if base_language(code) == base_language(asked[:20]))
        if code := next(exact, None) or next(near, None):
            return code
        raise InputError(
            f"{asked[:20]} is not supported. The languages are {', '.join(self.languages)}."
        )

    def between(self, source: str, target: str) -> Direction:
        for direction in self.all:
            if direction.codes == (source, target):
                return direction
        raise InputError(f"No model translates from {source} to {target}.")

    def detect(self, text: str) -> list[Detected]:
        """Each language with the share of the text that a model knows in it, the highest first."""
        sample = text[:_DETECTED_CHARACTERS]
        shares = dict.fromkeys(self.languages, 0.0)
        for direction in self.all:
            engine = direction.engine
            vocabularies = engine.parts.shared(WORDS, vocabularies_in)
            for side, code in enumerate(direction.codes):
                share = _known_share(sample, engine.pipelines[side], vocabularies[side])
                shares[code] = max(shares[code], share)
        ranked = sorted(shares, key=lambda code: -shares[code])
        return [Detected(round(100 * shares[code], 1), code) for code in ranked]

    def source_of(self, text: str, target: str) -> Detected:
        """The likeliest language with a model into `target`, or clearly that one itself."""
        sources = {d.codes[0] for d in self.all if d.codes[1] == target}
        if not sources:
            raise InputError(f"No model translates into {target}.")
        detected = self.detect(text)
        best = _first(detected, sources)
        own = _first(detected, {target})
        return own if own.confidence > best.confidence + 100 * _LEAD else best


def _first(detected: Iterable[Detected], languages: set[str]) -> Detected:
    return next(each for each in detected if each.language in languages)


def _known_share(text: str, pipeline: TextPipeline, known: Vocabulary) -> float:
    """A word that is known only in pieces counts the less, the more pieces it has."""
    words = [word for word in pipeline.split(text) if is_open_word(word)]

    def value(word: str) -> float:
        pieces = split_word(pipeline.steps, word)
        return all(piece in known for piece in pieces) / len(pieces)

    values = (max(value(word), value(word.lower()), value(word.capitalize())) for word in words)
    return sum(values) / max(len(words), 1)

"""Text in unusual case: finds the spelling that the model knows, and notes the pattern."""

from collections.abc import Container, Sequence
from enum import Enum, auto
from functools import cached_property
from itertools import islice

from torchsmt.text.casing import Truecaser
from torchsmt.text.vocabulary import Vocabulary

_SHORT_WORD = 3  # letters of those that a headline leaves in lower case
_SAMPLE = 2000  # words that tell whether a language has two cases


class Style(Enum):
    PLAIN = auto()
    UPPER = auto()
    TITLE = auto()
    LOWER = auto()


class Recaser:
    """Looks words up in the model's vocabulary, whatever their case."""

    def __init__(self, known: Vocabulary, truecaser: Truecaser) -> None:
        self._known = known
        self._truecaser = truecaser
        self._case = truecaser.case

    @cached_property
    def has_case(self) -> bool:
        """Cherokee, for one, is written in what Unicode calls capitals."""
        sample = list(islice(self._known, _SAMPLE))
        return sum(word != word.upper() for word in sample) > sum(map(str.isupper, sample))

    def style_of(self, words: Sequence[str], after_signs: Container[int]) -> Style:
        """Of a sentence's words, without its numbers and protected spans. A capital on one of
        those `after_signs` is no sign of title case."""
        joined = "".join(words)
        if joined.islower():
            return Style.LOWER if self._truecaser.capitalizes else Style.PLAIN
        if joined.replace("ß", "").isupper():
            is_shouted = any(len(word) > 1 and self.usual(word) != word for word in words)
            return Style.UPPER if is_shouted else Style.PLAIN
        inner = words[1:]
        if any(word[0].islower() and len(word) > _SHORT_WORD for word in inner):
            return Style.PLAIN
        raised = [
            word
            for place, word in enumerate(inner, 1)
            if word in self._truecaser.lowered and place not in after_signs
        ]
        if any(word[0].islower() for word in inner):  # a headline, or only nouns and names?
            is_title = len(raised) > 1 and any(word not in self._known for word in raised)
            return Style.TITLE if is_title else Style.PLAIN
        return Style.TITLE if raised else Style.PLAIN

    def usual(self, word: str) -> str:
        """The word as the corpus mostly has it, or as it is if the corpus lacks it."""
        return next(iter(self.spellings(word)), word)

    def spellings(self, word: str) -> list[str]:
        """The known words that differ from this one only in case, the likeliest first."""
        spellings = self._by_capitals.get(self._case.upper(word), [])
        if len(spellings) < 2:
            return spellings
        lower = self._case.lower(word)
        return sorted(
            spellings,
            key=lambda known: (
                self._is_rarer_twin(known, spellings),
                not word.isupper() and self._case.lower(known) != lower,
            ),
        )

    def _is_rarer_twin(self, word: str, spellings: Sequence[str]) -> bool:
        """Of "junge" and "Junge", the truecaser knows which is commoner. Among other spellings,
        the one that came first in the corpus is the best guess."""
        capitalized = self._case.capitalize(word)
        if capitalized == word:
            return word in self._truecaser.lowered
        return capitalized in spellings and capitalized not in self._truecaser.lowered

    @cached_property
    def _by_capitals(self) -> dict[str, list[str]]:
        spellings: dict[str, list[str]] = {}
        for word in self._known:
            spellings.setdefault(self._case.upper(word), []).append(word)
        return spellings

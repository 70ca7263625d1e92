"""Upper and lower case as each language has them, and truecasing: a word that opens a sentence
takes the case that it has inside sentences."""

import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field

from torchsmt.text.quotes import CLOSERS
from torchsmt.text.scripts import is_word

_DOTTED_I = frozenset(["tr", "az", "crh", "gag", "tt"])
_SENTENCE_ENDS = frozenset(".!?")
_LINE_START = "^"  # the context of a line's first word
_LEAST_OPENINGS = 2  # words after some signs, before the corpus decides whether those open


@dataclass(frozen=True)
class CaseMap:
    language: str = ""

    def upper(self, text: str) -> str:
        if self.language in _DOTTED_I:
            return text.replace("i", "İ").upper()
        if self.language == "el":  # capitals take no accent
            bare = unicodedata.normalize("NFD", text).replace("\u0301", "")
            return unicodedata.normalize("NFC", bare.upper())
        return text.upper()

    def lower(self, text: str) -> str:
        text = text.replace("I", "ı") if self.language in _DOTTED_I else text
        return text.replace("İ", "i").lower()

    def capitalize(self, word: str) -> str:
        """With a capital as its first letter, which may come after an apostrophe."""
        start = _first_letter(word)
        rest = word[start:]
        if self.language == "nl" and rest.startswith("ij"):
            return f"{word[:start]}IJ{rest[2:]}"
        if self.language in _DOTTED_I and rest.startswith("i"):
            return f"{word[:start]}İ{rest[1:]}"
        return word[:start] + rest[0].title() + rest[1:]

    def decapitalize(self, word: str) -> str:
        end = _first_letter(word) + (2 if self.language == "nl" and word.startswith("IJ") else 1)
        return self.lower(word[:end]) + word[end:]


def _first_letter(word: str) -> int:
    return 0 if word[0].isalnum() else next((i for i, c in enumerate(word) if c.isalnum()), 0)


def words_after_signs(tokens: Sequence[str]) -> Iterator[tuple[int, str]]:
    """The first word and each word that follows signs, with its *context*: the last two signs."""
    signs: list[str] = []
    is_first = True
    for place, token in enumerate(tokens):
        if not (token[0].isalnum() or is_word(token)):
            signs.append(token)
        elif is_first or signs:
            yield place, _LINE_START if is_first else " ".join(signs[-2:])
            is_first = False
            signs = []


def _usually_opens(context: str) -> bool:
    """After a full stop, but not in: "Where?" she asked."""
    signs = context.split(" ")
    if signs[0] in "?!" and signs[-1] in CLOSERS:
        return False
    return context == _LINE_START or not _SENTENCE_ENDS.isdisjoint(signs)


@dataclass
class CaseCounts:
    words: Counter[str] = field(default_factory=Counter)
    after_signs: Counter[tuple[str, str]] = field(default_factory=Counter)  # (context, word)

    def add(self, tokens: Sequence[str]) -> None:
        self.words.update(tokens)
        for place, context in words_after_signs(tokens):
            self.after_signs[context, tokens[place]] += 1

    def update(self, other: "CaseCounts") -> None:
        self.words.update(other.words)
        self.after_signs.update(other.after_signs)


class Truecaser:
    """`lowered` are the capitalised forms that are lower case inside sentences. `openers` says of
    some contexts whether a sentence starts there."""

    def __init__(
        self,
        lowered: Iterable[str] = (),
        capitalizes: bool = False,
        openers: Mapping[str, bool] | None = None,
        case: CaseMap = CaseMap(),
    ) -> None:
        self.lowered = frozenset(lowered)
        self.capitalizes = capitalizes
        self.openers = dict(openers or {})
        self.case = case

    @staticmethod
    def learn(counts: CaseCounts, case: CaseMap) -> "Truecaser":
        lower_words = (word for word in counts.words if word[_first_letter(word)].islower())
        capital_to_lower = {case.capitalize(word): word for word in sorted(lower_words)}
        truecaser = Truecaser(openers=_learn_openers(counts, capital_to_lower), case=case)
        opening: Counter[str] = Counter()
        for (context, word), count in counts.after_signs.items():
            opening[word] += count * truecaser.opens(context)
        inside = counts.words - opening
        lowered = (form for form, word in capital_to_lower.items() if inside[word] >= inside[form])
        capitals = sum(count for word, count in opening.items() if word[0].isupper())
        return Truecaser(lowered, 2 * capitals > opening.total(), truecaser.openers, case)

    def opens(self, context: str) -> bool:
        opens = self.openers.get(context)
        return _usually_opens(context) if opens is None else opens

    def starts(self, tokens: Sequence[str]) -> list[int]:
        """The position of the first word of each sentence."""
        return [place for place, context in words_after_signs(tokens) if self.opens(context)]

    def truecase(self, tokens: Sequence[str]) -> list[str]:
        cased = list(tokens)
        for place in self.starts(tokens):
            if tokens[place] in self.lowered:
                cased[place] = self.case.decapitalize(tokens[place])
        return cased


def _learn_openers(counts: CaseCounts, capital_to_lower: Mapping[str, str]) -> dict[str, bool]:
    """The contexts in which the corpus departs from `_usually_opens`. The evidence is the words
    that are mostly lower case where no sign comes before them."""
    after_words = counts.words.copy()
    for (_, word), count in counts.after_signs.items():
        after_words[word] -= count
    is_capital: dict[str, bool] = {}
    for capital, lower in capital_to_lower.items():
        if after_words[lower] > after_words[capital]:
            is_capital[capital] = True
            is_capital[lower] = False
    votes: Counter[str] = Counter()
    for (context, word), count in counts.after_signs.items():
        if word in is_capital and len(word) > 1 and context != _LINE_START:
            votes[context] += count if is_capital[word] else -count
    return {
        context: vote > 0
        for context, vote in sorted(votes.items())
        if abs(vote) >= _LEAST_OPENINGS and (vote > 0) != _usually_opens(context)
    }

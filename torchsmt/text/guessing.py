"""Guesses at a word that has no rule: from the parts of a compound, from words that look like it,
and by spelling it in the target's script. They compete with copying it, in the search."""

import difflib
import math
from bisect import bisect_left
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property, lru_cache
from itertools import product
from typing import NamedTuple

from torchsmt.storage.files import Bundle
from torchsmt.text.scripts import is_open_word, script_of
from torchsmt.text.transliteration import Transliterator
from torchsmt.text.vocabulary import Vocabulary

GUESSER = "guesser"  # the name of its part

_NEIGHBOURS = 4  # on either side of a word in the alphabet, read forwards and backwards
_RELATIVES = 3  # whose translations are offered
_LEAST_SIMILARITY = 0.6
_SHORTEST_PART = 3  # letters in a part of a compound
_COMMON_SHARE = 0.0001  # of the corpus's tokens, from which on a word may be a function word
_JOINT = 2  # letters that may stand after a part, as the s of "Arbeitszeit" does


class GuessValues(NamedTuple):
    """What a scorer sees of a guess. The first five say which kind it is."""

    copy: float = 0.0
    capital_copy: float = 0.0
    relative: float = 0.0
    compound: float = 0.0
    transliteration: float = 0.0
    log_probability: float = 0.0  # of the translation given the known words, or of a letter
    distance: float = 0.0  # from 0 to 1: how much of the word those do not account for


INITIAL_WEIGHTS = GuessValues(-1.5, -0.5, -1.5, -1.0, -1.0, 0.4, -6.0)


@dataclass(frozen=True)
class Guess:
    """A translation that is offered for the source tokens start to end (exclusive)."""

    start: int
    end: int
    target: tuple[str, ...]
    values: GuessValues

    @property
    def initial_score(self) -> float:
        return sum(
            value * weight for value, weight in zip(self.values, INITIAL_WEIGHTS, strict=True)
        )


Offer = tuple[tuple[str, ...], GuessValues]


class Guesser:
    """`learning/guesses.py` makes its bundle."""

    def __init__(self, bundle: Bundle) -> None:
        self._bundle = bundle
        self._foreign_script: str = bundle["foreign_script"]  # the source's, if the target lacks it
        self._capitals_are_names: bool = bundle["capitals_are_names"]
        self._shortest_affix: int = bundle["shortest_affix"]
        self._transliterator = Transliterator(bundle["units"])
        self.offers = lru_cache(maxsize=1 << 14)(self._offers)

    def __reduce__(self) -> tuple[type, tuple[Bundle]]:
        return Guesser, (self._bundle,)

    def is_doubtful(self, word: str) -> bool:
        """Whether the word may lack a rule of its own."""
        return not self._stands_alone[self._words[word]]

    def is_content(self, word: str) -> bool:
        """Whether it is too rare for a function word."""
        return self._counts[self._words[word]] < self._common_count and is_open_word(word)

    def stays_whole(self, word: str, is_first: bool) -> bool:
        """Whether it is an unknown name or the like, which no text step may cut."""
        is_new = not self._counts[self._words[word]]
        return is_new and (not is_open_word(word) or self._is_name(word, is_first))

    def _is_name(self, word: str, is_first: bool) -> bool:
        is_acronym = word.isupper() and word.isascii()
        has_inner_capital = word[1:] != word[1:].lower() and not word.isupper() and "-" not in word
        is_capital = word[0].isupper() and self._capitals_are_names and not is_first
        return is_acronym or has_inner_capital or is_capital

    def _offers(self, word: str, is_first: bool, is_cut: bool) -> list[Offer]:
        """The guesses at a word. One may be its copy, and a whole word without any is copied."""
        if not is_open_word(word):
            return []
        offers = list(self._translations_of(word, GuessValues(relative=1.0)))
        is_name = self._is_name(word, is_first)
        if not is_name:
            offers += [*self._compounds(word), *self._relatives(word)]
        is_foreign = script_of(word) == self._foreign_script
        if is_foreign and not (word.isupper() and word.isascii()):
            offers += self._transliterations(word)
        if (offers or is_cut) and (not is_foreign or self._bundle["copies_foreign_words"]):
            kind = "capital_copy" if word[0].isupper() else "copy"
            offers.append(((word,), GuessValues(**{kind: 1.0})))
        distinct: dict[tuple[str, ...], GuessValues] = {}
        for target, values in offers:
            distinct.setdefault(target, values)
        return list(distinct.items())

    def _translations_of(self, known: str, values: GuessValues, most: int = 2) -> Iterator[Offer]:
        number = self._words[known]
        start = self._offsets[number]
        for row in range(start, min(self._offsets[number + 1], start + most)):
            ids = self._bundle["targets"][row].tolist()
            target = tuple(self._target_words.words[word] for word in ids if word)
            yield target, values._replace(log_probability=float(self._bundle["scores"][row]))

    def _relatives(self, word: str) -> Iterator[Offer]:
        """The translations of the likest words among those that start or end as this one does."""
        key = word.lower()
        similarity = {}
        for keys, backwards in (self._by_start, False), (self._by_end, True):
            wanted = key[::-1] if backwards else key
            place = bisect_left(keys, wanted)
            for other in keys[max(place - _NEIGHBOURS, 0) : place + _NEIGHBOURS]:
                if other[: self._shortest_affix] == wanted[: self._shortest_affix]:
                    other = other[::-1] if backwards else other
                    similarity[other] = difflib.SequenceMatcher(None, key, other).ratio()
        least = _LEAST_SIMILARITY / 2 if self._foreign_script else _LEAST_SIMILARITY
        for other in sorted(similarity, key=lambda other: -similarity[other])[:_RELATIVES]:
            if similarity[other] >= least:
                values = GuessValues(relative=1.0, distance=1 - similarity[other])
                yield from self._translations_of(self._by_key[other], values)

    def _compounds(self, word: str) -> Iterator[Offer]:
        """The parts' translations, in either order, for the two likeliest ways to split it."""

        def plausibility(parts: Sequence[str]) -> float:  # after Koehn and Knight (2003)
            counts = (self._counts[self._words[self._by_key[part]]] for part in parts)
            unexplained = len(word) - sum(map(len, parts))
            return sum(map(math.log, counts)) / len(parts) - unexplained - 2 * len(parts)

        splits = {parts for parts in self._splits(word.lower(), 3) if len(parts) > 1}
        for parts in sorted(sorted(splits), key=plausibility, reverse=True)[:2]:
            distance = 1 - (sum(map(len, parts)) + word.count("-")) / len(word)
            choices = [self._translations_of(self._by_key[part], GuessValues()) for part in parts]
            for chosen in list(product(*choices))[:4]:
                score = sum(values.log_probability for _, values in chosen)
                values = GuessValues(compound=1.0, log_probability=score, distance=distance)
                for order in chosen, chosen[::-1]:
                    yield tuple(word for target, _ in order for word in target), values
                    values = values._replace(distance=distance + 0.1)

    def _splits(self, letters: str, most: int) -> Iterator[tuple[str, ...]]:
        """The ways to read the letters as at most so many known words."""
        for end in range(_SHORTEST_PART, len(letters) + 1):
            if letters[:end] in self._by_key:
                if (len(letters) - end <= _JOINT and end > _SHORTEST_PART) or end == len(letters):
                    yield (letters[:end],)
                for start in range(end, end + _JOINT + 1) if most > 1 else ():
                    for rest in self._splits(letters[start:], most - 1):
                        yield letters[:end], *rest

    def _transliterations(self, word: str) -> Iterator[Offer]:
        spellings = self._transliterator.spellings(word.lower(), 2) if self._transliterator else []
        for spelling, score in spellings:
            cased = {"upper": spelling.upper(), "title": spelling.capitalize(), "lower": spelling}
            values = GuessValues(transliteration=1.0, log_probability=score / len(word))
            yield (cased[self._bundle["spelled_case"]],), values

    @cached_property
    def _words(self) -> Vocabulary:
        return Vocabulary.from_tensor(self._bundle["source_words"])

    @cached_property
    def _target_words(self) -> Vocabulary:
        return Vocabulary.from_tensor(self._bundle["target_words"])

    @cached_property
    def _counts(self) -> list[int]:
        return list(self._bundle["counts"].tolist())

    @cached_property
    def _common_count(self) -> float:
        return _COMMON_SHARE * sum(self._counts)

    @cached_property
    def _stands_alone(self) -> list[bool]:
        return list(self._bundle["stands_alone"].tolist())

    @cached_property
    def _offsets(self) -> list[int]:
        """The translations of word w are the rows `offsets[w]` to `offsets[w + 1]`, best first."""
        return list(self._bundle["offsets"].tolist())

    @cached_property
    def _by_key(self) -> dict[str, str]:
        """By its lower case, the commonest spelling of each word that has a translation."""
        offsets = self._offsets
        numbers = [n for n in range(len(offsets) - 1) if offsets[n] < offsets[n + 1]]
        words = (self._words.words[n] for n in sorted(numbers, key=self._counts.__getitem__))
        return {word.lower(): word for word in words if is_open_word(word)}

    @cached_property
    def _by_start(self) -> list[str]:
        return sorted(self._by_key)

    @cached_property
    def _by_end(self) -> list[str]:
        return sorted(key[::-1] for key in self._by_key)

"""A translation on its way out: its words, and what each of them translates."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from enum import IntEnum


class Origin(IntEnum):
    """Where an output word comes from."""

    RULE = 0
    COPIED = 1  # an unknown source word
    GLOSSARY = 2
    GUESSED = 3  # a translation that was offered for an unknown word
    CORRECTED = 4  # a phrase of the user's corrections


@dataclass(slots=True)
class Word:
    form: str  # as the model knows it
    token: str  # as the user sees it
    origin: Origin = Origin.RULE
    rule: int = 0  # its step in the derivation
    sources: list[int] = field(default_factory=list)  # the positions that it is linked to
    place: int | None = None  # in the system's output, unless the writer has put it in
    text: str | None = None  # what is written for it, if not `token`; nothing, if it is empty
    is_fixed: bool = False  # whether its case and spelling must stay


@dataclass(slots=True)
class Draft:
    words: list[Word]
    source_rules: list[int]  # for each source word, its step in the derivation
    rule_parents: list[int]  # for each step, the one that it depends on, or -1
    dropped: set[int] = field(default_factory=set)  # the steps whose copies are not written

    def projection(self, start: int, end: int, allowed: Sequence[range]) -> range:
        """The words that best translate the source words `start:end`, within one allowed range.

        A word counts for the span if it is linked into it, and against it if it is linked
        elsewhere. The span with the best sum is found in one pass (Kadane's algorithm).
        """
        best = range(0)
        best_sum = 0.0
        gains = self._gains(start, end)
        for stretch in allowed:
            first = stretch.start
            total = 0.0
            for place in stretch:
                if total <= 0:
                    first = place
                    total = 0.0
                total += gains[place]
                if total > best_sum:
                    best = range(first, place + 1)
                    best_sum = total
        return best

    def boundary(self, source_place: int) -> int:
        """The place between words that best parts the translations of the source words before
        `source_place` from those of the others."""
        best = 0
        best_sum = 0
        total = 0
        for place, word in enumerate(self.words, 1):
            if word.sources:
                total += 1 if word.sources[0] < source_place else -1
            if total > best_sum:
                best = place
                best_sum = total
        return best

    def _gains(self, start: int, end: int) -> list[float]:
        inside_rules = set(self.source_rules[start:end])
        outside_rules = {*self.source_rules[:start], *self.source_rules[end:]}
        has_links = any(start <= source < end for word in self.words for source in word.sources)
        gains = []
        for word in self.words:
            inside = sum(start <= source < end for source in word.sources)
            if word.sources:
                gains.append(2 * inside / len(word.sources) - 0.9 if inside else -1.0)
            elif word.rule in inside_rules and (word.rule not in outside_rules or not has_links):
                gains.append(0.25)  # an unlinked word goes with the rule that wrote it
            else:
                gains.append(-0.1)
        return gains

"""The phrase pairs of a user's corrections, which are offered to the search of other sentences."""

from collections import Counter
from collections.abc import Callable, Collection, Iterator, Sequence
from dataclasses import dataclass, replace

from torchsmt.text.glossary import MAX_TERM_TOKENS
from torchsmt.text.scripts import is_word

Words = tuple[str, ...]
Links = tuple[tuple[int, int], ...]

_MAX_LENGTH = 7  # of a side, unless the pair is a whole sentence
_COMMON = 20  # occurrences in the corpus, from which on a word may need no translation
_MOST_OFFERS = 5  # for one span


@dataclass(frozen=True)
class Offer:
    """A translation of the source tokens `start` to `end` (exclusive)."""

    start: int
    end: int
    target: Words
    links: Links  # counted from the start of each side
    count: int  # how often the corrections translate those tokens so
    share: float  # of their occurrences there
    familiarity: float = 0.0  # how often the model's corpus has the token, if it is one


class CorrectedPhrases:
    def __init__(self, familiarity: Callable[[Sequence[str]], list[float]]) -> None:
        self._familiarity = familiarity
        self._occurrences = Counter[Words]()
        self._offers: dict[Words, dict[Words, Offer]] = {}  # the latest of a source phrase last
        self._longest = 0

    def add(
        self,
        source: Words,
        target: Words,
        links: Links,
        fixed: tuple[Collection[int], Collection[int]],
    ) -> None:
        """No phrase holds a token that is `fixed`, such as a number or a placeholder.

        Nor does a part of the sentence hold a rare word without a link, which it would drop.
        """
        linked = {place for place, _ in links}
        counts = self._familiarity(source)
        dropped = {p for p, count in enumerate(counts) if count < _COMMON and p not in linked}
        spans = {
            (start, end)
            for start in range(len(source))
            for end in range(start + 1, min(start + _MAX_LENGTH, len(source)) + 1)
        }
        whole = 0, len(source)
        if len(source) <= MAX_TERM_TOKENS:
            spans.add(whole)
        for start, end in sorted(spans):
            phrase = source[start:end]
            self._occurrences[phrase] += 1
            written = range(len(target)) if (start, end) == whole else _projected(start, end, links)
            is_free = not any(p in fixed[0] for p in range(start, end))
            is_free &= not any(p in fixed[1] for p in written)
            is_free &= (start, end) == whole or dropped.isdisjoint(range(start, end))
            translation = target[written.start : written.stop]
            if is_free and any(map(is_word, phrase)) and any(map(is_word, translation)):
                inner = tuple((i - start, j - written.start) for i, j in links if start <= i < end)
                self._count(phrase, Offer(0, 0, translation, inner, 1, 0.0))

    def _count(self, phrase: Words, offer: Offer) -> None:
        offers = self._offers.setdefault(phrase, {})
        earlier = offers.pop(offer.target, None)
        offers[offer.target] = replace(offer, count=1 + (earlier.count if earlier else 0))
        self._longest = max(self._longest, len(phrase))

    def find(self, words: Sequence[str], taken: Collection[int]) -> Iterator[Offer]:
        """For the spans that have no `taken` position: the commonest first, and then the latest."""
        counts = self._familiarity(words)
        for start in range(len(words)):
            for end in range(start + 1, min(start + self._longest, len(words)) + 1):
                if end - 1 in taken:
                    break
                phrase = tuple(words[start:end])
                familiarity = counts[start] if len(phrase) == 1 else 0.0
                latest_first = reversed(list(self._offers.get(phrase, {}).values()))
                for offer in sorted(latest_first, key=lambda o: -o.count)[:_MOST_OFFERS]:
                    share = offer.count / self._occurrences[phrase]
                    yield replace(offer, start=start, end=end, share=share, familiarity=familiarity)


def _projected(start: int, end: int, links: Links) -> range:
    """The target words that these source words are linked to, if they make a short phrase that
    has no link to elsewhere."""
    linked = [j for i, j in links if start <= i < end]
    if not linked:
        return range(0)
    written = range(min(linked), max(linked) + 1)
    is_consistent = all(start <= i < end for i, j in links if j in written)
    return written if is_consistent and len(written) <= _MAX_LENGTH else range(0)

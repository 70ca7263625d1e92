"""Spelling a word in another script, as the corpus shows how.

A word pair is read as a sequence of *units*, each a few source letters with a few target letters.
Only some of the pairs are transliterations, and EM finds out which (Sajjad and others 2012).
"""

import heapq
import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence

Unit = tuple[str, str]

_LONGEST = 3  # letters on one side of a unit; the other side then has one
_ITERATIONS = 6
_LEAST_PAIRS = 5.0  # that EM has to take for transliterations
_LEAST_COUNT = 0.5  # of a unit that is kept
_UNSEEN = -12.0  # the log probability of passing over a letter that no unit has
_BEAM = 4


def learn_units(pairs: Sequence[tuple[str, str]]) -> list[tuple[str, str, float]]:
    """(source letters, target letters, log probability), from words in lower case."""
    if not pairs:
        return []
    ratio = sum(len(target) for _, target in pairs) / sum(len(source) for source, _ in pairs)
    longer = range(2, _LONGEST + 1)
    shapes = [(1, 1), (1, 0), *(((1, n) if ratio > 1 else (n, 1)) for n in longer)]
    lattices = [list(_steps(source, target, shapes)) for source, target in pairs]
    unrelated = _chances(pairs)
    units = {unit for lattice in lattices for _, _, unit in lattice}
    probability = dict.fromkeys(units, 1 / len(units))
    prior = 0.5
    counts: dict[Unit, float] = {}
    for iteration in range(_ITERATIONS):
        counts = defaultdict(float)
        related = 0.0
        for (source, target), lattice, chance in zip(pairs, lattices, unrelated, strict=True):
            rival = chance * (1 - prior) / prior if iteration else 0.0
            related += _expect(lattice, (len(source), len(target)), probability, rival, counts)
        if related < _LEAST_PAIRS:
            return []
        prior = min(related / len(pairs), 0.9)
        total = sum(counts.values())
        probability = {unit: count / total for unit, count in counts.items()}
    kept = sorted(unit for unit, count in counts.items() if count >= _LEAST_COUNT)
    return [(*unit, round(math.log(probability[unit]), 3)) for unit in kept]


Place = tuple[int, int]  # letters read of the source, and of the target
Step = tuple[Place, Place, Unit]


def _steps(source: str, target: str, shapes: Sequence[tuple[int, int]]) -> Iterator[Step]:
    """Every use of a unit that the start can reach, in an order in which they can follow."""
    reached = {(0, 0)}
    for i in range(len(source)):
        for j in range(len(target) + 1):
            for read, written in shapes if (i, j) in reached else ():
                if i + read <= len(source) and j + written <= len(target):
                    reached.add((i + read, j + written))
                    yield (
                        (i, j),
                        (i + read, j + written),
                        (source[i : i + read], target[j : j + written]),
                    )


def _chances(pairs: Sequence[tuple[str, str]]) -> list[float]:
    """The probability of each pair if its letters are drawn one by one."""
    chances = [1.0] * len(pairs)
    for words in zip(*pairs, strict=True):
        letters = Counter("".join(words))
        total = letters.total()
        for place, word in enumerate(words):
            chances[place] *= math.prod(letters[letter] / total for letter in word)
    return chances


def _expect(
    lattice: Sequence[Step],
    end: Place,
    probability: Mapping[Unit, float],
    rival: float,
    counts: dict[Unit, float],
) -> float:
    """Add a pair's expected units to `counts`. Returns how likely it is a transliteration."""
    forward: dict[Place, float] = defaultdict(float, {(0, 0): 1.0})
    for start, stop, unit in lattice:
        forward[stop] += forward[start] * probability.get(unit, 0.0)
    if forward[end] == 0:
        return 0.0
    total = forward[end] + rival
    backward: dict[Place, float] = defaultdict(float, {end: 1.0})
    for start, stop, unit in reversed(lattice):
        if through := probability.get(unit, 0.0) * backward[stop]:
            backward[start] += through
            counts[unit] += forward[start] * through / total
    return forward[end] / total


class Transliterator:
    def __init__(self, units: Sequence[tuple[str, str, float]]) -> None:
        self._by_source: dict[str, list[tuple[str, float]]] = defaultdict(list)
        for source, target, score in units:
            self._by_source[source].append((target, score))

    def __bool__(self) -> bool:
        return bool(self._by_source)

    def spellings(self, word: str, count: int) -> list[tuple[str, float]]:
        """The best spellings of a word in lower case, each with its log probability."""
        by_place: list[dict[str, float]] = [{"": 0.0}, *({} for _ in word)]
        for start in range(len(word)):
            beam = heapq.nlargest(_BEAM, by_place[start].items(), key=lambda entry: entry[1])
            for end in range(start + 1, min(start + _LONGEST, len(word)) + 1):
                unseen = [("", _UNSEEN)] if end == start + 1 else []
                for letters, step in self._by_source.get(word[start:end], unseen):
                    for text, score in beam:
                        longer = text + letters
                        by_place[end][longer] = max(
                            by_place[end].get(longer, -math.inf), score + step
                        )
        finished = ((text, score) for text, score in by_place[-1].items() if text)
        return heapq.nlargest(count, finished, key=lambda entry: entry[1])

"""Distributions over a few strings, given a context that backs off."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence

_STORED = 6  # outcomes for each context


class Choices:
    """Contexts are lists of strings, the most general first. Levels mix by Witten-Bell
    interpolation."""

    def __init__(self, counts: Mapping[str, Mapping[str, int]]) -> None:
        self.counts = counts

    @staticmethod
    def learn(events: Iterable[tuple[Sequence[str], str]]) -> "Choices":
        counts: defaultdict[str, Counter[str]] = defaultdict(Counter)
        for (context, outcome), times in Counter((tuple(c), o) for c, o in events).items():
            for size in range(1, len(context) + 1):
                counts["\t".join(context[:size])][outcome] += times
        kept = {key: dict(seen.most_common(_STORED)) for key, seen in counts.items()}
        # Below a context with one outcome, more context says nothing new.
        settled = {key for key, seen in kept.items() if len(seen) == 1}
        useful = (key for key in kept if "\t" not in key or key.rpartition("\t")[0] not in settled)
        return Choices({key: kept[key] for key in useful})

    def best(
        self, context: Sequence[str], most: int, least: float = 0.02
    ) -> list[tuple[str, float]]:
        """Outcomes with their log probabilities, leaving out those under `least` times the best.

        Empty if even the most general context is unknown.
        """
        mixed: dict[str, float] = {}
        for size in range(1, len(context) + 1):
            seen = self.counts.get("\t".join(context[:size]))
            if seen is None:
                break
            total, reserve = sum(seen.values()), len(seen) if mixed else 0
            outcomes = dict.fromkeys([*seen, *mixed])
            mixed = {
                o: (seen.get(o, 0) + reserve * mixed.get(o, 0)) / (total + reserve)
                for o in outcomes
            }
        ranked = sorted(mixed.items(), key=lambda item: -item[1])[:most]
        return [(outcome, math.log(p)) for outcome, p in ranked if p >= least * ranked[0][1]]

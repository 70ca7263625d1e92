"""Translations as plain Python values: those of sentences, and those of whole lines."""

import heapq
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import lru_cache

from torchsmt.text.draft import Draft, Origin


@dataclass(frozen=True)
class Step:
    """One rule of a derivation: the positions of the words that it reads and writes."""

    source: tuple[int, ...]
    target: tuple[int, ...]
    origin: str  # "rule", "copied", "glossary", "guessed" or "corrected"
    parent: int | None  # the step that it depends on, in a system that builds a tree


@dataclass(frozen=True)
class Hypothesis:
    """`score` is `features` times the system's weights. Positions count tokens from 0."""

    text: str
    system: str
    score: float
    features: dict[str, float]
    source_tokens: tuple[str, ...]
    tokens: tuple[str, ...]
    links: tuple[tuple[int, int], ...]
    derivation: tuple[Step, ...]
    notes: tuple[str, ...] = ()  # repairs and other things that the system has to report


def links_of(draft: Draft) -> tuple[tuple[int, int], ...]:
    links = ((source, place) for place, word in enumerate(draft.words) for source in word.sources)
    return tuple(sorted(links))


def steps_of(draft: Draft) -> tuple[Step, ...]:
    read: list[list[int]] = [[] for _ in draft.rule_parents]
    written: list[list[int]] = [[] for _ in draft.rule_parents]
    for place, rule in enumerate(draft.source_rules):
        read[rule].append(place)
    for place, word in enumerate(draft.words):
        written[word.rule].append(place)
    steps = []
    for rule, (source, target) in enumerate(zip(read, written, strict=True)):
        silent = Origin.COPIED if rule in draft.dropped else Origin.RULE
        origin = draft.words[target[0]].origin if target else silent
        steps.append(_step(tuple(source), tuple(target), origin, draft.rule_parents[rule]))
    return tuple(steps)


@lru_cache(maxsize=1 << 14)  # the same few recur in all sentences
def _step(source: tuple[int, ...], target: tuple[int, ...], origin: Origin, parent: int) -> Step:
    return Step(source, target, origin.name.lower(), parent if parent >= 0 else None)


def concatenate(parts: Sequence[Hypothesis], text: str) -> Hypothesis:
    """One hypothesis for the sentences of a line, which must all be of one system."""
    features = dict.fromkeys(parts[0].features, 0.0)
    source_tokens: list[str] = []
    tokens: list[str] = []
    links: list[tuple[int, int]] = []
    steps: list[Step] = []
    for part in parts:
        source_shift = len(source_tokens)
        target_shift = len(tokens)
        step_shift = len(steps)
        links += [(i + source_shift, j + target_shift) for i, j in part.links]
        steps += [
            Step(
                tuple(i + source_shift for i in step.source),
                tuple(j + target_shift for j in step.target),
                step.origin,
                None if step.parent is None else step.parent + step_shift,
            )
            for step in part.derivation
        ]
        source_tokens += part.source_tokens
        tokens += part.tokens
        for name, value in part.features.items():
            features[name] = features.get(name, 0.0) + value
    return Hypothesis(
        text,
        parts[0].system,
        sum(part.score for part in parts),
        features,
        tuple(source_tokens),
        tuple(tokens),
        tuple(links),
        tuple(steps),
        tuple(dict.fromkeys(note for part in parts for note in part.notes)),
    )


def best_choices(scores: Sequence[Sequence[float]], n: int) -> Iterator[list[int]]:
    """The n best ways to choose one entry from each list, best first. Each list is sorted."""
    # A choice is its loss against the best, and its (list, entry) pairs that are not the first.
    beam: list[tuple[float, tuple[tuple[int, int], ...]]] = [(0.0, ())]
    for place, entries in enumerate(scores):
        changed = (
            (loss + entries[0] - entries[entry], (*changes, (place, entry)))
            for rank, (loss, changes) in enumerate(beam, 1)
            for entry in range(1, min(len(entries), n // rank))  # later ones have n better rivals
        )
        beam = heapq.nsmallest(n, [*beam, *changed], key=lambda choice: choice[0])
    for _, changes in beam:
        choice = [0] * len(scores)
        for place, entry in changes:
            choice[place] = entry
        yield choice

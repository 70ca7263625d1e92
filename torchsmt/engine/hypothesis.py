"""Translations as plain Python values."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from torchsmt.search.nbest import NBest, Origin
from torchsmt.text.glossary import Term
from torchsmt.text.pipeline import TextPipeline


@dataclass(frozen=True)
class Step:
    """One rule of a derivation: the positions of the words that it reads and writes."""

    source: tuple[int, ...]
    target: tuple[int, ...]
    origin: str  # "rule", "copied" or "glossary"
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


def spell_hypotheses(
    nbest: NBest,
    sources: Sequence[Sequence[str]],
    terms: Sequence[Sequence[Term]],
    pipeline: TextPipeline,
    system: str,
    feature_names: Sequence[str],
) -> Iterator[tuple[int, Hypothesis]]:
    """(sentence, hypothesis). `sources` are the tokens as typed, which copied words go back to."""
    columns = {name: column.tolist() for name, column in vars(nbest.hypotheses).items()}
    for row, sentence in enumerate(columns["sentence"]):
        origins = columns["origins"][row]
        links = sorted(map(tuple, columns["links"][row]))
        tokens = [nbest.vocabulary.words[word] for word in columns["words"][row]]
        for source, target in links:
            if origins[target] == Origin.COPIED:
                tokens[target] = sources[sentence][source]
        hypothesis = Hypothesis(
            text=_text(tokens, origins, links, terms[sentence], pipeline),
            system=system,
            score=columns["score"][row],
            features=dict(zip(feature_names, columns["features"][row], strict=True)),
            source_tokens=tuple(sources[sentence]),
            tokens=tuple(tokens),
            links=tuple(links),
            derivation=_steps(
                columns["source_rules"][row],
                columns["target_rules"][row],
                origins,
                columns["rule_parents"][row],
            ),
            notes=tuple(nbest.vocabulary.words[note] for note in columns["notes"][row]),
        )
        yield sentence, hypothesis


def _text(
    tokens: list[str],
    origins: list[int],
    links: Sequence[tuple[int, int]],
    terms: Sequence[Term],
    pipeline: TextPipeline,
) -> str:
    """A glossary's translation goes out as one word, in the user's own spelling."""
    words = dict(enumerate(tokens))
    skip = -1
    for place in (place for place, origin in enumerate(origins) if origin == Origin.GLOSSARY):
        fitting = [t for t in terms if tuple(tokens[place : place + len(t.target)]) == t.target]
        if fitting and place >= skip:
            term = max(
                fitting, key=lambda t: any((s, place) in links for s in range(t.start, t.end))
            )
            words[place] = term.text
            skip = place + len(term.target)
            for inner in range(place + 1, skip):
                del words[inner]
    verbatim = {at for at, place in enumerate(words) if origins[place] != Origin.RULE}
    whole = {term.text for term in terms if any(map(str.isalnum, term.text))}
    return pipeline.join(list(words.values()), verbatim, whole)


def _steps(
    source_rules: list[int], target_rules: list[int], origins: list[int], parents: list[int]
) -> tuple[Step, ...]:
    rules: list[tuple[list[int], list[int]]] = [([], []) for _ in parents]
    for side, numbers in enumerate((source_rules, target_rules)):
        for place, rule in enumerate(numbers):
            rules[rule][side].append(place)
    return tuple(
        Step(
            tuple(source),
            tuple(target),
            Origin(origins[target[0]] if target else 0).name.lower(),
            parent if parent >= 0 else None,
        )
        for (source, target), parent in zip(rules, parents, strict=True)
    )

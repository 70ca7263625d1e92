"""The small tables of transfer: the dictionary, and what becomes of relations and features."""

import math
from collections import Counter
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, cast

from torchsmt.generate.choices import Choices
from torchsmt.generate.wording import COMPLETE
from torchsmt.storage.files import Bundle, json_from_tensor
from torchsmt.syntax.graphs import (
    HELPER,
    INNER_SIGNS,
    MARKER,
    ROOT,
    Concept,
    Graph,
    as_root,
    base,
    only_features,
    read_features,
    write_features,
)
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.transfer.alignment import Entry
from torchsmt.systems.transfer.graph_model import relation_symbol
from torchsmt.systems.transfer.options import Input, Option, Piece
from torchsmt.systems.transfer.raising import analyze_raised
from torchsmt.text.draft import Origin
from torchsmt.text.vocabulary import Vocabulary

_MEANING = "Neg", "Polarity", "End"  # features that backing off must not forget
_NEGATED = "Neg=Yes"
_GUESSES = 4  # at an unknown word, that transfer chooses among
_MARKERS_TRIED = 4
_FEATURE_OPTIONS = 4  # of a node, that the generator chooses among
_RARELY_DELETED = 0.02  # the share that a lemma is taken to have until it is seen more often than
_DELETION_PRIOR = 5  # this
_LIKE_ROOTS = ROOT, "Obl", "Nmod", "Advcl", "Conj"  # relations that show what a marker becomes
_PLAIN_SIGNS = frozenset('.!?()"“”„«»')  # which features stand for, seen in training or not
_FUNCTION_LABELS = {MARKER: {"case", "mark", "cc"}, HELPER: {"det", "aux", "cop"}}


class Aligned(NamedTuple):
    source: Graph
    target: Graph
    partner: dict[int, int]


def _feature_context(source: Concept, lemma: str, tag: str, relation: str) -> tuple[str, ...]:
    """What the features of a translated node depend on."""
    return (
        f"{tag} {base(relation) == ROOT} {only_features(source.features, _MEANING)}",
        only_features(source.features, INNER_SIGNS, keep=False),
        base(relation),
        lemma,
        f"{source.relation} {source.lemma}",
    )


def _relation_context(graph: Graph, node: int, tag: str) -> tuple[str, ...]:
    """What the relation above a translated node depends on."""
    concept = graph.nodes[node]
    if node == 0:
        return ROOT, concept.relation
    parent = graph.nodes[graph.parents[node]]
    return base(concept.relation), concept.relation, tag, parent.tag, parent.lemma, concept.lemma


def _sign_context(source: Concept, relation: str) -> tuple[str, ...]:
    """What the inner signs of a translated node depend on."""
    return only_features(source.features, INNER_SIGNS), base(relation), source.relation


def count_tables(pairs: Iterable[Aligned]) -> dict[str, Any]:
    seen: Counter[str] = Counter()
    kept: Counter[str] = Counter()
    lemmas_seen: Counter[str] = Counter()
    lemmas_kept: Counter[str] = Counter()
    relations = []
    features = []
    signs = []
    for source, target, partner in pairs:
        for node, concept in enumerate(source.nodes):
            kinds = concept.tag, relation_symbol(base(concept.relation))
            seen.update(kinds)
            lemmas_seen[concept.lemma] += 1
            if node in partner:
                kept.update(kinds)
                other = target.nodes[partner[node]]
                lemmas_kept[concept.lemma] += 1
                unsigned = only_features(other.features, INNER_SIGNS, keep=False)
                features.append((_feature_context(concept, *other[:3]), unsigned))
                inner_signs = only_features(other.features, INNER_SIGNS)
                signs.append((_sign_context(concept, other.relation), inner_signs))
                if (node == 0) == (partner[node] == 0):
                    relations.append((_relation_context(source, node, other.tag), other.relation))
    return {
        "fertility": {kind: (kept[kind] + 0.5) / (count + 1) for kind, count in seen.items()},
        "relations": Choices.learn(relations).counts,
        "features": Choices.learn(features).counts,
        "signs": Choices.learn(signs).counts,
        "deletions": {
            lemma: round(math.log(_deleted_share(lemmas_kept[lemma], count)), 2)
            for lemma, count in lemmas_seen.items()
            if count >= _DELETION_PRIOR
        },
    }


def _deleted_share(kept: int, seen: int) -> float:
    return (seen - kept + _DELETION_PRIOR * _RARELY_DELETED) / (seen + _DELETION_PRIOR)


def stored_defaults(
    dictionary: dict[str, list[Entry]], tags: Counter[tuple[str, str]]
) -> dict[str, list[tuple[Any, ...]]]:
    """`tags` counts the target's (lemma, tag) pairs."""
    usual = dict(reversed([pair for pair, _ in tags.most_common()]))

    def row(entry: Entry) -> tuple[Any, ...]:
        both = entry.source_given_target, entry.target_given_source
        return entry.target, usual[entry.target], *(round(math.log(p), 3) for p in both)

    return {lemma: list(map(row, entries)) for lemma, entries in dictionary.items()}


def _combined(
    features: list[tuple[str, float]], more: list[tuple[str, float]]
) -> list[tuple[str, float]]:
    """The best combinations of one choice from each, with the sum of their scores."""
    combined = [
        (write_features(read_features(f"{own}|{other}")), score + other_score)
        for own, score in features
        for other, other_score in more
    ]
    return sorted(combined, key=lambda choice: -choice[1])[:_FEATURE_OPTIONS] or features


class Tables:
    """Unpacked at first use, so that they cost nothing while a model's other systems translate."""

    def __init__(self, bundle: Bundle) -> None:
        self.symbols = Vocabulary.from_tensor(bundle["symbols"])
        self._packed = bundle["tables"]

    @cached_property
    def _tables(self) -> Any:
        return json_from_tensor(self._packed)

    @cached_property
    def fertility(self) -> dict[str, float]:
        """The kept share of each kind."""
        return cast(dict[str, float], self._tables["fertility"])

    @cached_property
    def _defaults(self) -> dict[str, list[Any]]:
        return cast(dict[str, list[Any]], self._tables["defaults"])

    @cached_property
    def _relations(self) -> Callable[..., list[tuple[str, float]]]:
        return lru_cache(1 << 14)(Choices(self._tables["relations"]).best)

    @cached_property
    def _features(self) -> Callable[..., list[tuple[str, float]]]:
        return lru_cache(1 << 16)(Choices(self._tables["features"]).best)

    @cached_property
    def _signs(self) -> Callable[..., list[tuple[str, float]]]:
        return lru_cache(1 << 12)(Choices(self._tables.get("signs", {})).best)

    def deletion_score(self, lemma: str) -> float:
        """The log probability that a source lemma goes untranslated."""
        return float(self._tables.get("deletions", {}).get(lemma, math.log(_RARELY_DELETED)))

    @cached_property
    def _raising(self) -> Choices:
        return Choices(self._tables["raising"])

    @cached_property
    def tags(self) -> dict[str, str]:
        """The usual tag of each target lemma in the dictionary."""
        return {entry[0]: entry[1] for entries in self._defaults.values() for entry in entries}

    def knows(self, lemma: str) -> bool:
        return lemma in self._defaults

    def read(self, sentence: Sentence, known: Vocabulary) -> Input:
        """An unknown word is a node of its own, so that it is never lost. A term is one node."""
        tree = replace(sentence.tree_with_terms(), forms=sentence.tokens)
        terms = {min(range(t.start, t.end), key=tree.depth): t for t in sentence.terms}
        absorbed = {
            word for top, t in terms.items() for word in range(t.start, t.end) if word != top
        }
        unknown = {word for word, token in enumerate(sentence.tokens) if token not in known}
        unknown -= {word for word in unknown if tree.forms[word] in _PLAIN_SIGNS}
        analysis = analyze_raised(
            tree, self._raising, (unknown | terms.keys()) - absorbed, absorbed
        )
        forced, guesses, complete = {}, {}, {}
        for node, (word, concept) in enumerate(
            zip(analysis.positions, analysis.graph.nodes, strict=True)
        ):
            if word in terms:
                labels = {base(label) for label in tree.labels[terms[word].start : terms[word].end]}
                own = [role for role, kinds in _FUNCTION_LABELS.items() if labels & kinds]
                complete[node] = write_features({COMPLETE: "+".join(own)}) if own else ""
                forced[node] = terms[word].target, Origin.GLOSSARY
            elif concept.lemma not in self._defaults:
                forced[node] = sentence.tokens[word : word + 1], Origin.COPIED
                offered = (guess for guess in sentence.guesses if guess.start == word)
                guesses[node] = sorted(offered, key=lambda guess: -guess.initial_score)[:_GUESSES]
        kept = frozenset(analysis.owners[word] for word in sentence.kept)
        return Input(analysis, forced, guesses, complete, kept=kept)

    def defaults(self, source: Input, node: int) -> list[tuple[Piece, Origin, float, float]]:
        """The node's translations on its own, with log P(source | target) and log P(target |
        source)."""
        concept = source.analysis.graph.nodes[node]
        if source.guesses.get(node):
            return [
                (
                    Piece(" ".join(guess.target), concept.tag, "", -1, node, "", guess.target),
                    Origin.GUESSED,
                    guess.initial_score,
                    guess.initial_score,
                )
                for guess in source.guesses[node]
            ]
        if node in source.forced:
            words, origin = source.forced[node]
            return [
                (
                    Piece(
                        " ".join(words),
                        concept.tag,
                        "",
                        -1,
                        node,
                        source.complete.get(node, ""),
                        words,
                    ),
                    origin,
                    0.0,
                    0.0,
                )
            ]
        entries = self._defaults.get(concept.lemma, ())
        return [
            (Piece(lemma, tag, "", -1, node, ""), Origin.RULE, b, f) for lemma, tag, b, f in entries
        ]

    def relations(self, graph: Graph, node: int, tag: str, most: int) -> list[tuple[str, float]]:
        """What the relation above a node becomes, given its translation's tag. Empty if never
        seen."""
        if node == 0:
            return self._root_relations(graph.nodes[0].relation, most)
        return self._relations(_relation_context(graph, node, tag), most, 0.1)

    def _root_relations(self, relation: str, most: int) -> list[tuple[str, float]]:
        """A marker that no root had in training is translated as it is elsewhere. Never empty."""
        marker = relation.removeprefix(ROOT)
        for kind in _LIKE_ROOTS if marker else ():
            if f"{kind}\t{kind}{marker}" in self._tables["relations"]:
                choices = self._relations((kind, kind + marker), _MARKERS_TRIED, 0.1)
                best = {as_root(other): score for other, score in reversed(choices)}
                marked = [choice for choice in best.items() if kind == ROOT or choice[0] != ROOT]
                if marked:
                    return sorted(marked, key=lambda choice: -choice[1])[:most]
        return [(ROOT, 0.0)]

    def concepts(self, option: Option, source: Input, relation: str = "") -> list[Concept]:
        """The option's target nodes. A translated node's features follow those of its source.

        `source` is the node translated, or for an inserted node the complement of the option's
        root.
        """
        concepts: list[Concept] = []
        for piece in option.pieces:
            named = piece.lemma, piece.tag, (not concepts and relation) or piece.relation
            if piece.source < 0:
                concepts.append(Concept(*named, piece.features, source=~option.members[0]))
                continue
            origin = source.analysis.graph.nodes[piece.source]
            position = source.analysis.positions[piece.source]
            choices = self._features(_feature_context(origin, *named), 3, 0.05)
            if not choices:
                parts = (
                    only_features(piece.features, _MEANING, keep=False),
                    only_features(origin.features, _MEANING),
                )
                choices = [(write_features(read_features("|".join(parts))), 0.0)]
            elif piece.literal and piece.features:
                choices = [(f"{own}|{piece.features}", score) for own, score in choices]
            if piece.source in source.kept and _NEGATED in origin.features:
                choices = _combined(choices, [(_NEGATED, 0.0)])
            choices = _combined(choices, self._signs(_sign_context(origin, named[2]), 2, 0.2))
            features = choices[0][0]
            concepts.append(
                Concept(*named, features, tuple(choices), piece.literal, piece.source, position)
            )
        return concepts

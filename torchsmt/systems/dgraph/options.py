"""The mappings that apply to a batch of graphs. Matching is irregular, and is done on the host."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any, NamedTuple

from torchsmt.features.loglinear import LogLinear
from torchsmt.generate.choices import Choices
from torchsmt.ops.ragged import where
from torchsmt.search.nbest import Origin
from torchsmt.storage.files import Bundle, json_from_tensor
from torchsmt.syntax.graphs import ROOT, Analysis, Concept, Graph, base
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.dgraph.fragments import (
    BARE,
    IN_CONTEXT,
    fragments,
    reaches,
    source_side,
    table_key,
)
from torchsmt.systems.dgraph.graph_model import relation_symbol
from torchsmt.systems.dgraph.mappings import feature_context, relation_context
from torchsmt.systems.dgraph.raising import analyze_raised
from torchsmt.systems.rule_table import RuleTable
from torchsmt.text.vocabulary import OpenVocabulary, Vocabulary

_RELATIONS_TRIED = 2


class Piece(NamedTuple):
    """A target node of an option."""

    lemma: str
    tag: str
    relation: str
    parent: int  # within the option, or -1
    source: int  # the node that it translates, or -1
    features: str
    literal: tuple[str, ...] = ()


class Values(NamedTuple):
    """What the models of sections 3.2 to 3.5 say of an option."""

    backward: float = 0.0
    forward: float = 0.0
    fertility: float = 0.0
    size: float = 0.0
    mappings: float = 1.0
    matched: float = 0.0
    default_lemma: float = 0.0
    default_forward: float = 0.0
    default_relation: float = 0.0
    relation: float = 0.0


class Option(NamedTuple):
    """A mapping in place, completed by a relation mapping if it has no relation of its own."""

    sentence: int
    members: tuple[int, ...]
    pieces: tuple[Piece, ...]
    context: str  # the lemma that the source parent must have become, or empty
    values: Values
    frequency: int = 0
    origin: Origin = Origin.RULE

    def attachment(self, member: int) -> int:
        """The piece that takes the children of a member; -1 if the option writes nothing."""
        return next(
            (i for i, piece in enumerate(self.pieces) if piece.source == member),
            0 if self.pieces else -1,
        )

    def slots(self, graph: Graph) -> list[tuple[int, int]]:
        """(child, piece) for each source node that hangs from the option."""
        return [
            (c, self.attachment(m))
            for m in self.members
            for c in graph.children[m]
            if c not in self.members
        ]


@dataclass(frozen=True)
class Input:
    analysis: Analysis
    forced: dict[int, tuple[tuple[str, ...], Origin]]  # by node: the words that it must become


class Matcher:
    def __init__(self, bundle: Bundle, max_size: int) -> None:
        tables = json_from_tensor(bundle["tables"])
        self.fertility: dict[str, float] = tables["fertility"]
        self.defaults: dict[str, list[Any]] = tables["defaults"]
        self.relations = lru_cache(1 << 14)(Choices(tables["relations"]).best)
        self.features = lru_cache(1 << 16)(Choices(tables["features"]).best)
        self.raising = Choices(tables["raising"])
        self.symbols, self.max_size = Vocabulary.from_tensor(bundle["symbols"]), max_size

    def read(self, sentence: Sentence, known: Vocabulary) -> Input:
        """An unknown word is a node of its own, so that it is never lost. A term is one node."""
        tree = replace(sentence.tree_with_terms(), forms=sentence.tokens)
        terms = {min(range(t.start, t.end), key=tree.depth): t for t in sentence.terms}
        absorbed = {
            word for top, t in terms.items() for word in range(t.start, t.end) if word != top
        }
        unknown = {word for word, token in enumerate(sentence.tokens) if token not in known}
        analysis = analyze_raised(tree, self.raising, (unknown | terms.keys()) - absorbed, absorbed)
        forced = {}
        for node, (word, concept) in enumerate(
            zip(analysis.positions, analysis.graph.nodes, strict=True)
        ):
            if word in terms:
                forced[node] = terms[word].target, Origin.GLOSSARY
            elif concept.lemma not in self.defaults:
                forced[node] = sentence.tokens[word : word + 1], Origin.COPIED
        return Input(analysis, forced)

    def options(
        self, inputs: Sequence[Input], table: RuleTable, scorer: LogLinear, limit: int
    ) -> list[Option]:
        """Every node has an option that covers it alone and needs no context."""
        graphs = [own.analysis.graph for own in inputs]
        asked = [
            (sentence, fragment.members, reach, *table_key(source_side(graph, fragment, reach)))
            for sentence, graph in enumerate(graphs)
            for fragment in fragments(graph, self.max_size)
            if not any(member in inputs[sentence].forced for member in fragment.members)
            for reach in reaches(fragment)
        ]
        keys = table.child.new_tensor([row[3:] for row in asked]).view(-1, 2).long()
        first = table.follow(keys[:, 0] * 0, keys[:, 0])
        entry = table.follow(first.clamp(min=0), keys[:, 1]).masked_fill(first < 0, -1)
        hits = where(entry >= 0)
        columns, rows = table.best_rules(
            entry[hits], scorer, OpenVocabulary(self.symbols), limit, ("Channel",)
        )
        stored = {name: column.tolist() for name, column in columns.items()}
        found: list[Option] = []
        for hit, own in zip(hits.tolist(), rows.tolist(), strict=True):
            sentence, members, reach = asked[hit][:3]
            found += (
                self._stored(sentence, graphs[sentence], members, reach, stored, row) for row in own
            )
        for sentence, own_input in enumerate(inputs):
            found += self._defaults(sentence, own_input)
        return [
            whole for option in found for whole in self._completed(option, graphs[option.sentence])
        ]

    def _stored(
        self,
        sentence: int,
        graph: Graph,
        members: tuple[int, ...],
        reach: int,
        stored: dict[str, Any],
        row: int,
    ) -> Option:
        names = self.symbols.words
        columns = (
            stored[name][row]
            for name in ("target", "tag", "relation", "parent", "member", "features")
        )
        pieces = tuple(
            Piece(
                names[lemma],
                names[tag],
                names[relation][1:] if relation else "",
                parent - 1,
                members[member - 1] if member else -1,
                names[features],
            )
            for lemma, tag, relation, parent, member, features in zip(*columns, strict=True)
        )
        new = 2 * len(members) - (reach == BARE)  # constituents: lemmas and relations
        total = new + (reach == IN_CONTEXT)
        backward, forward = (score * new / total for score in stored["channel"][row])  # equation 9
        seen = zip(members, stored["source_features"][row], strict=True)
        matched = sum(
            _in_common(graph.nodes[member].features, names[features]) for member, features in seen
        )
        values = Values(
            backward, forward, self._fertility(graph, members, pieces), total, matched=matched
        )
        context = names[stored["context"][row]] if reach == IN_CONTEXT else ""
        return Option(sentence, members, pieces, context, values, stored["count"][row])

    def _fertility(self, graph: Graph, members: Sequence[int], pieces: Sequence[Piece]) -> float:
        """Equations 6 and 7."""
        total, translated = 0.0, [piece.source for piece in pieces]
        for member in members:
            concept = graph.nodes[member]
            for kind in (concept.tag, relation_symbol(base(concept.relation))):
                kept = self.fertility.get(kind, 0.5)
                total += math.log(kept if member in translated else 1 - kept)
        return total

    def _defaults(self, sentence: int, own: Input) -> Iterator[Option]:
        graph = own.analysis.graph
        for node, concept in enumerate(graph.nodes):
            words, origin = own.forced.get(node, ((), Origin.RULE))
            entries = (
                [(" ".join(words), concept.tag, 0.0, 0.0)]
                if words
                else self.defaults[concept.lemma]
            )
            for lemma, tag, backward, forward in entries:
                pieces = (Piece(lemma, tag, "", -1, node, "", words),)
                values = Values(
                    fertility=self._fertility(graph, [node], pieces),
                    size=1,
                    default_lemma=backward,
                    default_forward=forward,
                )
                yield Option(sentence, (node,), pieces, "", values, 0, origin)

    def _completed(self, option: Option, graph: Graph) -> Iterator[Option]:
        root, pieces = option.members[0], option.pieces
        if not pieces or pieces[0].relation:
            yield from [option] if pieces or root else []  # the root is never deleted
            return
        concept, learned = graph.nodes[root], [(ROOT, 0.0)]
        if root:
            above = graph.nodes[graph.parents[root]].tag
            learned = self.relations(
                tuple(relation_context(concept, pieces[0].tag, above)), _RELATIONS_TRIED, 0.1
            )
        for relation, score in learned or [(base(concept.relation), 0.0)]:
            values = option.values._replace(relation=score, default_relation=1.0)
            yield option._replace(
                pieces=(pieces[0]._replace(relation=relation), *pieces[1:]), values=values
            )

    def concepts(self, option: Option, graph: Graph) -> list[Concept]:
        """The option's target nodes. A translated node's features follow those of its source.

        `source` is the node translated, or for an inserted node the complement of the option's
        root.
        """
        concepts = []
        for piece in option.pieces:
            choices = []
            if piece.source >= 0:
                choices = self.features(
                    tuple(feature_context(graph.nodes[piece.source], *piece[:3])), 3, 0.05
                )
            origin = piece.source if piece.source >= 0 else ~option.members[0]
            features = choices[0][0] if choices else piece.features
            concepts.append(Concept(*piece[:3], features, tuple(choices), piece.literal, origin))
        return concepts


@lru_cache(1 << 16)
def _in_common(first: str, second: str) -> int:
    """Equations 11 and 12."""
    return len(set(first.split("|")) & set(second.split("|")) - {""})

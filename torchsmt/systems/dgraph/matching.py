"""The mappings that apply to a batch of graphs, with the values of the models of sections 3.2 to
3.5."""

import math
from collections.abc import Iterator, Sequence
from functools import lru_cache
from typing import Any, NamedTuple

from torchsmt.features.loglinear import LogLinear
from torchsmt.rules.table import RuleTable
from torchsmt.syntax.graphs import Graph, base
from torchsmt.systems.dgraph.mappings import BARE, IN_CONTEXT, reaches, source_side
from torchsmt.systems.transfer.fragments import free_fragments, look_up, stored_pieces
from torchsmt.systems.transfer.graph_model import relation_symbol
from torchsmt.systems.transfer.options import Input, Option, Piece
from torchsmt.systems.transfer.tables import Tables

_RELATIONS_TRIED = 2


class Values(NamedTuple):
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
    nodes: float = 0.0
    deletion: float = 0.0


def find_mappings(
    inputs: Sequence[Input],
    table: RuleTable,
    tables: Tables,
    scorer: LogLinear,
    max_size: int,
    limit: int,
) -> list[Option]:
    """Every node has an option that covers it alone and needs no context."""
    graphs = [own.analysis.graph for own in inputs]
    asked = [
        (source_side(graph, fragment, reach), (sentence, fragment.members, reach))
        for sentence, graph, fragment in free_fragments(inputs, max_size)
        for reach in reaches(fragment)
    ]
    found = [
        _stored(tables, sentence, graphs[sentence], members, reach, row)
        for (sentence, members, reach), row in look_up(table, asked, scorer, tables.symbols, limit)
    ]
    for sentence, graph in enumerate(graphs):
        for node in range(len(graph)):
            for piece, origin, backward, forward in tables.defaults(inputs[sentence], node):
                fertility = _fertility(tables, graph, [node], [piece])
                values = Values(
                    fertility=fertility,
                    size=1,
                    default_lemma=backward,
                    default_forward=forward,
                    nodes=1,
                )
                found.append(Option(sentence, (node,), (piece,), "", values, 0, origin))
    found = [option for option in found if inputs[option.sentence].allows(option)]
    return [
        whole for option in found for whole in _completed(tables, option, graphs[option.sentence])
    ]


def _stored(
    tables: Tables,
    sentence: int,
    graph: Graph,
    members: tuple[int, ...],
    reach: int,
    row: dict[str, Any],
) -> Option:
    names, pieces = tables.symbols.words, stored_pieces(row, members, tables.symbols)
    new = 2 * len(members) - (reach == BARE)  # constituents: lemmas and relations
    total = new + (reach == IN_CONTEXT)
    backward, forward = (score * new / total for score in row["Channel"])  # equation 9
    seen = zip(members, row["source_features"], strict=True)
    matched = sum(
        _in_common(graph.nodes[member].features, names[features]) for member, features in seen
    )
    values = Values(
        backward=backward,
        forward=forward,
        fertility=_fertility(tables, graph, members, pieces),
        size=total,
        matched=matched,
        nodes=len(pieces),
        deletion=_deletion(tables, graph, members, pieces),
    )
    return Option(
        sentence,
        members,
        pieces,
        names[row["context"]] if reach == IN_CONTEXT else "",
        values,
        row["count"],
    )


def _fertility(
    tables: Tables, graph: Graph, members: Sequence[int], pieces: Sequence[Piece]
) -> float:
    """Equations 5 to 7."""
    total, translated = 0.0, [piece.source for piece in pieces]
    for member in members:
        concept = graph.nodes[member]
        for kind in (concept.tag, relation_symbol(base(concept.relation))):
            kept = tables.fertility.get(kind, 0.5)
            total += math.log(kept if member in translated else 1 - kept)
    return total


def _deletion(
    tables: Tables, graph: Graph, members: Sequence[int], pieces: Sequence[Piece]
) -> float:
    """The log probability of leaving out the lemmas that no piece translates."""
    translated = {piece.source for piece in pieces}
    deleted = (graph.nodes[member] for member in members if member not in translated)
    return sum(tables.deletion_score(concept.lemma) for concept in deleted)


def _completed(tables: Tables, option: Option, graph: Graph) -> Iterator[Option]:
    """With a relation mapping, if the option has no relation of its own."""
    root, pieces = option.members[0], option.pieces
    if not pieces or pieces[0].relation:
        yield from [option] if pieces or root else []  # the root is never deleted
        return
    learned = tables.relations(graph, root, pieces[0].tag, _RELATIONS_TRIED)
    for relation, score in learned or [(base(graph.nodes[root].relation), 0.0)]:
        values = option.values._replace(relation=score, default_relation=1.0)
        yield option._replace(
            pieces=(pieces[0]._replace(relation=relation), *pieces[1:]), values=values
        )


@lru_cache(1 << 16)
def _in_common(first: str, second: str) -> int:
    """Equations 11 and 12."""
    return len(set(first.split("|")) & set(second.split("|")) - {""})

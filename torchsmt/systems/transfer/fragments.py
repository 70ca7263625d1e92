"""Source fragments, which training counts and decoding looks up in the same way."""

import hashlib
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.ragged import where
from torchsmt.ops.records import Columns
from torchsmt.rules.table import RuleTable
from torchsmt.syntax.graphs import Graph
from torchsmt.systems.transfer.options import Input, Piece
from torchsmt.text.vocabulary import OpenVocabulary, Vocabulary

T = TypeVar("T")

_MOST = 60  # fragments at one root, smallest first


class Fragment(NamedTuple):
    members: tuple[int, ...]  # in preorder
    text: str


def fragments(graph: Graph, max_size: int) -> Iterator[Fragment]:
    """The connected sets of nodes."""
    nodes = graph.nodes
    for root in range(len(graph)):
        found = [Fragment((root,), nodes[root].lemma)]
        for members, text in found:
            if len(members) < max_size and len(found) < _MOST:
                found += [
                    Fragment(
                        (*members, child),
                        f"{text}\t{place} {nodes[child].relation}\t{nodes[child].lemma}",
                    )
                    for place, member in enumerate(members)
                    for child in graph.children[member]
                    if child > members[-1]
                ]
        yield from found


def free_fragments(inputs: Sequence[Input], max_size: int) -> Iterator[tuple[int, Graph, Fragment]]:
    """The fragments that a rule may translate, which are those without a forced node, each with
    the place and the graph of its sentence."""
    for sentence, source in enumerate(inputs):
        graph = source.analysis.graph
        for fragment in fragments(graph, max_size):
            if not any(member in source.forced for member in fragment.members):
                yield sentence, graph, fragment


def table_key(text: str) -> tuple[int, int]:
    """Two symbols for a rule table's trie."""
    digest = int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())
    return digest >> 33, digest & 0x7FFFFFFF


def table_rows(columns: Columns) -> list[dict[str, Any]]:
    rows = zip(*(column.tolist() for column in columns.values()), strict=True)
    return [dict(zip(columns, row, strict=True)) for row in rows]


def look_up(
    table: RuleTable,
    asked: Sequence[tuple[str, T]],
    scorer: LogLinear,
    symbols: Vocabulary,
    limit: int,
) -> Iterator[tuple[T, dict[str, Any]]]:
    """For (source side, anything): that thing with each of the side's best rules by "Channel"."""
    keys = table.child.new_tensor([table_key(text) for text, _ in asked]).view(-1, 2).long()
    first = table.follow(keys[:, 0] * 0, keys[:, 0])
    entry = table.follow(first.clamp(min=0), keys[:, 1]).masked_fill(first < 0, -1)
    hits = where(entry >= 0)
    columns, chosen = table.best_rules(
        entry[hits], scorer, OpenVocabulary(symbols), limit, ("Channel",)
    )
    rows = table_rows(columns)
    for hit, own in zip(hits.tolist(), chosen.tolist(), strict=True):
        yield from ((asked[hit][1], rows[row]) for row in own)


def stored_pieces(
    row: dict[str, Any], members: Sequence[int], symbols: Vocabulary
) -> tuple[Piece, ...]:
    """From columns with a value for each target node. `parent` and `member` count from 1, and 0 is
    none."""
    names = symbols.words
    columns = (row[name] for name in ("target", "tag", "relation", "parent", "member", "features"))
    return tuple(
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

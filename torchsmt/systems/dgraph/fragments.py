"""Source fragments, which training counts and decoding looks up in the same way."""

import hashlib
from collections.abc import Iterator
from typing import NamedTuple

from torchsmt.syntax.graphs import Graph

BARE, RELATED, IN_CONTEXT = range(
    3
)  # what a mapping holds above its root: nothing, the relation, also the parent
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


def reaches(fragment: Fragment) -> tuple[int, ...]:
    return (BARE, RELATED, IN_CONTEXT) if fragment.members[0] else (BARE, RELATED)


def source_side(graph: Graph, fragment: Fragment, reach: int) -> str:
    root = fragment.members[0]
    relation = graph.nodes[root].relation if reach >= RELATED else ""
    parent = graph.nodes[graph.parents[root]].lemma if reach == IN_CONTEXT else ""
    return f"{parent}\n{relation}\n{fragment.text}"


def table_key(text: str) -> tuple[int, int]:
    """Two symbols for a rule table's trie."""
    digest = int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest())
    return digest >> 33, digest & 0x7FFFFFFF

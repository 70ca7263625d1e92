"""Source fragments, which training counts and decoding looks up in the same way."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmt.ops.hashing import mix
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.syntax.graphs import Graphs
from torchsmt.text.strings import Part, Strings

_MOST = 60  # fragments at one root, smallest first


@dataclass(frozen=True)
class Fragments:
    """Connected sets of nodes, sorted by their root."""

    graphs: Graphs
    nodes: Tensor  # [fragment, size], in preorder and padded with -1

    @staticmethod
    def of(graphs: Graphs, max_size: int) -> "Fragments":
        """Returns all of them. Each grows by a child that comes after its last node."""
        grown = positions(graphs.parent)[:, None]
        by_size = [grown]
        for _ in range(max_size - 1):
            below = graphs.children.select(grown.flatten())
            fragment = below.value_to_row // grown.shape[1]
            later = where(below.values > grown[fragment, -1])
            grown = _first_at_root(
                torch.cat([grown[fragment[later]], below.values[later, None]], 1)
            )
            by_size.append(grown)
        nodes = torch.cat([pad(own, (0, max_size - own.shape[1]), value=-1) for own in by_size])
        return Fragments(graphs, _first_at_root(nodes[nodes[:, 0].argsort(stable=True)]))

    @property
    def root(self) -> Tensor:
        return self.nodes[:, 0]

    @property
    def members(self) -> Ragged:
        return Ragged.from_padded(self.nodes)

    def select(self, rows: Tensor) -> "Fragments":
        return Fragments(self.graphs, self.nodes[rows])

    def without(self, is_excluded: Tensor) -> "Fragments":
        """Returns those that hold none of these nodes."""
        return self.select(where(~(is_excluded[self.nodes] & (self.nodes >= 0)).any(1)))

    def places(self, nodes: Tensor) -> Tensor:
        """Returns the place of each of [fragment, any] nodes in its fragment, or -1."""
        is_there = (nodes[:, :, None] == self.nodes[:, None, :]) & (nodes[:, :, None] >= 0)
        return torch.where(is_there.any(2), is_there.long().argmax(2), -1)

    def text(self) -> list[Part]:
        """Returns the parts of each fragment's text: "see", or "see⇥0 Dsub⇥dog" with a subject."""
        graphs = self.graphs
        strings = graphs.strings
        openings = strings.ids(f"\t{place} " for place in range(self.nodes.shape[1]))
        holders = self.places(graphs.parent[self.nodes])
        parts: list[Part] = [graphs.lemma[self.root]]
        for node, holder in list(zip(self.nodes.unbind(1), holders.unbind(1), strict=True))[1:]:
            columns = openings[holder], graphs.relation[node], strings["\t"], graphs.lemma[node]
            parts += [column * (node >= 0) for column in columns]
        return parts


def _first_at_root(nodes: Tensor) -> Tensor:
    root = nodes[:, 0].contiguous()
    return nodes[positions(root) - torch.searchsorted(root, root) < _MOST]


def table_keys(strings: Strings, text: Sequence[Part]) -> Tensor:
    """Returns [row, 2]: the two symbols of each text in a rule table's trie."""
    return _halves(mix(strings.digest(*text), 0))


def blake_keys(strings: Strings, text: Sequence[Part]) -> Tensor:
    """Like `table_keys`, for the tables of formats 1 to 4, which need each text written out."""
    ids = [strings.ids([part]) if isinstance(part, str) else part for part in text]
    rows = Ragged.from_padded(torch.stack(torch.broadcast_tensors(*ids), dim=1))
    return _halves(strings.numbers(_blake, strings.joined(rows, "")))


def _blake(text: str) -> int:
    return int.from_bytes(hashlib.blake2b(text.encode(), digest_size=8).digest(), signed=True)


def _halves(digest: Tensor) -> Tensor:
    return torch.stack([digest >> 33, digest], dim=1) & 0x7FFFFFFF

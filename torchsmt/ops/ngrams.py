"""Numbers distinct sequences of words as the nodes of a trie."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.ops.hashing import distinct_rows, pair_key
from torchsmt.ops.ragged import Ragged, positions
from torchsmt.ops.workspace import IN_MEMORY, Workspace


@dataclass(frozen=True)
class Trie:
    """Node 0 is the empty sequence. Nodes are sorted by length, then by (parent, word).

    The sequences (5, 6) and (6,) give the nodes (), (5,), (6,) and (5, 6):

        parent = [0, 0, 0, 1]
        word   = [0, 5, 6, 6]
        levels = [0, 1, 3, 4]
    """

    keys: Tensor  # [node]: the `pair_key` of its parent and of its last word
    levels: list[int]  # the nodes of length n are levels[n] to levels[n + 1]

    def __len__(self) -> int:
        return len(self.keys)

    def parent(self, nodes: Tensor | slice) -> Tensor:
        return self.keys[nodes] >> 32

    def word(self, nodes: Tensor | slice) -> Tensor:
        return self.keys[nodes] & 0xFFFFFFFF

    @property
    def depth(self) -> int:
        """Returns the length of the longest sequence."""
        return len(self.levels) - 2

    def level(self, length: int, space: Workspace = IN_MEMORY) -> Iterator[Tensor]:
        """Yields the nodes whose sequences have `length` words, a block at a time."""
        return space.positions(self.levels[length + 1], self.levels[length])


def number_sequences(sequences: Ragged, space: Workspace = IN_MEMORY) -> tuple[Trie, Tensor]:
    """Returns the trie of the sequences, and the node of each."""
    sequence_to_node = space.full(len(sequences), 0, torch.int64)  # of the words read so far
    levels = [0, 1]

    def next_place(rows: Tensor) -> Tensor:
        return sequences.offsets.index_select(0, rows) + len(levels) - 2

    def unfinished(rows: Tensor) -> Tensor:
        return rows[next_place(rows) < sequences.offsets[1:].index_select(0, rows)]

    def next_key(rows: Tensor) -> Tensor:
        word = sequences.values.index_select(0, next_place(rows))
        return pair_key(sequence_to_node.index_select(0, rows), word)

    def node_keys() -> Iterator[Tensor]:
        """Yields the (parent, word) key of each node, and moves the sequences on to them."""
        yield torch.zeros(1, dtype=torch.int64)
        active = space.joined(map(unfinished, space.positions(len(sequences))))
        while len(active):
            keys = space.map(next_key, active)
            node_count = levels[-1]
            for places in space.key_ranges(keys):
                distinct, place_to_distinct = _unique(keys.index_select(0, places))
                rows = active.index_select(0, places)
                sequence_to_node.scatter_(0, rows, node_count + place_to_distinct)
                node_count += len(distinct)
                yield distinct
            levels.append(node_count)
            active = space.map(unfinished, active)

    return Trie(space.joined(node_keys()), levels), sequence_to_node


def _unique(keys: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the distinct keys in order, and each key's place there. It sorts no repeats."""
    first, key_to_first = distinct_rows([keys])
    distinct, order = keys.index_select(0, first).sort()
    first_to_distinct = torch.empty_like(order).scatter_(0, order, positions(order))
    return distinct, first_to_distinct.index_select(0, key_to_first)


def spell_out(parent: Tensor, word: Tensor, nodes: Tensor) -> Ragged:
    """Returns the words on the way from the root of a trie to each of `nodes`."""
    columns = [torch.full_like(nodes, -1)]  # last word first; -1 is padding
    while bool((nodes > 0).any()):
        columns.append(torch.where(nodes > 0, word[nodes], -1))
        nodes = parent[nodes]
    padded_words = torch.stack(columns[::-1], dim=1)  # [node, longest + 1]
    return Ragged.from_padded(padded_words)

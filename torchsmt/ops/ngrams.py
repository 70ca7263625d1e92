"""Numbers distinct sequences of words as the nodes of a trie."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.ops.hashing import pair_key, split_key
from torchsmt.ops.ragged import Ragged, positions, where


@dataclass(frozen=True)
class Trie:
    """Node 0 is the empty sequence. Nodes are sorted by length, then by (parent, word)."""

    parent: Tensor  # [node]
    word: Tensor  # [node]
    levels: list[int]  # the nodes of length n are levels[n] to levels[n + 1]

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def depth(self) -> int:
        return len(self.levels) - 2

    def level(self, length: int) -> slice:
        return slice(self.levels[length], self.levels[length + 1])


def number_sequences(tokens: Tensor, start: Tensor, length: Tensor) -> tuple[Trie, Tensor]:
    """The trie of the sequences `tokens[start:start + length]`, and the node of each."""
    node = torch.zeros_like(start)
    active = positions(start)
    keys = [start.new_zeros(1)]
    levels = [0, 1]
    while len(active := active[where(length[active] >= len(keys))]):
        word = tokens[start[active] + len(keys) - 1]
        distinct, which = pair_key(node[active], word).unique(return_inverse=True)
        node[active] = levels[-1] + which
        keys.append(distinct)
        levels.append(levels[-1] + len(distinct))
    return Trie(*split_key(torch.cat(keys)), levels), node


def spell_out(parent: Tensor, word: Tensor, nodes: Tensor) -> Ragged:
    """The words on the way from the root of a trie to each of `nodes`."""
    columns = [torch.full_like(nodes, -1)]
    while bool((nodes > 0).any()):
        columns.append(torch.where(nodes > 0, word[nodes], -1))
        nodes = parent[nodes]
    return Ragged.from_padded(torch.stack(columns[::-1], dim=1))

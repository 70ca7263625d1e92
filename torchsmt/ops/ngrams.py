"""Numbers distinct sequences of words as the nodes of a trie."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.ops.hashing import pair_key, split_key
from torchsmt.ops.ragged import Ragged, positions, where


@dataclass(frozen=True)
class Trie:
    """Node 0 is the empty sequence. Nodes are sorted by length, then by (parent, word).

    The sequences (5, 6) and (6,) give the nodes (), (5,), (6,) and (5, 6):

        parent = [0, 0, 0, 1]
        word   = [0, 5, 6, 6]
        levels = [0, 1, 3, 4]
    """

    parent: Tensor  # [node]
    word: Tensor  # [node], the last word of the node's sequence
    levels: list[int]  # the nodes of length n are levels[n] to levels[n + 1]

    def __len__(self) -> int:
        return len(self.parent)

    @property
    def depth(self) -> int:
        """Returns the length of the longest sequence."""
        return len(self.levels) - 2

    def level(self, length: int) -> slice:
        """Returns the nodes whose sequences have `length` words."""
        return slice(self.levels[length], self.levels[length + 1])


def number_sequences(tokens: Tensor, start: Tensor, length: Tensor) -> tuple[Trie, Tensor]:
    """Returns the trie of the sequences `tokens[start:start + length]`, and the node of each."""
    sequence_to_node = torch.zeros_like(start)  # the node of the words read so far
    active = positions(start)  # the sequences that are long enough for the next level
    level_keys = [start.new_zeros(1)]  # for each level, the (parent, word) keys of its nodes
    levels = [0, 1]
    while True:
        depth = len(level_keys)
        active = active[where(length[active] >= depth)]
        if len(active) == 0:
            break
        word = tokens[start[active] + depth - 1]  # [active]
        keys, active_to_key = pair_key(sequence_to_node[active], word).unique(return_inverse=True)
        sequence_to_node[active] = levels[-1] + active_to_key
        level_keys.append(keys)
        levels.append(levels[-1] + len(keys))
    parent, last_word = split_key(torch.cat(level_keys))
    return Trie(parent, last_word, levels), sequence_to_node


def spell_out(parent: Tensor, word: Tensor, nodes: Tensor) -> Ragged:
    """Returns the words on the way from the root of a trie to each of `nodes`."""
    columns = [torch.full_like(nodes, -1)]  # last word first; -1 is padding
    while bool((nodes > 0).any()):
        columns.append(torch.where(nodes > 0, word[nodes], -1))
        nodes = parent[nodes]
    padded_words = torch.stack(columns[::-1], dim=1)  # [node, longest + 1]
    return Ragged.from_padded(padded_words)

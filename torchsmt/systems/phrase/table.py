"""The phrase table: a trie of source phrases over flat arrays of their translations."""

from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchsmt.ops.hashing import KeyIndex, pair_key, split_key
from torchsmt.ops.ngrams import number_sequences, spell_out
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.ops.records import Records
from torchsmt.storage.files import Bundle

MONOTONE, SWAP, DISCONTINUOUS = range(3)
ORIENTATIONS = 3


@dataclass(frozen=True)
class PhrasePairs(Records):
    """The target side of phrase pairs. Scores are natural logarithms."""

    target: Ragged
    links: Ragged  # (source, target) positions within the pair
    scores: Tensor  # [pair, score]
    reordering: Tensor  # [pair, 6]: each orientation to the previous phrase, then to the next


class PhraseTable(nn.Module):
    """The pairs of trie node n are `node_offsets[n]` to `node_offsets[n + 1]`."""

    child: Tensor
    node_offsets: Tensor
    target_words: Tensor
    target_offsets: Tensor
    link_positions: Tensor
    link_offsets: Tensor
    scores: Tensor
    reordering: Tensor

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.max_length: int = bundle["max_length"]
        self.branches = KeyIndex(bundle["branches.scrambled"])  # keyed by (node, word)
        for name, tensor in bundle.tensors.items():
            if "." not in name:
                self.register_buffer(name, tensor)

    @staticmethod
    def build(source: Ragged, pairs: PhrasePairs) -> "PhraseTable":
        trie, node = number_sequences(source.values, source.offsets[:-1], source.lengths)
        node, order = node.sort(stable=True)
        pairs = pairs.select(order)
        branches, slot_to_branch = KeyIndex.build(pair_key(trie.parent, trie.word)[1:])
        bundle = Bundle.of(
            max_length=trie.depth,
            branches=Bundle(dict(branches.state_dict())),
            child=(slot_to_branch + 1).int(),
            node_offsets=Ragged.from_rows(node, node, len(trie)).offsets.int(),
            target_words=pairs.target.values.int(),
            target_offsets=pairs.target.offsets.int(),
            link_positions=pairs.links.values.to(torch.uint8),
            link_offsets=pairs.links.offsets.int(),
            scores=pairs.scores.float(),
            reordering=pairs.reordering.float(),
        )
        return PhraseTable(bundle)

    def __len__(self) -> int:
        return len(self.scores)

    def to_bundle(self) -> Bundle:
        return Bundle(dict(self.state_dict()), {"max_length": self.max_length})

    def match(self, text: Ragged) -> tuple[Tensor, Tensor, Tensor]:
        """Every stretch of `text` that is in the trie: (index of first word, width, node)."""
        first = positions(text.values)
        end, node = text.offsets[1:][text.value_to_row], torch.zeros_like(first)
        found = [(first[:0], first[:0], first[:0])]
        for width in range(1, self.max_length + 1):
            last = first + width - 1
            slot = self.branches(pair_key(node, text.values[last.clamp(max=len(end) - 1)]))
            alive = where((slot >= 0) & (last < end[first]))
            first, node = first[alive], self.child[slot[alive]].long()
            found.append((first, torch.full_like(first, width), node))
        first, widths, node = (torch.cat(column) for column in zip(*found, strict=True))
        return first, widths, node

    def translations(self, nodes: Tensor) -> tuple[Tensor, PhrasePairs]:
        """The pairs of each node, and for each the place of its node in `nodes`."""
        start = self.node_offsets[nodes]
        owner, rows = expand_ranges(start, self.node_offsets[nodes + 1] - start)
        target = Ragged(self.target_words, self.target_offsets).select(rows)
        links = Ragged(self.link_positions, self.link_offsets).select(rows)
        return owner, PhrasePairs(
            target.with_values(target.values.long()),
            links.with_values(links.values.long()),
            self.scores[rows],
            self.reordering[rows],
        )

    def entries(self) -> tuple[Ragged, PhrasePairs]:
        """The whole table, as `build` takes it."""
        parent, word = self.child.new_zeros((2, len(self.node_offsets) - 1), dtype=torch.int64)
        parent[self.child], word[self.child] = split_key(self.branches.keys())
        node, pairs = self.translations(positions(parent))
        return spell_out(parent, word, node), pairs

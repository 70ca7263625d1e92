"""A batch of dependency trees as flat tensors, and lists of trees in their stored form."""

import zlib
from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
import torch
from torch import Tensor

from torchsmt.jobs.scratch import Scratch
from torchsmt.ops.backend import Array, call, portable_kernel
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.storage.files import Bundle
from torchsmt.syntax.conllu import Tree
from torchsmt.text.vocabulary import Vocabulary

_TEXT_COLUMNS = "forms", "lemmas", "tags", "features", "labels"


@cache
def name_id(name: str) -> int:
    """Return a number for a tag or label. It needs no inventory, so any annotation scheme works."""
    return zlib.crc32(name.encode()) >> 1


@dataclass(frozen=True)
class Trees:
    """Nodes are the words of all sentences, numbered in a row. Every sentence has one root.

    Every tensor is [node]. The batch "the dog sleeps", "birds sing" has:

        head      [1, 2, -1, 4, -1]
        preorder  [2, 1,  0, 4,  3]
        size      [1, 2,  3, 1,  2]
        depth     [2, 1,  0, 1,  0]
        height    [0, 1,  2, 0,  1]
    """

    words: Ragged
    head: Tensor  # -1 for a root
    tag: Tensor
    label: Tensor
    preorder: Tensor  # a node's subtree has `size` consecutive ranks, from that of the node itself
    size: Tensor  # of its subtree
    depth: Tensor  # the arcs up to its root
    height: Tensor  # the arcs down to its deepest descendant

    @staticmethod
    def of(trees: Sequence[Tree], words: Ragged, max_side: int = 1 << 30) -> "Trees":
        """Return the batch of these trees, on the device of `words`.

        A second root depends on the root before it. A child with more than `max_side` siblings
        between it and its head depends on the sibling next to it.
        """
        heads = Ragged.from_lists(tree.heads for tree in trees)
        tag = Ragged.from_lists(list(map(name_id, tree.tags)) for tree in trees).values
        label = Ragged.from_lists(list(map(name_id, tree.labels)) for tree in trees).values
        return Trees._shaped(words, heads, tag, label, max_side)

    @staticmethod
    def stored(bundle: Bundle, words: Ragged, max_side: int = 1 << 30) -> "Trees":
        """Return what `of` would, for trees in their stored form."""
        strings = Vocabulary.from_tensor(bundle["strings"]).words
        tag = _name_ids(bundle["tags"], strings)
        label = _name_ids(bundle["labels"], strings)
        return Trees._shaped(words, bundle.ragged("heads"), tag, label, max_side)

    @staticmethod
    def _shaped(words: Ragged, heads: Ragged, tag: Tensor, label: Tensor, max_side: int) -> "Trees":
        head, preorder, size, depth, height = call(
            tree_shapes, heads.values, heads.offsets, max_side
        )
        columns = [head, tag, label, preorder, size, depth, height]
        return Trees(words, *(column.to(words.values.device) for column in columns))

    def __len__(self) -> int:
        return len(self.words)

    @cached_property
    def node_to_sentence(self) -> Tensor:
        return self.words.value_to_row

    @cached_property
    def position(self) -> Tensor:
        """Each node's position in its sentence."""
        return self.words.value_to_column

    @cached_property
    def roots(self) -> Tensor:
        return where(self.head < 0)

    @cached_property
    def children(self) -> Ragged:
        """A row for each node, with its children in word order."""
        sorted_heads, nodes = self.head.sort(stable=True)
        roots = len(self)  # they sort first
        return Ragged.from_rows(nodes[roots:], sorted_heads[roots:], len(sorted_heads))

    @cached_property
    def sibling_rank(self) -> Tensor:
        """A number for each node, consecutive only for neighbouring children of one head.

        The heads [2, 2, -1, 4, 2] give [2, 3, -2, 7, 4]. A root has -2.
        """
        children = self.children
        rank = positions(children.values) + children.value_to_row
        return torch.full_like(self.head, -2).index_copy(0, children.values, rank)

    @cached_property
    def outermost_words(self) -> tuple[Tensor, Tensor]:
        """The word of each node's first child, and that of its last. A leaf has 0 for both."""
        words = self.words.values
        offsets = self.children.offsets
        child_words = torch.cat([words[self.children.values], words.new_zeros(1)])
        has_children = offsets.diff() > 0
        first_child_word = child_words[offsets[:-1]] * has_children
        last_child_word = child_words[offsets[1:] - 1] * has_children
        return first_child_word, last_child_word

    def dominates(self, upper: Tensor, lower: Tensor) -> Tensor:
        """Return whether `lower` is in the subtree of `upper`, which includes `upper` itself."""
        offset = self.preorder[lower] - self.preorder[upper]
        return (offset >= 0) & (offset < self.size[upper])

    def common_ancestor(self, first: Tensor, second: Tensor) -> Tensor:
        """Return the lowest node that dominates both nodes of each pair."""
        ancestor = first
        while True:
            is_too_low = ~self.dominates(ancestor, second)
            if not bool(is_too_low.any()):
                return ancestor
            ancestor = torch.where(is_too_low, self.head[ancestor], ancestor)

    def subtree_sums(self, values: Tensor) -> Tensor:
        """Return the sum of the [node] values over each node's subtree."""
        in_preorder = values.new_zeros(len(values) + 1).index_copy(0, self.preorder + 1, values)
        sum_before_rank = in_preorder.cumsum(0)
        return sum_before_rank[self.preorder + self.size] - sum_before_rank[self.preorder]


def _name_ids(string_ids: Tensor, strings: Sequence[str]) -> Tensor:
    """Return the `name_id` of each entry of a stored column, which holds indices into `strings`."""
    distinct_ids, entry_to_distinct = string_ids.unique(return_inverse=True)
    name_ids = torch.tensor([name_id(strings[index]) for index in distinct_ids.tolist()])
    return name_ids[entry_to_distinct]


@portable_kernel
def tree_shapes(
    heads: Array, offsets: Array, max_side: int
) -> tuple[Array, Array, Array, Array, Array]:
    """Return the `head`, `preorder`, `size`, `depth` and `height` of `Trees`.

    `heads` are positions within each sentence, and `offsets` say where the sentences start.
    """
    count = len(heads)
    head = np.empty(count, np.int64)
    preorder = np.empty(count, np.int64)
    size = np.ones(count, np.int64)
    depth = np.zeros(count, np.int64)
    height = np.zeros(count, np.int64)
    for sentence in range(len(offsets) - 1):
        start = offsets[sentence]
        end = offsets[sentence + 1]

        # Number the heads across the batch, and hang each further root from the one before it.
        last_root = -1
        for node in range(start, end):
            head[node] = start + heads[node] if heads[node] >= 0 else last_root
            last_root = node if heads[node] < 0 else last_root

        # Hang each child beyond `max_side` from the sibling next to it.
        for step in (1, -1):  # right children, then left ones, each from the head outwards
            children_seen = np.zeros(end - start, np.int64)
            last_child = np.zeros(end - start, np.int64)
            for node in range(start, end) if step > 0 else range(end - 1, start - 1, -1):
                head_position = head[node] - start
                if head[node] >= 0 and (node - head[node]) * step > 0:
                    is_too_far = children_seen[head_position] >= max_side
                    head[node] = last_child[head_position] if is_too_far else head[node]
                    children_seen[head_position] += 1
                    last_child[head_position] = node

        # Walk up from each node.
        for node in range(start, end):
            ancestor = head[node]
            while ancestor >= 0:
                size[ancestor] += 1
                depth[node] += 1
                height[ancestor] = max(height[ancestor], depth[node])
                ancestor = head[ancestor]

        # Give out the preorder ranks, from the root down.
        next_rank = np.zeros(end - start, np.int64)  # the next to give out below each node
        levels = depth[start:end].max() + 1 if end > start else 0
        for level in range(levels):
            for node in range(start, end):
                if depth[node] == level:
                    preorder[node] = next_rank[head[node] - start] if level else start
                    next_rank[node - start] = preorder[node] + 1
                    if level:
                        next_rank[head[node] - start] += size[node]
    return head, preorder, size, depth, height


def trees_to_bundle(trees: Sequence[Tree]) -> Bundle:
    """Return the stored form of the trees.

    "heads" is ragged, with a row for each tree. Each text column is flat, shares the offsets of
    "heads", and holds ids of the one vocabulary "strings". Trees of three words and of two have
    the offsets [0, 3, 5] and five entries in every column.
    """
    columns = {name: [getattr(tree, name) for tree in trees] for name in _TEXT_COLUMNS}
    strings = Vocabulary.of(*columns.values())
    encoded = {name: strings.encode(column).values.int() for name, column in columns.items()}
    heads = Ragged.from_lists(tree.heads for tree in trees)
    return Bundle.of(strings=strings.to_tensor(), heads=heads, **encoded)


def select_trees(bundle: Bundle, rows: Tensor) -> Bundle:
    """Return the stored form of some of the stored trees."""
    heads = bundle.ragged("heads")
    columns = {name: heads.with_values(bundle[name]).select(rows).values for name in _TEXT_COLUMNS}
    return Bundle.of(strings=bundle["strings"], heads=heads.select(rows), **columns)


def join_trees(scratch: Scratch, bundles: Iterable[Bundle]) -> Bundle:
    """Return several lists of stored trees as one, with one vocabulary of strings."""
    strings = Vocabulary()

    def renumbered(bundle: Bundle) -> Bundle:
        old_to_new = strings.extend(Vocabulary.from_tensor(bundle["strings"])).int()
        columns = {name: old_to_new[bundle[name]] for name in _TEXT_COLUMNS}
        return Bundle.of(heads=bundle.ragged("heads"), **columns)

    joined = scratch.join(map(renumbered, bundles))
    return Bundle(joined.tensors | {"strings": strings.to_tensor()})


def trees_from_bundle(bundle: Bundle) -> list[Tree]:
    """Return the trees that `trees_to_bundle` stored."""
    strings = Vocabulary.from_tensor(bundle["strings"])
    all_heads = bundle.ragged("heads")
    columns = [strings.decode(all_heads.with_values(bundle[name])) for name in _TEXT_COLUMNS]
    rows = zip(*columns, all_heads.tolist(), strict=True)
    return [
        Tree(tuple(forms), tuple(lemmas), tuple(tags), tuple(features), tuple(heads), tuple(labels))
        for forms, lemmas, tags, features, labels, heads in rows
    ]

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
    """A number for a tag or label that needs no inventory, so any annotation scheme works."""
    return zlib.crc32(name.encode()) >> 1


@dataclass(frozen=True)
class Trees:
    """Nodes are the words of all sentences, numbered in a row. Every sentence has one root."""

    words: Ragged
    head: Tensor  # [node]; -1 for a root
    tag: Tensor
    label: Tensor
    preorder: Tensor  # a node's subtree has the ranks from its own to its own plus `size`
    size: Tensor
    depth: Tensor
    height: Tensor

    @staticmethod
    def of(trees: Sequence[Tree], words: Ragged, max_side: int = 1 << 30) -> "Trees":
        """On the device of `words`.

        A second root depends on the root before it. A child with more than `max_side` siblings
        between it and its head depends on the sibling next to it.
        """
        heads = Ragged.from_lists(tree.heads for tree in trees)
        tag = Ragged.from_lists(list(map(name_id, tree.tags)) for tree in trees).values
        label = Ragged.from_lists(list(map(name_id, tree.labels)) for tree in trees).values
        return Trees._shaped(words, heads, tag, label, max_side)

    @staticmethod
    def stored(bundle: Bundle, words: Ragged, max_side: int = 1 << 30) -> "Trees":
        """`of`, for trees in their stored form."""
        strings = Vocabulary.from_tensor(bundle["strings"]).words
        columns = []
        for name in "tags", "labels":
            used, which = bundle[name].unique(return_inverse=True)
            columns.append(torch.tensor([name_id(strings[i]) for i in used.tolist()])[which])
        return Trees._shaped(words, bundle.ragged("heads"), columns[0], columns[1], max_side)

    @staticmethod
    def _shaped(words: Ragged, heads: Ragged, tag: Tensor, label: Tensor, max_side: int) -> "Trees":
        head, *shape = call(_shape, heads.values, heads.offsets, max_side)
        return Trees(
            words, *(column.to(words.values.device) for column in (head, tag, label, *shape))
        )

    def __len__(self) -> int:
        return len(self.words)

    @cached_property
    def node_to_sentence(self) -> Tensor:
        return self.words.value_to_row

    @cached_property
    def position(self) -> Tensor:
        return self.words.value_to_column

    @cached_property
    def roots(self) -> Tensor:
        return where(self.head < 0)

    @cached_property
    def children(self) -> Ragged:
        """[node], in word order."""
        head, child = self.head.sort(stable=True)
        return Ragged.from_rows(child[len(self) :], head[len(self) :], len(head))

    @cached_property
    def sibling_rank(self) -> Tensor:
        """[node]: numbers that are consecutive for neighbouring children of one head only."""
        children = self.children
        rank = positions(children.values) + children.value_to_row
        return torch.full_like(self.head, -2).index_copy(0, children.values, rank)

    @cached_property
    def outermost_words(self) -> tuple[Tensor, Tensor]:
        """[node]: the words of its first child and of its last, or 0 for a leaf."""
        words = self.words.values
        offsets = self.children.offsets
        below = torch.cat([words[self.children.values], words.new_zeros(1)])
        has_some = offsets.diff() > 0
        return below[offsets[:-1]] * has_some, below[offsets[1:] - 1] * has_some

    def dominates(self, upper: Tensor, lower: Tensor) -> Tensor:
        """Whether `lower` is in the subtree of `upper`, which includes `upper` itself."""
        offset = self.preorder[lower] - self.preorder[upper]
        return (offset >= 0) & (offset < self.size[upper])

    def common_ancestor(self, first: Tensor, second: Tensor) -> Tensor:
        """The lowest node that dominates both."""
        while bool((short := ~self.dominates(first, second)).any()):
            first = torch.where(short, self.head[first], first)
        return first

    def subtree_sums(self, values: Tensor) -> Tensor:
        running = (
            values.new_zeros(len(values) + 1).index_copy(0, self.preorder + 1, values).cumsum(0)
        )
        return running[self.preorder + self.size] - running[self.preorder]


@portable_kernel
def _shape(heads: Array, offsets: Array, max_side: int) -> tuple[Array, Array, Array, Array, Array]:
    count = len(heads)
    head = np.empty(count, np.int64)
    preorder = np.empty(count, np.int64)
    size = np.ones(count, np.int64)
    depth = np.zeros(count, np.int64)
    height = np.zeros(count, np.int64)
    for k in range(len(offsets) - 1):
        first = offsets[k]
        end = offsets[k + 1]
        root = -1
        for node in range(first, end):
            head[node] = first + heads[node] if heads[node] >= 0 else root
            root = node if heads[node] < 0 else root
        for step in (1, -1):  # right children, then left ones, each from the head outwards
            seen = np.zeros(end - first, np.int64)
            previous = np.zeros(end - first, np.int64)
            for node in range(first, end) if step > 0 else range(end - 1, first - 1, -1):
                above = head[node] - first
                if head[node] >= 0 and (node - head[node]) * step > 0:
                    head[node] = previous[above] if seen[above] >= max_side else head[node]
                    seen[above] = seen[above] + 1
                    previous[above] = node
        for node in range(first, end):
            above = head[node]
            while above >= 0:
                size[above] = size[above] + 1
                depth[node] = depth[node] + 1
                height[above] = max(height[above], depth[node])
                above = head[above]
        free = np.zeros(end - first, np.int64)  # the next rank to give out below each node
        for level in range(depth[first:end].max() + 1 if end > first else 0):
            for node in range(first, end):
                if depth[node] == level:
                    preorder[node] = free[head[node] - first] if level else first
                    free[node - first] = preorder[node] + 1
                    if level:
                        free[head[node] - first] += size[node]
    return head, preorder, size, depth, height


def trees_to_bundle(trees: Sequence[Tree]) -> Bundle:
    columns = {name: [getattr(tree, name) for tree in trees] for name in _TEXT_COLUMNS}
    strings = Vocabulary.of(*columns.values())
    encoded = {name: strings.encode(column).values.int() for name, column in columns.items()}
    heads = Ragged.from_lists(tree.heads for tree in trees)
    return Bundle.of(strings=strings.to_tensor(), heads=heads, **encoded)


def select_trees(bundle: Bundle, rows: Tensor) -> Bundle:
    heads = bundle.ragged("heads")
    columns = {name: heads.with_values(bundle[name]).select(rows).values for name in _TEXT_COLUMNS}
    return Bundle.of(strings=bundle["strings"], heads=heads.select(rows), **columns)


def join_trees(scratch: Scratch, bundles: Iterable[Bundle]) -> Bundle:
    strings = Vocabulary()

    def renumbered(bundle: Bundle) -> Bundle:
        ids = strings.extend(Vocabulary.from_tensor(bundle["strings"])).int()
        columns = {name: ids[bundle[name]] for name in _TEXT_COLUMNS}
        return Bundle.of(heads=bundle.ragged("heads"), **columns)

    joined = scratch.join(map(renumbered, bundles))
    return Bundle(joined.tensors | {"strings": strings.to_tensor()})


def trees_from_bundle(bundle: Bundle) -> list[Tree]:
    strings = Vocabulary.from_tensor(bundle["strings"])
    heads = bundle.ragged("heads")
    columns = [strings.decode(heads.with_values(bundle[name])) for name in _TEXT_COLUMNS]
    return [
        Tree(tuple(forms), tuple(lemmas), tuple(tags), tuple(features), tuple(own), tuple(labels))
        for forms, lemmas, tags, features, labels, own in zip(*columns, heads.tolist(), strict=True)
    ]

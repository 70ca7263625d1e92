"""A model of whether two source words keep their order in translation, from their syntax."""

import torch
from torch import Tensor

from torchsmt.align.links import linked_tokens
from torchsmt.features.hashed import HashedLogistic, Templates
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.syntax.trees import Trees

_UNRELATED = 7
_WINDOW, _UNRELATED_WINDOW = 20, 3  # how far apart the words of a pair may be
_SLICE = 500_000


class WordOrder(HashedLogistic):
    def precedes(self, trees: Trees, x: Tensor, y: Tensor) -> Tensor:
        """The log odds that the translation of node x comes before that of y."""
        first = torch.minimum(x, y)
        second = torch.maximum(x, y)
        rows, which = distinct_rows([first, second])
        keeps = self.forward(_templates(trees, first[rows], second[rows]))[which]
        return torch.where(x < y, keeps, -keeps)


def learn_word_order(trees: Trees, place: Tensor) -> Tensor:
    """The weights, from each node's `target_places`."""
    x, y = close_pairs(trees)
    known = (place[x] - place[y]).abs() > 0
    x = x[known]
    y = y[known]
    slices = zip(x.split(_SLICE), y.split(_SLICE), strict=True)
    return HashedLogistic.fit((_templates(trees, *part) for part in slices), place[x] < place[y])


def close_pairs(trees: Trees) -> tuple[Tensor, Tensor]:
    """The pairs of nodes, in source order, that are near each other in the tree or in the
    sentence."""
    nodes = positions(trees.head)
    room = (trees.words.offsets[1:][trees.node_to_sentence] - nodes - 1).clamp(max=_WINDOW)
    x, y = expand_ranges(nodes + 1, room)
    near = where((_relation(trees, x, y) != _UNRELATED) | (y - x <= _UNRELATED_WINDOW))
    return x[near], y[near]


def target_places(trees: Trees, target: Ragged, links: Ragged) -> Tensor:
    """[source node]: the mean target token of its links, or else of its subtree's; NaN if none."""
    left, right = linked_tokens(trees.words, target, links)
    count = len(trees.head)
    total = segment_sum(right.double(), left, count)
    times = left.bincount(minlength=count).double()
    return torch.where(
        times > 0, total / times, trees.subtree_sums(total) / trees.subtree_sums(times)
    )


def _relation(trees: Trees, x: Tensor, y: Tensor) -> Tensor:
    parents = trees.head[x], trees.head[y]
    grand = [torch.where(parent >= 0, trees.head[parent], -1) for parent in parents]
    tests = x == parents[1], y == parents[0], parents[0] == parents[1], x == grand[1], y == grand[0]
    relation = torch.full_like(x, _UNRELATED)
    for number, holds in reversed(
        list(enumerate((*tests, parents[0] == grand[1], parents[1] == grand[0])))
    ):
        relation = relation.masked_fill(holds, number)
    return relation


def _templates(trees: Trees, x: Tensor, y: Tensor) -> Templates:
    """For words x before y. A word's outermost children stand in for its case markers."""
    words = trees.words.values
    (opens, closes) = trees.outermost_words
    after = torch.where(
        trees.position == trees.words.lengths[trees.node_to_sentence] - 1, 0, words.roll(-1)
    )
    r = _relation(trees, x, y)
    distance = (y - x).clamp(max=6)
    wx, wy, tx, ty, lx, ly = (
        column[node] for column in (words, trees.tag, trees.label) for node in (x, y)
    )
    above = [
        torch.where(trees.head[n] >= 0, 2 * trees.tag[trees.head[n]] + (trees.head[n] < n), -1)
        for n in (x, y)
    ]
    sizes = trees.size[x].clamp(max=4), trees.size[y].clamp(max=4)
    return [
        (r * 0,),
        (r, distance),
        (r, lx, ly),
        (r, tx, ty),
        (r, lx, ly, tx, ty),
        (r, lx, ly, distance),
        (r, lx, ly, *above),
        (r, lx, ly, *sizes),
        (r, wx, ly),
        (r, lx, wy),
        (r, wx, ty),
        (r, tx, wy),
        (wx, wy),
        (r, opens[x], lx, ly),
        (r, opens[y], lx, ly),
        (r, closes[x], ly),
        (r, closes[y], lx),
        (r, after[x], ty),
        (r, after[y], tx),
        (r, after[x], after[y]),
    ]

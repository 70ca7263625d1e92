"""Eisner's (1996) algorithm over projective trees with one root, for a batch of sentences.

`arcs[b, h, d]` scores the arc from head h to dependent d, and `arcs[b, d, d]` scores d as the root.
"""

import math

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged, positions
from torchsmt.search.forest import Forest
from torchsmt.search.kbest import k_best
from torchsmt.search.semirings import LOG, VITERBI, Semiring


def inside(arcs: Tensor, lengths: Tensor, semiring: Semiring = LOG) -> Tensor:
    """[sentence]: the sum over all trees."""
    size = arcs.shape[1]
    # Spans are stored as [sentence, start, width] and as [sentence, end, -1 - width], so that the
    # two halves of every split of a span are aligned slices. "Right" spans have their head first.
    right_from, left_from, open_right = (torch.zeros_like(arcs) for _ in range(3))
    right_to, left_to, open_left = (torch.zeros_like(arcs) for _ in range(3))
    for width in range(1, size):
        count = size - width
        split = semiring.sum(right_from[:, :count, :width] + left_to[:, width:, count:], 2)
        open_right[:, :count, width] = split + arcs.diagonal(width, 1, 2)
        open_left[:, width:, count - 1] = split + arcs.diagonal(-width, 1, 2)
        right = semiring.sum(open_right[:, :count, 1 : width + 1] + right_to[:, width:, count:], 2)
        left = semiring.sum(left_from[:, :count, :width] + open_left[:, width:, count - 1 : -1], 2)
        right_from[:, :count, width], right_to[:, width:, count - 1] = right, right
        left_from[:, :count, width], left_to[:, width:, count - 1] = left, left
    root, last = positions(arcs[0]), lengths[:, None] - 1
    after = right_from.gather(2, (last - root).clamp(min=0)[:, :, None])[:, :, 0]
    rooted = left_from[:, 0] + arcs.diagonal(0, 1, 2) + after
    return semiring.sum(rooted.masked_fill(root > last, -math.inf), 1)


def marginals(arcs: Tensor, lengths: Tensor, semiring: Semiring = LOG) -> Tensor:
    """Like `arcs`: the probability of each arc, which is the gradient of the inside score."""
    with torch.enable_grad():
        arcs = arcs.detach().requires_grad_()
        return torch.autograd.grad(inside(arcs, lengths, semiring).sum(), arcs)[0]


def best_heads(arcs: Tensor, lengths: Tensor) -> Tensor:
    """[sentence, word]: the heads of the best tree, with -1 for the root."""
    heads = marginals(arcs, lengths, VITERBI).argmax(1)
    return heads.masked_fill(heads == positions(arcs[0]), -1)


def k_best_heads(arcs: Tensor, lengths: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """The sentence, the heads and the score of up to k trees a sentence, best first."""
    forest, size = as_forest(arcs, lengths), arcs.shape[1]
    found = k_best(forest, forest.features[:, 0], k)
    used = forest.words.join(found.edges)
    tree, head, dependent = used.value_to_row, used.values // size, used.values % size
    heads = head.new_full((len(found), size), -1)
    heads[tree, dependent] = head.masked_fill(head == dependent, -1)
    scores = arcs.new_zeros(len(found)).index_add(
        0, tree, arcs[found.sentence[tree], head, dependent]
    )
    return found.sentence, heads, scores


def as_forest(arcs: Tensor, lengths: Tensor) -> Forest:
    """The same recurrence as a `Forest`. An edge that adds an arc has the word `head * n + d`."""
    batch, size = arcs.shape[:2]
    place = positions(arcs[0])
    inner = (place[:, None, None] <= place[:, None]) & (place[:, None] < place)  # start <= k < end
    b, start, k, end = (inner & (place < lengths[:, None, None, None])).nonzero().unbind(1)
    root_b, root = (place < lengths[:, None]).nonzero().unbind(1)
    open_right, open_left, right, left = range(4)

    def node(kind: int, b: Tensor, start: Tensor, end: Tensor) -> Tensor:
        number = (((end - start) * 4 + kind) * batch + b) * size + start
        return number.masked_fill(start == end, -1)  # a single word needs no node

    halves = node(right, b, start, k), node(left, b, k + 1, end)
    goals, no_arc = (4 * size * batch + positions(lengths)) * size, torch.full_like(b, -1)
    rules = [  # head, first tail, second tail, arc
        (node(open_right, b, start, end), *halves, start * size + end),
        (node(open_left, b, start, end), *halves, end * size + start),
        (
            node(right, b, start, end),
            node(open_right, b, start, k + 1),
            node(right, b, k + 1, end),
            no_arc,
        ),
        (node(left, b, start, end), node(left, b, start, k), node(open_left, b, k, end), no_arc),
        (
            goals[root_b],
            node(left, root_b, torch.zeros_like(root), root),
            node(right, root_b, root, lengths[root_b] - 1),
            root * (size + 1),
        ),
    ]
    edges = torch.cat([torch.stack(rule, dim=1) for rule in rules])
    edges = edges[edges[:, 0].argsort(stable=True)]
    head, arc, nodes = (
        edges[:, 0],
        edges[:, 3],
        torch.arange(int(goals[-1]) + 1, device=arcs.device),
    )
    sentence = nodes // size % batch
    scores = torch.where(arc >= 0, arcs.flatten(1)[sentence[head], arc], 0.0)
    words, every = Ragged.from_lengths(arc[arc >= 0], (arc >= 0).long()), positions(head)
    forest = Forest(
        nodes // (2 * batch * size),
        sentence,
        goals,
        head,
        edges[:, 1:3],
        words,
        scores[:, None],
        every,
    )
    return forest.restrict(every)

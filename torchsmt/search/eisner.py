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


def inside(
    arcs: Tensor, lengths: Tensor, semiring: Semiring = LOG, valence: Tensor | None = None
) -> Tensor:
    """[sentence]: the sum over all trees.

    `valence[b, h, side, has a dependent there, go on]` scores each decision of h to stop, or to
    take one more dependent, on its left (0) or right (1).
    """
    size = arcs.shape[1]
    if valence is None:
        valence = arcs.new_zeros((len(arcs), size, 2, 2, 2))
    # Spans are stored as [sentence, start, width] and as [sentence, end, -1 - width], so that the
    # two halves of every split of a span are aligned slices. "Right" spans have their head first.
    # A complete span is either going on or done.
    right_going, right_done, right_done_to, open_right = (torch.zeros_like(arcs) for _ in range(4))
    left_going_to, left_done_to, left_done, open_left = (torch.zeros_like(arcs) for _ in range(4))
    right = left = arcs.new_zeros(())
    for width in range(size):
        count = size - width
        if width:
            split = right_going[:, :count, :width] + left_done_to[:, width:, count:]
            open_right[:, :count, width] = semiring.sum(split, 2) + arcs.diagonal(width, 1, 2)
            split = right_done[:, :count, :width] + left_going_to[:, width:, count:]
            open_left[:, width:, count - 1] = semiring.sum(split, 2) + arcs.diagonal(-width, 1, 2)
            right = semiring.sum(
                open_right[:, :count, 1 : width + 1] + right_done_to[:, width:, count:], 2
            )
            left = semiring.sum(
                left_done[:, :count, :width] + open_left[:, width:, count - 1 : -1], 2
            )
        done, right_going[:, :count, width] = (
            right + v for v in valence[:, :count, 1, min(width, 1)].unbind(2)
        )
        right_done[:, :count, width] = right_done_to[:, width:, count - 1] = done
        done, left_going_to[:, width:, count - 1] = (
            left + v for v in valence[:, width:, 0, min(width, 1)].unbind(2)
        )
        left_done[:, :count, width] = left_done_to[:, width:, count - 1] = done
    root = positions(arcs[0])
    last = lengths[:, None] - 1
    after = right_done.gather(2, (last - root).clamp(min=0)[:, :, None])[:, :, 0]
    rooted = left_done[:, 0] + arcs.diagonal(0, 1, 2) + after
    return semiring.sum(rooted.masked_fill(root > last, -math.inf), 1)


def marginals(
    arcs: Tensor, lengths: Tensor, semiring: Semiring = LOG, valence: Tensor | None = None
) -> Tensor:
    """Like `arcs`: the probability of each arc, which is the gradient of the inside score."""
    with torch.enable_grad():
        arcs = arcs.detach().requires_grad_()
        return torch.autograd.grad(inside(arcs, lengths, semiring, valence).sum(), arcs)[0]


def best_heads(arcs: Tensor, lengths: Tensor, valence: Tensor | None = None) -> Tensor:
    """[sentence, word]: the heads of the best tree, with -1 for the root."""
    heads = marginals(arcs, lengths, VITERBI, valence).argmax(1)
    return heads.masked_fill(heads == positions(arcs[0]), -1)


def k_best_heads(arcs: Tensor, lengths: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """The sentence, the heads and the score of up to k trees a sentence, best first."""
    forest = as_forest(arcs, lengths)
    size = arcs.shape[1]
    found = k_best(forest, forest.features[:, 0], k)
    used = forest.words.join(found.edges)
    tree = used.value_to_row
    head = used.values // size
    dependent = used.values % size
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
    goals = (4 * size * batch + positions(lengths)) * size
    no_arc = torch.full_like(b, -1)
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
    head = edges[:, 0]
    arc = edges[:, 3]
    nodes = torch.arange(int(goals[-1]) + 1, device=arcs.device)
    sentence = nodes // size % batch
    scores = torch.where(arc >= 0, arcs.flatten(1)[sentence[head], arc], 0.0)
    words = Ragged.from_lengths(arc[arc >= 0], (arc >= 0).long())
    every = positions(head)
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

"""Eisner's (1996) algorithm over projective trees with one root, for a batch of sentences.

`arcs[b, h, d]` scores the arc from head h to dependent d, and `arcs[b, d, d]` scores d as the root.

A *right* span has its head at its start, and a *left* span at its end. An *incomplete* span is an
arc between its two ends with all that lies under it. A *complete* span is a head with descendants
on one side. The *width* of a span is its last word minus its first.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged, positions
from torchsmt.search.forest import Forest
from torchsmt.search.kbest import k_best
from torchsmt.search.semirings import LOG, VITERBI, Semiring

# The indices of `valence` for a head's two sides.
_LEFT_SIDE = 0
_RIGHT_SIDE = 1

# The kinds of span in a forest, in the order in which those of one width are built.
_INCOMPLETE_RIGHT = 0
_INCOMPLETE_LEFT = 1
_COMPLETE_RIGHT = 2
_COMPLETE_LEFT = 3
_KINDS = 4


def inside(
    arcs: Tensor, lengths: Tensor, semiring: Semiring = LOG, valence: Tensor | None = None
) -> Tensor:
    """Returns for each sentence the semiring's sum over all its trees.

    `valence[b, h, side, has a dependent there, go on]` scores each decision of h to stop, or to
    take one more dependent, on its left (0) or right (1).
    """
    size = arcs.shape[1]
    if valence is None:
        valence = arcs.new_zeros((len(arcs), size, 2, 2, 2))
    charts = _Charts(arcs, valence, semiring)
    no_dependents = arcs.new_zeros(())
    charts.stop_or_continue(0, no_dependents, no_dependents)
    for width in range(1, size):
        charts.fill_incomplete(width)
        right, left = charts.complete(width)
        charts.stop_or_continue(width, right, left)
    return charts.sum_over_roots(lengths)


class _Charts:
    """The scores of all spans. A complete span has either stopped or will take another dependent.

    A chart `by_start` is [sentence, start, width], and one `by_end` is [sentence, end, -1 - width],
    so that the two halves of every split of a span are aligned slices. With four words, the span
    from word 1 to word 3 splits into (1-1, 2-3) or (1-2, 3-3). Its first halves are then
    `by_start[:, 1, :2]` and its second halves `by_end[:, 3, 2:]`.
    """

    def __init__(self, arcs: Tensor, valence: Tensor, semiring: Semiring) -> None:
        self.arcs = arcs
        self.valence = valence
        self.semiring = semiring
        self.size = arcs.shape[1]
        self.right_continuing_by_start = torch.zeros_like(arcs)
        self.right_stopped_by_start = torch.zeros_like(arcs)
        self.right_stopped_by_end = torch.zeros_like(arcs)
        self.right_incomplete_by_start = torch.zeros_like(arcs)
        self.left_continuing_by_end = torch.zeros_like(arcs)
        self.left_stopped_by_end = torch.zeros_like(arcs)
        self.left_stopped_by_start = torch.zeros_like(arcs)
        self.left_incomplete_by_end = torch.zeros_like(arcs)

    def fill_incomplete(self, width: int) -> None:
        """Scores the incomplete spans of one width: two complete spans and an arc over them."""
        spans = self.size - width
        head_half = self.right_continuing_by_start[:, :spans, :width]  # [sentence, span, split]
        dependent_half = self.left_stopped_by_end[:, width:, spans:]
        under_arc = self.semiring.sum(head_half + dependent_half, 2)  # [sentence, span]
        rightward_arcs = self.arcs.diagonal(width, 1, 2)
        self.right_incomplete_by_start[:, :spans, width] = under_arc + rightward_arcs

        dependent_half = self.right_stopped_by_start[:, :spans, :width]
        head_half = self.left_continuing_by_end[:, width:, spans:]
        under_arc = self.semiring.sum(dependent_half + head_half, 2)
        leftward_arcs = self.arcs.diagonal(-width, 1, 2)
        self.left_incomplete_by_end[:, width:, spans - 1] = under_arc + leftward_arcs

    def complete(self, width: int) -> tuple[Tensor, Tensor]:
        """Returns the right and the left complete spans of one width, each as [sentence, span].

        Such a span is the arc to the head's outermost dependent, and that dependent's far side.
        """
        spans = self.size - width
        outer_arc = self.right_incomplete_by_start[:, :spans, 1 : width + 1]
        far_side = self.right_stopped_by_end[:, width:, spans:]  # [sentence, span, split]
        right = self.semiring.sum(outer_arc + far_side, 2)

        far_side = self.left_stopped_by_start[:, :spans, :width]
        outer_arc = self.left_incomplete_by_end[:, width:, spans - 1 : -1]
        left = self.semiring.sum(far_side + outer_arc, 2)
        return right, left

    def stop_or_continue(self, width: int, right: Tensor, left: Tensor) -> None:
        """Stores the complete spans of one width, with the score of their head's next decision."""
        spans = self.size - width
        has_dependent = min(width, 1)
        stop, go_on = self.valence[:, :spans, _RIGHT_SIDE, has_dependent].unbind(2)
        stopped = right + stop  # [sentence, span]
        self.right_continuing_by_start[:, :spans, width] = right + go_on
        self.right_stopped_by_start[:, :spans, width] = stopped
        self.right_stopped_by_end[:, width:, spans - 1] = stopped

        stop, go_on = self.valence[:, width:, _LEFT_SIDE, has_dependent].unbind(2)
        stopped = left + stop
        self.left_continuing_by_end[:, width:, spans - 1] = left + go_on
        self.left_stopped_by_start[:, :spans, width] = stopped
        self.left_stopped_by_end[:, width:, spans - 1] = stopped

    def sum_over_roots(self, lengths: Tensor) -> Tensor:
        """Returns for each sentence the sum over its roots, each with both of its sides."""
        root = positions(self.arcs[0])  # [word]
        last_word = lengths[:, None] - 1  # [sentence, 1]
        width_to_last = (last_word - root).clamp(min=0)  # [sentence, word]
        right_side = self.right_stopped_by_start.gather(2, width_to_last[:, :, None])[:, :, 0]
        left_side = self.left_stopped_by_start[:, 0]
        tree_scores = left_side + self.arcs.diagonal(0, 1, 2) + right_side  # [sentence, word]
        tree_scores = tree_scores.masked_fill(root > last_word, -math.inf)
        return self.semiring.sum(tree_scores, 1)


def marginals(
    arcs: Tensor, lengths: Tensor, semiring: Semiring = LOG, valence: Tensor | None = None
) -> Tensor:
    """Returns the probability of each arc, shaped like `arcs`: the gradient of the inside score."""
    with torch.enable_grad():
        arcs = arcs.detach().requires_grad_()
        total = inside(arcs, lengths, semiring, valence).sum()
        return torch.autograd.grad(total, arcs)[0]


def best_heads(arcs: Tensor, lengths: Tensor, valence: Tensor | None = None) -> Tensor:
    """Returns the heads of the best tree as [sentence, word], with -1 for the root."""
    heads = marginals(arcs, lengths, VITERBI, valence).argmax(1)
    is_root = heads == positions(arcs[0])
    return heads.masked_fill(is_root, -1)


def k_best_heads(arcs: Tensor, lengths: Tensor, k: int) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the sentence, the heads and the score of up to k trees a sentence, best first."""
    forest = as_forest(arcs, lengths)
    size = arcs.shape[1]
    trees = k_best(forest, forest.features[:, 0], k)
    tree_arcs = forest.words.join(trees.edges)  # [tree][arc]
    arc_to_tree = tree_arcs.value_to_row
    head, dependent = _unpack_arc(tree_arcs.values, size)
    heads = head.new_full((len(trees), size), -1)  # [tree, word]
    heads[arc_to_tree, dependent] = head.masked_fill(head == dependent, -1)
    arc_scores = arcs[trees.sentence[arc_to_tree], head, dependent]
    scores = arcs.new_zeros(len(trees)).index_add(0, arc_to_tree, arc_scores)
    return trees.sentence, heads, scores


def _pack_arc(head: Tensor, dependent: Tensor, size: int) -> Tensor:
    """Returns an arc's index in `arcs[b].flatten()`. With 5 words, the arc from 2 to 3 is 13."""
    return head * size + dependent


def _unpack_arc(arc: Tensor, size: int) -> tuple[Tensor, Tensor]:
    """Returns the head and the dependent that `_pack_arc` packed."""
    return arc // size, arc % size


class _NodeNumbers(NamedTuple):
    """Numbers the spans of a batch by (width, kind, sentence, start), so that they sort by level.

    Each width has two levels, the incomplete spans and then the complete ones. With 2 sentences
    of 3 words, the complete right span from word 1 to word 2 of sentence 1 is node
    ((1 * 4 + 2) * 2 + 1) * 3 + 1 = 40, on level 3.
    """

    batch: int
    size: int

    def span(self, kind: int, sentence: Tensor, start: Tensor, end: Tensor) -> Tensor:
        """Returns the node of each span, or -1 for a single word, which needs no node."""
        node = (end - start) * _KINDS + kind
        node = node * self.batch + sentence
        node = node * self.size + start
        return node.masked_fill(start == end, -1)

    def goal(self, sentence: Tensor) -> Tensor:
        """Returns the node of each whole tree, numbered like a span that is wider than any."""
        return (self.size * _KINDS * self.batch + sentence) * self.size

    def sentence(self, node: Tensor) -> Tensor:
        """Returns the sentence of each node."""
        return node // self.size % self.batch

    def level(self, node: Tensor) -> Tensor:
        """Returns the level of each node. Two kinds of span share a level."""
        return node // (2 * self.batch * self.size)


class _Rule(NamedTuple):
    """All the forest edges that one rule of the recurrence makes."""

    head: Tensor  # [edge]
    first_tail: Tensor  # [edge]
    second_tail: Tensor  # [edge]
    arc: Tensor  # [edge], the packed arc that the edge adds, or -1


def as_forest(arcs: Tensor, lengths: Tensor) -> Forest:
    """Returns the recurrence of `inside` as a `Forest`.

    An edge that adds an arc has the one word `head * size + dependent`.
    """
    batch, size = arcs.shape[:2]
    numbers = _NodeNumbers(batch, size)
    words = positions(arcs[0])
    goals = numbers.goal(positions(lengths))
    rules = [*_span_rules(numbers, words, lengths), _root_rule(numbers, words, lengths, goals)]
    edges = torch.cat([torch.stack(rule, dim=1) for rule in rules])  # [edge, field of `_Rule`]
    edges = edges[edges[:, 0].argsort(stable=True)]
    head = edges[:, 0]
    tails = edges[:, 1:3]
    arc = edges[:, 3]

    nodes = torch.arange(int(goals[-1]) + 1, device=arcs.device)
    node_to_sentence = numbers.sentence(nodes)
    scores = torch.where(arc >= 0, arcs.flatten(1)[node_to_sentence[head], arc], 0.0)
    edge_words = Ragged.from_lengths(arc[arc >= 0], (arc >= 0).long())
    all_edges = positions(head)
    forest = Forest(
        node_level=numbers.level(nodes),
        node_to_sentence=node_to_sentence,
        roots=goals,
        head=head,
        tails=tails,
        words=edge_words,
        features=scores[:, None],
        label=all_edges,
    )
    return forest.restrict(all_edges)  # drops the numbers that no span has


def _span_rules(numbers: _NodeNumbers, words: Tensor, lengths: Tensor) -> list[_Rule]:
    """Returns the edges into the four kinds of span, one for each start <= split < end."""
    is_ordered = (words[:, None, None] <= words[:, None]) & (words[:, None] < words)
    ends_in_sentence = words < lengths[:, None, None, None]  # [sentence, 1, 1, end]
    sentence, start, split, end = (is_ordered & ends_in_sentence).nonzero().unbind(1)
    first_half = numbers.span(_COMPLETE_RIGHT, sentence, start, split)
    second_half = numbers.span(_COMPLETE_LEFT, sentence, split + 1, end)
    no_arc = torch.full_like(sentence, -1)
    return [
        _Rule(
            head=numbers.span(_INCOMPLETE_RIGHT, sentence, start, end),
            first_tail=first_half,
            second_tail=second_half,
            arc=_pack_arc(start, end, numbers.size),
        ),
        _Rule(
            head=numbers.span(_INCOMPLETE_LEFT, sentence, start, end),
            first_tail=first_half,
            second_tail=second_half,
            arc=_pack_arc(end, start, numbers.size),
        ),
        _Rule(
            head=numbers.span(_COMPLETE_RIGHT, sentence, start, end),
            first_tail=numbers.span(_INCOMPLETE_RIGHT, sentence, start, split + 1),
            second_tail=numbers.span(_COMPLETE_RIGHT, sentence, split + 1, end),
            arc=no_arc,
        ),
        _Rule(
            head=numbers.span(_COMPLETE_LEFT, sentence, start, end),
            first_tail=numbers.span(_COMPLETE_LEFT, sentence, start, split),
            second_tail=numbers.span(_INCOMPLETE_LEFT, sentence, split, end),
            arc=no_arc,
        ),
    ]


def _root_rule(numbers: _NodeNumbers, words: Tensor, lengths: Tensor, goals: Tensor) -> _Rule:
    """Returns the edges into the goals, one for each word as the root of its sentence."""
    sentence, root = (words < lengths[:, None]).nonzero().unbind(1)
    first_word = torch.zeros_like(root)
    last_word = lengths[sentence] - 1
    return _Rule(
        head=goals[sentence],
        first_tail=numbers.span(_COMPLETE_LEFT, sentence, first_word, root),
        second_tail=numbers.span(_COMPLETE_RIGHT, sentence, root, last_word),
        arc=root * (numbers.size + 1),  # the packed arc from the root to itself
    )

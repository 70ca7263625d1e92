"""The Forest contract: a batch of acyclic hypergraphs, with inside, outside and pruning."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.ragged import Ragged, offsets_of, positions, where
from torchsmt.ops.segments import segment_max, segment_sum, segment_top_k, stable_sort
from torchsmt.search.semirings import VITERBI, Semiring

NO_DERIVATION = "A feature gave NaN or -inf to every translation of a sentence."


@dataclass(frozen=True)
class Forest:
    """Nodes are sorted by level and edges by their head's level; tails lie on lower levels.

    An edge yields what its tails yield, in order, and then its own words. A lattice is a forest
    whose edges have at most one tail. The methods take edge scores, such as `features @ weights`.

    In this lattice of one sentence, two edges lead to node 0 and one goes on from there to the
    root. It yields (7, 9) and (8, 9):

        node_level = [0, 1]    head  = [0, 0, 1]
        roots      = [1]       tails = [[-1], [-1], [0]]
                               words = [[7], [8], [9]]

    Arrays over nodes often have one extra last entry, which the absent tail -1 then indexes.
    """

    node_level: Tensor  # [node]
    node_to_sentence: Tensor  # [node]
    roots: Tensor  # [sentence]
    head: Tensor  # [edge]
    tails: Tensor  # [edge, arity], padded with -1
    words: Ragged  # [edge]
    features: Tensor  # [edge, feature]
    label: Tensor  # [edge], the builder's own name for the edge, which survives pruning

    @staticmethod
    def arranged(
        node_level: Tensor,
        node_to_sentence: Tensor,
        roots: Tensor,
        head: Tensor,
        tails: Tensor,
        words: Ragged,
        features: Tensor,
    ) -> tuple["Forest", Tensor]:
        """Returns the forest of nodes and edges given in any order, and each node's new number.

        Each edge is labelled with its place in the order given.
        """
        node_level, new_to_old = stable_sort(node_level)
        old_to_new = new_to_old.new_full((len(new_to_old) + 1,), -1)  # the absent tail stays -1
        old_to_new = old_to_new.index_copy(0, new_to_old, positions(new_to_old))
        head, edge_order = stable_sort(old_to_new.index_select(0, head))
        forest = Forest(
            node_level=node_level,
            node_to_sentence=node_to_sentence[new_to_old],
            roots=old_to_new[roots],
            head=head,
            tails=old_to_new[tails.index_select(0, edge_order)],
            words=words.select(edge_order),
            features=features.index_select(0, edge_order),
            label=edge_order,
        )
        return forest, old_to_new[:-1]

    @staticmethod
    def merge(parts: Sequence[tuple["Forest", Sequence[int]]]) -> "Forest":
        """Returns one forest from several of one arity.

        Each part comes with the numbers that its sentences have in the whole.
        """
        renumbered = []
        node_offset = 0
        for part, sentences in parts:
            renumbered.append(_renumber(part, sentences, node_offset))
            node_offset += len(part.node_level)
        whole = _MergeColumns(*map(torch.cat, zip(*renumbered, strict=True)))
        words = Ragged.cat([part.words for part, _ in parts])
        roots = whole.roots[whole.root_to_sentence.argsort()]
        forest, _ = Forest.arranged(
            whole.node_level,
            whole.node_to_sentence,
            roots,
            whole.head,
            whole.tails,
            words,
            whole.features,
        )
        return forest

    @staticmethod
    def of_lists(sentence: Tensor, words: Ragged, features: Tensor) -> "Forest":
        """Returns n-best lists as a forest with one node a sentence and one edge a hypothesis.

        The hypotheses must be sorted by sentence.
        """
        roots = sentence.unique_consecutive()
        return Forest(
            node_level=torch.zeros_like(roots),
            node_to_sentence=roots,
            roots=roots,
            head=sentence,
            tails=torch.full_like(sentence, -1)[:, None],
            words=words,
            features=features,
            label=positions(sentence),
        )

    @property
    def edge_to_sentence(self) -> Tensor:
        """Returns the sentence of each edge."""
        return self.node_to_sentence[self.head]

    @cached_property
    def _level_offsets(self) -> Tensor:
        """Returns the first node of each level that has nodes, and then the number of nodes."""
        _, nodes_per_level = self.node_level.unique_consecutive(return_counts=True)
        return offsets_of(nodes_per_level)

    @cached_property
    def node_to_level(self) -> Tensor:
        """Returns each node's level, counting only those that have nodes."""
        offsets = self._level_offsets
        return Ragged(self.node_level, offsets).value_to_row

    def levels(self, nodes: Tensor) -> list[tuple[slice, slice]]:
        """Returns for each level, bottom up, a slice of the forest's nodes and one of `nodes`.

        `nodes` is sorted by level.
        """
        level_numbers = positions(self._level_offsets)
        entry_offsets = torch.searchsorted(self.node_to_level.index_select(0, nodes), level_numbers)
        offsets = torch.stack([self._level_offsets, entry_offsets]).tolist()
        node_slices, entry_slices = (map(slice, row, row[1:]) for row in offsets)
        return list(zip(node_slices, entry_slices, strict=True))

    @cached_property
    def edge_levels(self) -> list[tuple[slice, slice]]:
        """Returns each level's nodes and edges: in the example, (0:1, 0:2) and (1:2, 2:3)."""
        return self.levels(self.head)

    def inside(self, scores: Tensor, semiring: Semiring = VITERBI) -> Tensor:
        """Returns for each node the semiring's sum over its derivations."""
        inside = scores.new_zeros(len(self.node_level) + 1)  # the last entry is the absent tail
        if semiring is VITERBI and use_kernel(scores) and not scores.requires_grad:
            best: Tensor = call(_pulled_up, self.head, self.tails, scores, inside)
            return best[:-1]
        for nodes, edges in self.edge_levels:
            edge_inside = _times_tails(scores[edges], inside, self.tails[edges])
            head_in_level = self.head[edges] - nodes.start
            node_count = nodes.stop - nodes.start
            inside[nodes] = semiring.segment_sum(edge_inside, head_in_level, node_count)
        return inside[:-1]

    def edge_inside(self, scores: Tensor, inside: Tensor) -> Tensor:
        """Returns for each edge the sum over the derivations that end in it."""
        return _times_tails(scores, _with_absent_tail(inside), self.tails)

    def outside(self, scores: Tensor, inside: Tensor, semiring: Semiring = VITERBI) -> Tensor:
        """Returns for each node the semiring's sum over the ways to complete it to its root."""
        if semiring is VITERBI and not (scores.requires_grad or inside.requires_grad):
            return self._best_outside(scores, inside)
        uses = self._tail_uses(scores, inside)
        outside = scores.new_zeros(len(inside) + 1)
        for nodes, level_uses in reversed(self.levels(uses.tail)):
            use_outside = outside[uses.head[level_uses]] + uses.score[level_uses]
            tail_in_level = uses.tail[level_uses] - nodes.start
            node_count = nodes.stop - nodes.start
            outside[nodes] = semiring.segment_sum(use_outside, tail_in_level, node_count)
        return outside[:-1]

    def _best_outside(self, scores: Tensor, inside: Tensor) -> Tensor:
        """Returns the Viterbi `outside`. A maximum can be taken in place, so nothing is sorted."""
        inside = _with_absent_tail(inside)
        if use_kernel(scores):
            outside: Tensor = call(_pushed_down, self.head, self.tails, self.roots, scores, inside)
            return outside[:-1]
        edge, slot = (self.tails >= 0).nonzero().unbind(1)  # [use]
        siblings = self.tails[edge].scatter(1, slot[:, None], -1)  # [use, arity]
        score = _times_tails(scores[edge], inside, siblings)
        head = self.head[edge]
        tail = self.tails[edge, slot]
        outside = torch.full_like(inside, -math.inf).index_fill(0, self.roots, 0)
        for _, uses in reversed(self.levels(head)):
            outside.scatter_reduce_(0, tail[uses], outside[head[uses]] + score[uses], "amax")
        return outside[:-1]

    def _tail_uses(self, scores: Tensor, inside: Tensor) -> "_TailUses":
        """Returns every use of a node as the tail of an edge or as a root, sorted by that node."""
        edge, slot = (self.tails >= 0).nonzero().unbind(1)  # [use]
        tail = self.tails[edge, slot]
        siblings = self.tails[edge].scatter(1, slot[:, None], -1)  # [use, arity]
        score = _times_tails(scores[edge], _with_absent_tail(inside), siblings)
        # A root is completed for free, by a use whose head is the extra last entry.
        head = torch.cat([self.head[edge], torch.full_like(self.roots, -1)])
        score = torch.cat([score, score.new_zeros(len(self.roots))])
        tail, by_tail = torch.cat([tail, self.roots]).sort(stable=True)
        head = head[by_tail]
        score = score[by_tail]
        return _TailUses(tail, head, score)

    def marginals(self, scores: Tensor, semiring: Semiring = VITERBI) -> Tensor:
        """Returns for each edge the sum over the whole derivations that use it.

        By default that is its max-marginal.
        """
        inside = self.inside(scores, semiring)
        edge_inside = self.edge_inside(scores, inside)
        head_outside = self.outside(scores, inside, semiring)[self.head]
        return edge_inside + head_outside

    def regrets(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the regret of each edge and of each node.

        An edge's regret is what it loses to the best edge of its head. A node's is what the best
        derivation through it loses to the best of all. Both are exactly 0 along a best derivation,
        which differences of max-marginals are not.
        """
        inside = self.inside(scores)
        edge_inside = self.edge_inside(scores, inside)
        is_possible = edge_inside > -math.inf
        edge_regret = torch.where(is_possible, inside[self.head] - edge_inside, math.inf)
        node_regret = -self.outside(-edge_regret, torch.zeros_like(inside))
        return edge_regret, node_regret

    def prune(self, scores: Tensor, max_edges: int) -> "Forest":
        """Returns the forest of the edges of highest max-marginal, at most `max_edges` a sentence.

        Edges that tie go or stay together, so every edge left is on a whole derivation. One best
        derivation always stays, even if it alone is over the budget.
        """
        edge_regret, node_regret = self.regrets(scores.detach())
        slack = edge_regret + node_regret[self.head]  # [edge], the best score less its max-marginal
        edge_to_sentence = self.edge_to_sentence
        cutoff = _slack_cutoffs(slack, edge_to_sentence, len(self.roots), max_edges)
        best_edges = segment_top_k(-edge_regret, self.head, len(self.node_level), 1)
        keep = slack < cutoff[edge_to_sentence]
        keep[best_edges] = True  # `trim` drops those that no kept edge leads to
        return self.restrict(where(keep)).trim()

    def trim(self) -> "Forest":
        """Returns the forest without the edges that no root leads down to."""
        is_reached = self.head.new_zeros(len(self.node_level) + 1, dtype=torch.bool)
        is_reached[self.roots] = True
        if use_kernel(self.head):
            call(_mark_reached, self.head, self.tails, is_reached)
            return self.restrict(where(is_reached[self.head]))
        for _, edges in reversed(self.edge_levels):
            head_is_reached = is_reached[self.head[edges], None]  # [edge, 1]
            reached_tails = torch.where(head_is_reached, self.tails[edges], -1)
            is_reached.index_fill_(0, reached_tails.flatten(), True)
        return self.restrict(where(is_reached[self.head]))

    def restrict(self, edges: Tensor) -> "Forest":
        """Returns the forest of `edges`, which must ascend, and of the nodes that they touch."""
        head = self.head.index_select(0, edges)
        tails = self.tails.index_select(0, edges)
        is_used = head.new_zeros(len(self.node_level) + 1, dtype=torch.bool)
        is_used[torch.cat([head, tails.flatten(), self.roots])] = True
        new_to_old = where(is_used[:-1])
        old_to_new = is_used.cumsum(0) - 1
        old_to_new[-1] = -1
        return Forest(
            node_level=self.node_level[new_to_old],
            node_to_sentence=self.node_to_sentence[new_to_old],
            roots=old_to_new[self.roots],
            head=old_to_new[head],
            tails=old_to_new[tails],
            words=self.words.select(edges),
            features=self.features[edges],
            label=self.label[edges],
        )


class _TailUses(NamedTuple):
    """The steps of the outside pass, each from the head of an edge down to one of its tails."""

    tail: Tensor  # [use]
    head: Tensor  # [use], or -1 for the use of a root
    score: Tensor  # [use], of the edge with the inside scores of its other tails


class _MergeColumns(NamedTuple):
    """The tensors of a forest, with nodes and sentences numbered as in a merged forest."""

    root_to_sentence: Tensor
    node_level: Tensor
    node_to_sentence: Tensor
    roots: Tensor
    head: Tensor
    tails: Tensor
    features: Tensor


def _renumber(part: Forest, sentences: Sequence[int], node_offset: int) -> _MergeColumns:
    """Returns the tensors of `part`, with these sentence numbers and nodes from `node_offset`."""
    root_to_sentence = part.roots.new_tensor(sentences)
    return _MergeColumns(
        root_to_sentence=root_to_sentence,
        node_level=part.node_level,
        node_to_sentence=root_to_sentence[part.node_to_sentence],
        roots=part.roots + node_offset,
        head=part.head + node_offset,
        tails=torch.where(part.tails < 0, -1, part.tails + node_offset),
        features=part.features,
    )


def _slack_cutoffs(
    slack: Tensor, edge_to_sentence: Tensor, sentence_count: int, max_edges: int
) -> Tensor:
    """Returns for each sentence the slack of its best edge beyond the budget, or inf if all fit."""
    ranked = segment_top_k(-slack, edge_to_sentence, sentence_count, max_edges + 1)
    ranked_count = segment_sum(torch.ones_like(ranked), edge_to_sentence[ranked], sentence_count)
    largest_slack = segment_max(slack[ranked], edge_to_sentence[ranked], sentence_count)
    return torch.where(ranked_count > max_edges, largest_slack, math.inf)


@kernel
def _pulled_up(head: Array, tails: Array, scores: Array, inside: Array) -> Array:
    """Fills and returns the Viterbi `inside`, which has the extra last entry."""
    inside[:-1] = -np.inf
    for edge in range(len(head)):
        score = scores[edge]
        for slot in range(tails.shape[1]):
            score += inside[tails[edge, slot]]
        if not score <= inside[head[edge]]:
            inside[head[edge]] = score
    return inside


@kernel
def _mark_reached(head: Array, tails: Array, is_reached: Array) -> Array:
    """Marks the nodes below those that are marked."""
    for edge in range(len(head) - 1, -1, -1):
        for slot in range(tails.shape[1] * is_reached[head[edge]]):
            is_reached[tails[edge, slot]] = True
    return is_reached


@kernel
def _pushed_down(head: Array, tails: Array, roots: Array, scores: Array, inside: Array) -> Array:
    """Returns what `Forest._best_outside` does, with the extra last entry."""
    outside = np.full_like(inside, -np.inf)
    outside[roots] = 0
    for edge in range(len(head) - 1, -1, -1):
        for slot in range(tails.shape[1]):
            tail = tails[edge, slot]
            if tail >= 0:
                score = scores[edge]
                for other in range(tails.shape[1]):
                    score += inside[tails[edge, other] if other != slot else -1]
                outside[tail] = max(outside[tail], outside[head[edge]] + score)
    return outside


def _with_absent_tail(node_values: Tensor) -> Tensor:
    """Returns the values and then a 0, the semiring's one, for the tail -1 to index."""
    return torch.cat([node_values, node_values.new_zeros(1)])


def _times_tails(scores: Tensor, node_values: Tensor, tails: Tensor) -> Tensor:
    """Returns the semiring's product of each edge's score and the values of its tails."""
    for tail in tails.unbind(1):
        scores = scores + node_values[tail]
    return scores

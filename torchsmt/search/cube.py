"""Brings an n-gram model into a binary forest, bottom up and under a beam (cube pruning).

Each node splits into items that differ in their first words or in the model's state after their
last. An item's first words, its *prefix*, are scored without context, and scored again once
something stands before them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.ops.groups import marked
from torchsmt.ops.hashing import recombine
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.ops.records import Chart, Records
from torchsmt.ops.segments import segment_top_k, top_sums
from torchsmt.search.forest import Forest
from torchsmt.text.vocabulary import EOS

CONTEXT_FREE_DISCOUNT = 0.8  # words are likelier in their context than an estimate without it says


@dataclass(frozen=True)
class NGramScorer:
    """An n-gram model as the search sees it. State 0 is the empty history."""

    # Reads each row of words from its state. Returns the weighted scores and the last states.
    read: Callable[[Tensor, Ragged], tuple[Tensor, Tensor]]
    start_state: int  # at the start of a sentence
    order: int


@dataclass(frozen=True)
class Beam:
    """Limits for each group of nodes on each level."""

    size: int  # items that are kept
    candidates: int  # combinations of an edge and its tails' items that the n-gram model scores
    margin: float = math.inf  # how far below the best either may lie


@dataclass(frozen=True)
class _Items(Records):
    """Hypotheses for nodes, each with what the n-gram model needs to know of its two ends.

    Under a trigram model the words (7, 8, 9) have the prefix [7, 8], and the word 7 has [7, -1].
    """

    node: Tensor  # [item]
    score: Tensor  # [item]
    prefix: Tensor  # [item, order - 1], padded with -1
    prefix_score: Tensor  # [item], what those words contribute to `score`
    state: Tensor  # [item], of the n-gram model after the last word


@dataclass(frozen=True)
class _ItemEdges(Records):
    """Edges of the new forest, whose nodes are the items of the chart."""

    head: Tensor  # [item edge]
    tails: Tensor  # [item edge, 2]
    original_edge: Tensor  # [item edge], in the forest that was given
    score: Tensor  # [item edge], with what the n-gram model adds


def intersect(
    forest: Forest,
    scores: Tensor,
    group: Tensor,
    reader: NGramScorer,
    beam: Beam,
    lifeline: Tensor | None = None,
) -> Forest:
    """Returns the forest of items, whose edges have one feature: their score with the n-gram model.

    Nodes of one level with the same `group` compete for the beam. If each node that is a second
    tail has its group to itself, every sentence keeps a derivation. Where they share groups, a
    `lifeline` sees to that: a mask of the edges of one derivation, whose nodes always get an item.
    """
    search = _Search(forest, scores, group, reader, beam, lifeline)
    item_edges = _ItemEdges.cat(
        [search.fill_level(nodes, edges) for nodes, edges in forest.levels(forest.head)]
    )
    # Item 0 stands for the absent tail, so item i becomes node i - 1.
    chart = search.chart
    item_to_node = chart.items.node[1 : chart.filled]
    return Forest(
        node_level=forest.node_level[item_to_node],
        node_to_sentence=forest.node_to_sentence[item_to_node],
        roots=chart.start[forest.roots] - 1,
        head=item_edges.head - 1,
        tails=item_edges.tails - 1,
        words=forest.words.select(item_edges.original_edge),
        features=item_edges.score[:, None],
        label=forest.label[item_edges.original_edge],
    ).trim()


class _Search:
    """Fills the chart of one forest. A *candidate* is an edge with an item for each tail."""

    def __init__(
        self,
        forest: Forest,
        scores: Tensor,
        group: Tensor,
        reader: NGramScorer,
        beam: Beam,
        lifeline: Tensor | None,
    ) -> None:
        self.lifeline = lifeline
        self.forest = forest
        self.edge_scores = scores
        self.node_to_group = group
        self.reader = reader
        self.beam = beam
        self.group_count = int(group.max()) + 1
        self.estimated_edge_scores = _estimate_edge_scores(forest, scores, reader)
        # [node]: the estimated score of the best way to complete the node to its root.
        self.future_cost = forest.outside(
            self.estimated_edge_scores, forest.inside(self.estimated_edge_scores)
        )
        self.is_root = torch.zeros_like(group, dtype=torch.bool).index_fill(0, forest.roots, True)
        self.edge_prefixes = forest.words.keep(forest.words.value_to_column < reader.order - 1)
        zero = group.new_zeros(1)
        prefix_width = max(reader.order - 1, 1)
        absent_tail = _Items(
            node=zero,
            score=scores.new_zeros(1),
            prefix=group.new_full((1, prefix_width), -1),
            prefix_score=scores.new_zeros(1),
            state=zero,
        )
        self.chart = Chart(absent_tail, len(group))

    def fill_level(self, nodes: slice, edges: slice) -> _ItemEdges:
        """Adds the items of one level to the chart. Returns the edges into them."""
        edge, left_item, right_item = self._best_candidates(edges)  # [candidate]
        rescued = 0
        if self.lifeline is not None:  # each of its edges is a further candidate, at the end
            safe_edge = where(self.lifeline[edges]) + edges.start
            safe_items = self.chart.start[self.forest.tails[safe_edge]]
            edge = torch.cat([edge, safe_edge])
            left_item = torch.cat([left_item, safe_items[:, 0]])
            right_item = torch.cat([right_item, safe_items[:, 1]])
            rescued = len(safe_edge)
        head = self.forest.head[edge]
        left = self.chart.items.select(left_item)
        right = self.chart.items.select(right_item)

        edge_score, state = self._score_edges(left, right, edge)
        prefix = self._join_prefixes(left.prefix, right.prefix, edge)  # [candidate, order - 1]
        at_root = where(self.is_root[head])
        boundary_score = self._score_boundaries(prefix[at_root], state[at_root])
        edge_score = edge_score.index_add(0, at_root, boundary_score)
        score = edge_score + left.score + right.score

        candidate_to_best = self._recombine(head, state, prefix, score)
        kept = self._prune(head, score, candidate_to_best, rescued)  # [new item]
        prefix_score, _ = self._read_padded(torch.zeros_like(kept), prefix[kept])
        new_items = _Items(head[kept], score[kept], prefix[kept], prefix_score, state[kept])
        item_numbers = self.chart.filled + positions(kept)
        self.chart.add(nodes, new_items, new_items.node - nodes.start)

        # A candidate leads to the item of the best candidate that it recombines with, if any.
        best_to_item = torch.full_like(candidate_to_best, -1).index_copy(0, kept, item_numbers)
        candidate_to_item = best_to_item[candidate_to_best]
        tails = torch.stack([left_item, right_item], dim=1)  # [candidate, 2]
        item_edges = _ItemEdges(candidate_to_item, tails, edge, edge_score)
        return item_edges.select(where(candidate_to_item >= 0))

    def _best_candidates(self, edges: slice) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the edge, left item and right item of the candidates of best estimated score."""
        chart = self.chart
        tails = self.forest.tails[edges]  # [edge, 2]
        # A row is an edge with an item of its left tail. It needs a right tail that has items.
        has_right_items = chart.count[tails[:, 1]] > 0
        rows_per_edge = chart.count[tails[:, 0]] * has_right_items
        row_to_level_edge, left_item = expand_ranges(chart.start[tails[:, 0]], rows_per_edge)
        edge = row_to_level_edge + edges.start  # [row]
        right_tail = tails[:, 1][row_to_level_edge]
        head = self.forest.head[edge]
        estimated_score = (
            chart.items.score[left_item] + self.estimated_edge_scores[edge] + self.future_cost[head]
        )
        row, right_item = top_sums(
            estimated_score,
            chart.start[right_tail],
            chart.count[right_tail],
            chart.items.score,
            self.node_to_group[head],
            self.group_count,
            self.beam.candidates,
            self.beam.margin,
        )
        return edge[row], left_item[row], right_item

    def _score_edges(self, left: _Items, right: _Items, edge: Tensor) -> tuple[Tensor, Tensor]:
        """Returns what each candidate adds to the scores of its two items, and its last state."""
        prefix_in_context, state = self._read_padded(left.state, right.prefix)
        # After a full prefix, the right item's state does not depend on what stands before it.
        has_full_prefix = right.prefix[:, -1] >= 0
        state = torch.where(has_full_prefix, right.state, state)
        words_score, state = self.reader.read(state, self.forest.words.select(edge))
        prefix_correction = prefix_in_context - right.prefix_score
        return self.edge_scores[edge] + prefix_correction + words_score, state

    def _join_prefixes(self, left_prefix: Tensor, right_prefix: Tensor, edge: Tensor) -> Tensor:
        """Returns the first words of the left item, the right item and the edge, read in a row.

        The prefixes [7, -1, -1] and [8, -1, -1] before the words (9, 4) give [7, 8, 9].
        """
        width = left_prefix.shape[1]
        columns = positions(left_prefix.T)  # [width]
        edge_prefix = self.edge_prefixes.select(edge).padded(-1, width)
        prefix = left_prefix  # [candidate, width]
        for following in (right_prefix, edge_prefix):
            length = (prefix >= 0).sum(1, keepdim=True)  # [candidate, 1]
            following_column = columns - length  # negative where the prefix has a word already
            shifted = following.gather(1, following_column.clamp(min=0))
            prefix = torch.where(following_column < 0, prefix, shifted)
        return prefix

    def _score_boundaries(self, prefix: Tensor, state: Tensor) -> Tensor:
        """Returns what the start and the end of the sentence add to each candidate of a root."""
        start_state = torch.full_like(state, self.reader.start_state)
        prefix_at_start, state_after_prefix = self._read_padded(start_state, prefix)
        has_full_prefix = prefix[:, -1] >= 0
        state = torch.where(has_full_prefix, state, state_after_prefix)
        end_of_sentence = torch.full_like(state, EOS)[:, None]
        end_score, _ = self._read_padded(state, end_of_sentence)
        prefix_without_context, _ = self._read_padded(torch.zeros_like(state), prefix)
        return prefix_at_start - prefix_without_context + end_score

    def _recombine(self, head: Tensor, state: Tensor, prefix: Tensor, score: Tensor) -> Tensor:
        """Returns for each candidate the best one with the same head, state and prefix.

        Nothing is added to a root, so all its candidates recombine.
        """
        is_below_root = ~self.is_root[head]
        context = [column * is_below_root for column in (state, *prefix.unbind(1))]
        return recombine([head, *context], score)

    def _prune(
        self, head: Tensor, score: Tensor, candidate_to_best: Tensor, rescued: int
    ) -> Tensor:
        """Returns the candidates that become items, by head and then best first.

        The last `rescued` candidates survive, if need be as the best that they recombine with.
        """
        is_best = candidate_to_best == positions(candidate_to_best)
        estimated_score = torch.where(is_best, score + self.future_cost[head], -math.inf)
        group = self.node_to_group[head]
        kept = segment_top_k(
            estimated_score, group, self.group_count, self.beam.size, self.beam.margin
        )
        if rescued:
            kept = where(marked(torch.cat([kept, candidate_to_best[-rescued:]]), len(head)))
        kept = kept[score[kept].argsort(descending=True, stable=True)]
        return kept[head[kept].argsort(stable=True)]

    def _read_padded(self, state: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the n-gram score and the last state of each row of words, padded with -1."""
        return self.reader.read(state, Ragged.from_padded(words))


def _estimate_edge_scores(forest: Forest, scores: Tensor, reader: NGramScorer) -> Tensor:
    """Returns the score of each edge with an estimate of the n-gram score of its words."""
    empty_history = torch.zeros_like(forest.head)
    score_without_context, _ = reader.read(empty_history, forest.words)
    return scores + CONTEXT_FREE_DISCOUNT * score_without_context

"""Brings an n-gram model into a binary forest, bottom up and under a beam (cube pruning).

Each node splits into items that differ in their first words or in the model's state after their
last. An item's first words, its *prefix*, are scored without context, and scored again once
something stands before them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.automaton import BackoffAutomaton, new_memo
from torchsmt.ops.backend import as_array, call, use_kernel
from torchsmt.ops.groups import marked
from torchsmt.ops.hashing import recombine
from torchsmt.ops.ragged import Ragged, Ranges, expand_ranges, positions, where
from torchsmt.ops.records import Chart, Records, take
from torchsmt.ops.segments import (
    by_segment_and_score,
    is_in_top_k,
    segment_max,
    top_sums,
)
from torchsmt.search import cube_kernel
from torchsmt.search.forest import NO_DERIVATION, Forest
from torchsmt.text.vocabulary import EOS

CONTEXT_FREE_DISCOUNT = 0.8  # words are likelier in their context than an estimate without it says


@dataclass(frozen=True)
class NGramScorer:
    """An n-gram model as the search sees it. State 0 is the empty history."""

    automaton: BackoffAutomaton
    order: int
    start_state: int
    weight: Tensor  # a scalar
    model_ids: Callable[[Tensor], Tensor]  # of the forest's words

    def read(self, state: Tensor, words: Ranges) -> tuple[Tensor, Tensor]:
        """Returns the weighted score of each row of the model's words, and the last states."""
        score, state = self.automaton.forward(state, words)
        return score * self.weight, state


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

    head: Tensor  # [item edge], or -1 if that was pruned
    tails: Tensor  # [item edge, 2]
    original_edge: Tensor  # [item edge], in the forest that was given
    score: Tensor  # [item edge], with what the n-gram model adds


class _Level(NamedTuple):
    """What the host needs to know of one level of the forest that was given."""

    nodes: slice
    edges: slice
    lifeline_edges: Tensor
    most_words: int  # of any of its edges
    has_roots: bool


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
    is_fused = use_kernel(scores) and scores.dtype == torch.float32
    item_edges = search.run_fused() if is_fused else search.run()
    chart = search.chart
    if not bool(chart.count[forest.roots].all()):
        raise ValueError(NO_DERIVATION)
    # Item 0 stands for the absent tail, so item i becomes node i - 1.
    item_to_node = chart.items.node[1 : chart.filled]
    items = Forest(
        node_level=forest.node_level[item_to_node],
        node_to_sentence=forest.node_to_sentence[item_to_node],
        roots=chart.start[forest.roots] - 1,
        head=item_edges.head - 1,
        tails=item_edges.tails - 1,
        words=Ragged.empty(item_edges.head),  # most edges are about to go
        features=item_edges.score[:, None],
        label=item_edges.original_edge,
    ).trim()
    return replace(items, words=forest.words.select(items.label), label=forest.label[items.label])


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
        self.lifeline_edges = forest.head[:0] if lifeline is None else where(lifeline)
        self.words = forest.words.with_values(reader.model_ids(forest.words.values))
        self.forest = forest
        self.edge_scores = scores
        self.node_to_group = group
        self.reader = reader
        self.beam = beam
        self.group_count = int(group.max()) + 1
        self.estimated_edge_scores = _estimate_edge_scores(self.words, scores, reader)
        # [node]: the estimated score of the best way to complete the node to its root.
        self.future_cost = forest.outside(
            self.estimated_edge_scores, forest.inside(self.estimated_edge_scores)
        )
        self.is_root = torch.zeros_like(group, dtype=torch.bool).index_fill(0, forest.roots, True)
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

    @cached_property
    def edge_prefixes(self) -> Tensor:
        """Returns the first words of each edge, padded as an item's prefix is."""
        counts_in_prefix = self.words.value_to_column < self.reader.order - 1
        return self.words.keep(counts_in_prefix).padded(-1, self.chart.items.prefix.shape[1])

    def run(self) -> _ItemEdges:
        """Fills the chart. Returns the edges that lead to its items."""
        item_edges = _ItemEdges.cat([self._fill_level(level) for level in self._levels()])
        return item_edges.select(where(item_edges.head >= 0))

    def run_fused(self) -> _ItemEdges:
        """Does what `run` does, with one kernel for each level."""
        search = self._arrays()
        chart = self.chart
        parts = []
        for nodes, edges, safe, _, _ in self._levels():
            items = chart.items
            columns = items.score, items.prefix, items.prefix_score, items.state
            arrays = cube_kernel.ChartArrays(*map(as_array, (chart.start, chart.count, *columns)))
            bounds = (nodes.start, nodes.stop), (edges.start, edges.stop)
            *new, head, tails, edge, score = call(
                cube_kernel.fill_level, search, arrays, *bounds, safe
            )
            parts.append(_ItemEdges(head + chart.filled, tails, edge, score))
            new_items = _Items(*new)
            chart.add(nodes, new_items, new_items.node - nodes.start)
        return _ItemEdges.cat(parts)

    def _arrays(self) -> cube_kernel.Search:
        return cube_kernel.Search(
            head=as_array(self.forest.head),
            tails=as_array(self.forest.tails),
            edge_scores=as_array(self.edge_scores),
            estimated_edge_scores=as_array(self.estimated_edge_scores),
            words=as_array(self.words.values.long()),
            word_offsets=as_array(self.words.offsets),
            order=self.reader.order,
            future_cost=as_array(self.future_cost),
            is_root=as_array(self.is_root),
            node_to_group=as_array(self.node_to_group),
            group_count=self.group_count,
            ngrams=self.reader.automaton.arrays(),
            memo=new_memo(len(self.edge_scores)),
            start_state=self.reader.start_state,
            weight=np.float32(self.reader.weight.item()),
            size=self.beam.size,
            candidates=self.beam.candidates,
            margin=np.float32(self.beam.margin),
        )

    def _levels(self) -> list[_Level]:
        forest = self.forest
        slices = forest.edge_levels
        node_to_level = forest.node_to_level
        lengths = self.words.lengths.float()
        most_words = segment_max(lengths, node_to_level[forest.head], len(slices)).clamp(min=0)
        has_roots = marked(node_to_level[forest.roots], len(slices))
        facts = torch.stack([most_words.long(), has_roots.long()], dim=1).tolist()
        on_lifeline = forest.levels(forest.head[self.lifeline_edges])
        return [
            _Level(nodes, edges, self.lifeline_edges[safe], words, bool(roots))
            for (nodes, edges), (_, safe), (words, roots) in zip(
                slices, on_lifeline, facts, strict=True
            )
        ]

    def _fill_level(self, level: _Level) -> _ItemEdges:
        """Adds the items of one level to the chart. Returns the edges of all its candidates."""
        edge, left_item, right_item = self._best_candidates(level.edges)  # [candidate]
        rescued = len(level.lifeline_edges)
        if rescued:  # each is a further candidate, at the end
            safe_items = self.chart.start[self.forest.tails[level.lifeline_edges]]
            edge = torch.cat([edge, level.lifeline_edges])
            left_item = torch.cat([left_item, safe_items[:, 0]])
            right_item = torch.cat([right_item, safe_items[:, 1]])
        head = take(self.forest.head, edge)
        left = self.chart.items.select(left_item)
        right = self.chart.items.select(right_item)

        edge_score, state = self._score_edges(left, right, edge, level.most_words)
        prefix = self._join_prefixes(left.prefix, right.prefix, edge)  # [candidate, order - 1]
        context = [state, *prefix.unbind(1)]
        if level.has_roots:
            is_root = take(self.is_root, head)
            at_root = where(is_root)
            boundary_score = self._score_boundaries(take(prefix, at_root), take(state, at_root))
            edge_score = edge_score.index_add(0, at_root, boundary_score)
            # Nothing is added to a root, so all its candidates recombine.
            context = [column.masked_fill(is_root, 0) for column in context]
        score = edge_score + left.score + right.score

        candidate_to_best = recombine([head, *context], score)
        kept = self._prune(head, score, candidate_to_best, rescued)  # [new item]
        node, score, prefix, state = (take(column, kept) for column in (head, score, prefix, state))
        prefix_score, _ = self._read_padded(torch.zeros_like(kept), prefix)
        item_numbers = self.chart.filled + positions(kept)
        new_items = _Items(node, score, prefix, prefix_score, state)
        self.chart.add(level.nodes, new_items, node - level.nodes.start)

        # A candidate leads to the item of the best candidate that it recombines with, if any.
        best_to_item = torch.full_like(candidate_to_best, -1).scatter_(0, kept, item_numbers)
        tails = torch.stack([left_item, right_item], dim=1)  # [candidate, 2]
        return _ItemEdges(take(best_to_item, candidate_to_best), tails, edge, edge_score)

    def _best_candidates(self, edges: slice) -> tuple[Tensor, Tensor, Tensor]:
        """Returns the edge, left item and right item of the candidates of best estimated score."""
        chart = self.chart
        tails = self.forest.tails[edges]  # [edge, 2]
        left_start, right_start = chart.start[tails].unbind(1)
        left_count, right_count = chart.count[tails].unbind(1)
        # A row is an edge with an item of its left tail. It needs a right tail that has items.
        row_to_level_edge, left_item = expand_ranges(left_start, left_count * (right_count > 0))
        edge = row_to_level_edge + edges.start  # [row]
        head = take(self.forest.head, edge)
        estimated_score = take(chart.items.score, left_item) + take(
            self.estimated_edge_scores, edge
        )
        row, right_item = top_sums(
            estimated_score + take(self.future_cost, head),
            take(right_start, row_to_level_edge),
            take(right_count, row_to_level_edge),
            chart.items.score,
            take(self.node_to_group, head),
            self.group_count,
            self.beam.candidates,
            self.beam.margin,
        )
        return take(edge, row), take(left_item, row), right_item

    def _score_edges(
        self, left: _Items, right: _Items, edge: Tensor, most_words: int
    ) -> tuple[Tensor, Tensor]:
        """Returns what each candidate adds to the scores of its two items, and its last state."""
        prefix_in_context, state = self._read_padded(left.state, right.prefix)
        # After a full prefix, the right item's state does not depend on what stands before it.
        has_full_prefix = right.prefix[:, -1] >= 0
        state = torch.where(has_full_prefix, right.state, state)
        words = self.words.ranges(edge)._replace(longest=most_words)
        words_score, state = self.reader.read(state, words)
        prefix_correction = prefix_in_context - right.prefix_score
        return take(self.edge_scores, edge) + prefix_correction + words_score, state

    def _join_prefixes(self, left_prefix: Tensor, right_prefix: Tensor, edge: Tensor) -> Tensor:
        """Returns the first words of the left item, the right item and the edge, read in a row.

        The prefixes [7, -1, -1] and [8, -1, -1] before the words (9, 4) give [7, 8, 9].
        """
        columns = positions(left_prefix.T)  # [width]
        edge_prefix = take(self.edge_prefixes, edge)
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

    def _prune(
        self, head: Tensor, score: Tensor, candidate_to_best: Tensor, rescued: int
    ) -> Tensor:
        """Returns the candidates that become items, by head and then best first.

        The last `rescued` candidates survive, if need be as the best that they recombine with.
        """
        is_best = candidate_to_best == positions(candidate_to_best)
        estimated_score = torch.where(is_best, score + take(self.future_cost, head), -math.inf)
        group = take(self.node_to_group, head)
        beam = self.beam
        is_kept = is_in_top_k(estimated_score, group, self.group_count, beam.size, beam.margin)
        if rescued:
            is_kept.index_fill_(0, candidate_to_best[-rescued:], True)
        kept = where(is_kept)
        return kept.index_select(0, by_segment_and_score(take(score, kept), take(head, kept)))

    def _read_padded(self, state: Tensor, words: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the n-gram score and the last state of each row of words, padded with -1."""
        return self.reader.read(state, Ranges.of_padded(words))


def _estimate_edge_scores(words: Ragged, scores: Tensor, reader: NGramScorer) -> Tensor:
    """Returns the score of each edge with an estimate of the n-gram score of its words."""
    empty_history = torch.zeros_like(words.lengths)
    score_without_context, _ = reader.read(empty_history, words.ranges())
    return scores + CONTEXT_FREE_DISCOUNT * score_without_context

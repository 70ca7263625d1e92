"""Eisner's algorithm over lattices: the best path together with a projective tree on its edges.

This is pass 3 in section 5 of Gimpel and Smith (2011), filled as a chart and not from an agenda.
As there, an *edge* is a phrase in the lattice and an *arc* is a dependency between two edges.

A complete span is an edge, its head, and the node where its descendants on one side end. The parser
is exact on the arcs that it is given, and its charts take memory in proportion to edges times
nodes.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.ops.records import Records, take
from torchsmt.ops.segments import segment_argmax, segment_max, segment_top_k
from torchsmt.search.forest import NO_DERIVATION, Forest

_CHUNK = 1_500_000  # arcs that the torch form expands at once


@dataclass(frozen=True)
class Lattices:
    """Nodes count from 0 in each lattice, by level. Edges are sorted by lattice and start node.

    A lattice with the edges 0-1, 0-2 and 1-2, and then one with the single edge 0-1, could be:

        start        = [0, 0, 1, 0]
        end          = [1, 2, 2, 1]
        edge_offsets = [0, 3, 4]
        levels       = [[0, 1, 2], [0, 1]]
    """

    start: Tensor  # [edge]
    end: Tensor  # [edge]
    edge_offsets: Tensor  # [lattice + 1]
    levels: Ragged  # [lattice][node]; the last node is the goal

    @staticmethod
    def of(forest: Forest) -> tuple["Lattices", Tensor]:
        """Returns the lattices of a forest, and the forest's edge for each of their edges.

        The forest must be trimmed and have one tail an edge. Each lattice gains a node 0 on
        level 0, which stands for the absent tail.
        """
        count = len(forest.roots)
        lattices = positions(forest.roots)
        # The added nodes are listed before the forest's, so the stable sort keeps them first.
        node_to_lattice = torch.cat([lattices, forest.node_to_sentence])
        node_to_lattice, by_lattice = node_to_lattice.sort(stable=True)
        node_level = torch.cat([lattices * 0, forest.node_level])[by_lattice]
        levels = Ragged.from_rows(node_level, node_to_lattice, count)
        old_to_new = torch.empty_like(by_lattice).index_copy(0, by_lattice, levels.value_to_column)
        old_to_new = old_to_new[count:]  # [forest node], its number in its lattice

        has_tail = forest.tails[:, 0] >= 0
        start = torch.where(has_tail, old_to_new[forest.tails[:, 0]], 0)  # [forest edge]
        start_in_batch = levels.offsets[forest.edge_to_sentence] + start
        edge_order = start_in_batch.argsort(stable=True)
        edges = Ragged.from_rows(edge_order, forest.edge_to_sentence[edge_order], count)
        end = old_to_new[forest.head[edge_order]]
        return Lattices(start[edge_order], end, edges.offsets, levels), edge_order

    def chains(self, paths: Ragged) -> "Lattices":
        """Returns each path, given by its edges, as a lattice of its own with the same levels."""
        start = paths.value_to_column  # edge i of a path goes from node i to node i + 1
        node_counts = paths.lengths + 1
        levels = Ragged.from_lengths(start.new_zeros(len(start) + len(paths)), node_counts)
        end_in_batch = levels.offsets[paths.value_to_row] + start + 1
        levels.values[end_in_batch] = self.level(paths.values, self.end[paths.values])
        return Lattices(start, start + 1, paths.offsets, levels)

    @cached_property
    def edge_to_lattice(self) -> Tensor:
        """Returns the lattice of each edge."""
        return Ragged(self.start, self.edge_offsets).value_to_row

    @cached_property
    def width(self) -> int:
        """Returns the number of nodes in the largest lattice."""
        return int(self.levels.lengths.max())

    def level(self, edge: Tensor, node: Tensor) -> Tensor:
        """Returns the level of `node[i]` in the lattice of `edge[i]`."""
        node_in_batch = self.levels.offsets[self.edge_to_lattice[edge]] + node
        return self.levels.values[node_in_batch]

    def best_paths(self, scores: Tensor) -> Tensor:
        """Returns the best score between all pairs of nodes, as [lattice, to, from].

        The score is -inf where there is no path.
        """
        all_edges = positions(self.start)
        width = self.width
        best = scores.new_full((len(self.levels), width, width), -math.inf)
        best.diagonal(0, 1, 2).zero_()
        best_to_node = best.view(-1, width)  # [lattice * width + to, from]
        lattice_row = self.edge_to_lattice * width  # [edge], the row of its lattice's node 0
        end_level, by_end_level = self.level(all_edges, self.end).sort(stable=True)
        _, edges_per_level = end_level.unique_consecutive(return_counts=True)
        for edges in by_end_level.split(edges_per_level.tolist()):
            start_row = (lattice_row + self.start)[edges]
            end_row = (lattice_row + self.end)[edges, None]
            via_edge = best_to_node[start_row] + scores[edges, None]  # [edge, from]
            best_to_node.scatter_reduce_(0, end_row.expand_as(via_edge), via_edge, "amax")
        return best

    def pairs(self, reach: int) -> tuple[Tensor, Tensor]:
        """Returns the sorted (earlier, later) edges of one lattice at most `reach` levels apart.

        The levels are counted from the end of the earlier edge to the start of the later one.
        """
        all_edges = positions(self.start)
        stride = int(self.levels.values.max()) + reach + 1
        start_key = _level_key(self.edge_to_lattice, self.level(all_edges, self.start), stride)
        end_key = _level_key(self.edge_to_lattice, self.level(all_edges, self.end), stride)
        later_start = torch.searchsorted(start_key, end_key)  # [edge]
        later_count = torch.searchsorted(start_key, end_key + reach, right=True) - later_start
        return expand_ranges(later_start, later_count)


def _level_key(lattice: Tensor, level: Tensor, stride: int) -> Tensor:
    """Returns one number that sorts by lattice and then by level, to search a whole batch at once.

    With a stride of 10, level 3 of lattice 2 is 23. The stride must be so large that no search
    runs on into the levels of another lattice.
    """
    return lattice * stride + level


@dataclass(frozen=True)
class DependencyArcs(Records):
    """Sorted pairs of edges. A score includes that of the dependent edge; -inf forbids the arc."""

    earlier: Tensor  # [arc]
    later: Tensor  # [arc]
    rightward: Tensor  # [arc], the score if the earlier edge is the head
    leftward: Tensor  # [arc], the score if the later edge is the head


@dataclass(frozen=True)
class Parses:
    """The best path of each lattice, with its tree."""

    edges: Ragged  # [lattice][edge], along the path
    heads: Tensor  # like `edges.values`: the head's place on the path, or -1
    score: Tensor  # [lattice]


class _Charts(NamedTuple):
    """The best score of each complete span, without that of its head edge."""

    right: Tensor  # [edge, node], for descendants from the edge's end on to the node
    left: Tensor  # [edge, node], for descendants from the node on to the edge's start


def parse(lattices: Lattices, arcs: DependencyArcs, root_scores: Tensor) -> Parses:
    """Returns the best path and tree of each lattice. `root_scores` scores each edge as the root.

    Every lattice must have a path with a tree, as it does if neighbouring edges have an arc.
    """
    all_edges = positions(root_scores)
    right, left = root_scores.new_full((2, len(all_edges), lattices.width), -math.inf)
    no_descendants = root_scores.new_zeros(())
    right[all_edges, lattices.end] = no_descendants
    left[all_edges, lattices.start] = no_descendants
    charts = _Charts(right, left)
    under_arc = _fill_charts(lattices, arcs, charts)

    goal = (lattices.levels.lengths - 1)[lattices.edge_to_lattice]  # [edge]
    tree_score = left[:, 0] + root_scores + right[all_edges, goal]  # [edge], as the root
    roots = segment_top_k(tree_score, lattices.edge_to_lattice, len(lattices.levels), 1)
    if len(roots) < len(lattices.levels):
        raise ValueError(NO_DERIVATION)
    edge, head_edge = _backtrace(lattices, arcs, charts, under_arc, roots, goal[roots])

    edge, path_order = edge.sort()
    paths = Ragged.from_rows(edge, lattices.edge_to_lattice[edge], len(roots))
    has_head = head_edge[path_order] >= 0
    head_place = paths.value_to_column[torch.searchsorted(edge, head_edge[path_order])]
    heads = torch.where(has_head, head_place, -1)
    return Parses(paths, heads, tree_score[roots])


def _fill_charts(lattices: Lattices, arcs: DependencyArcs, charts: _Charts) -> Tensor:
    """Fills both charts. Returns for each arc the best score of what lies between its edges."""
    if not use_kernel(charts.right):
        return _fill_by_width(lattices, arcs, charts)
    arc_offsets = Ragged.from_rows(arcs.earlier, arcs.earlier, len(charts.right)).offsets
    under_arc: Tensor = call(
        _fill_by_node,
        lattices.start,
        lattices.end,
        lattices.edge_offsets,
        lattices.levels.lengths,
        arc_offsets,
        arcs.later,
        arcs.rightward,
        arcs.leftward,
        charts.right,
        charts.left,
    )
    return under_arc


def _splits(
    lattices: Lattices, arcs: DependencyArcs, charts: _Charts
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the arc, the node and the score of each way to split what lies under an arc.

    The earlier edge's right span ends at that node, and the later edge's left span begins there.
    """
    first_node = lattices.end[arcs.earlier]
    node_count = lattices.start[arcs.later] - first_node + 1
    arc, node = expand_ranges(first_node, node_count)  # [split]
    right = take(charts.right.view(-1), take(arcs.earlier * lattices.width, arc) + node)
    left = take(charts.left.view(-1), take(arcs.later * lattices.width, arc) + node)
    return arc, node, right + left


class _Side(NamedTuple):
    """The arcs in one direction, and the chart of the spans that they build."""

    chart: Tensor  # [edge * node]
    head_row: Tensor  # [arc]: where the head's row of the chart starts
    dependent_row: Tensor  # [arc]
    score: Tensor  # [arc]
    head_level: Tensor  # [arc], the `_level_key` of the head's node on the side of the dependent
    direction: int  # 1 to the right, -1 to the left


def _fill_by_width(lattices: Lattices, arcs: DependencyArcs, charts: _Charts) -> Tensor:
    """Does `_fill_charts` in torch, from narrow spans to wide. Widths are counted in levels."""
    levels = lattices.levels
    max_level = int(levels.values.max())
    # Each lattice's levels have `max_level` empty ones on either side, for spans that run over.
    stride = 3 * max_level + 1
    node_keys = _level_key(levels.value_to_row, levels.values + max_level, stride)  # ascending
    level_to_nodes = Ragged.from_rows(node_keys, node_keys, stride * len(levels))
    nodes_on_level = level_to_nodes.lengths
    first_on_level = level_to_nodes.offsets[:-1].view(-1, stride) - levels.offsets[:-1, None]
    first_node = levels.offsets[lattices.edge_to_lattice]
    start_key = take(node_keys, first_node + lattices.start)  # [edge]
    end_key = take(node_keys, first_node + lattices.end)

    # Sorted by the width between their edges, the arcs of each step are a slice.
    gap_width, order = (take(start_key, arcs.later) - take(end_key, arcs.earlier)).int().sort()
    arcs = arcs.select(order)
    width_offsets = Ragged.from_rows(gap_width, gap_width.long(), max_level + 1).offsets.tolist()
    under_arc = torch.full_like(arcs.rightward, -math.inf)
    earlier_row = arcs.earlier * lattices.width
    later_row = arcs.later * lattices.width
    right, left = (chart.view(-1) for chart in charts)
    sides = (
        _Side(right, earlier_row, later_row, arcs.rightward, take(end_key, arcs.earlier), 1),
        _Side(left, later_row, earlier_row, arcs.leftward, take(start_key, arcs.later), -1),
    )

    def extend_spans(side: _Side, scored: slice, width: int) -> None:
        """Scores the spans of this width whose outermost arc is one of those `scored`."""
        far_level = side.head_level[scored] + side.direction * width
        arc, node = expand_ranges(
            take(first_on_level.flatten(), far_level), take(nodes_on_level, far_level)
        )  # [span]
        far_side = take(side.chart, take(side.dependent_row[scored], arc) + node)
        score = take(under_arc[scored] + side.score[scored], arc) + far_side
        side.chart.scatter_reduce_(0, take(side.head_row[scored], arc) + node, score, "amax")

    for width in range(max_level + 1):
        for side in sides:
            for narrower in _chunks(0, width_offsets[width]):
                extend_spans(side, narrower, width)
        for new in _chunks(width_offsets[width], width_offsets[width + 1]):
            new_arcs = DependencyArcs(*(column[new] for column in vars(arcs).values()))
            under_arc[new] = _best_split_scores(lattices, new_arcs, charts)
    return torch.empty_like(under_arc).scatter_(0, order, under_arc)


def _chunks(start: int, stop: int) -> list[slice]:
    return [slice(first, min(first + _CHUNK, stop)) for first in range(start, stop, _CHUNK)]


def _best_split_scores(lattices: Lattices, arcs: DependencyArcs, charts: _Charts) -> Tensor:
    """Returns for each arc the score of its best split."""
    split_to_arc, _, split_score = _splits(lattices, arcs, charts)
    return segment_max(split_score, split_to_arc, len(arcs))


@kernel
def _fill_by_node(
    start: Array,
    end: Array,
    edge_offsets: Array,
    node_counts: Array,
    arc_offsets: Array,
    later: Array,
    rightward: Array,
    leftward: Array,
    right: Array,
    left: Array,
) -> Array:
    """Does `_fill_charts` in an order that runs along memory: node by node from the goal back.

    The arcs whose earlier edge is e are `arc_offsets[e]` to `arc_offsets[e + 1]`.
    """
    under_arc = np.full(len(later), -np.inf, right.dtype)
    for lattice, node_count in enumerate(node_counts):
        edges = range(edge_offsets[lattice], edge_offsets[lattice + 1])
        column = np.empty(len(edges), right.dtype)  # of `left`, for the current node
        for node in range(node_count - 1, -1, -1):
            column[:] = left[edges.start : edges.stop, node]
            for edge in edges:  # the left spans that reach back to this node
                left_score = column[edge - edges.start]
                left[edge, node] = left_score
                arcs_end = arc_offsets[edge + 1] if left_score > -np.inf else 0
                for arc in range(arc_offsets[edge], arcs_end):
                    head = np.uint64(later[arc] - edges.start)
                    column[head] = max(column[head], under_arc[arc] + leftward[arc] + left_score)
            for edge in edges:  # the arcs and right spans of the edges that end here
                spans = right[edge]  # [node]
                arcs_end = arc_offsets[edge + 1] if end[edge] == node else 0
                for arc in range(arc_offsets[edge], arcs_end):
                    later_edge = later[arc]
                    best = under_arc[arc]
                    later_left = left[later_edge]
                    later_right = right[later_edge]
                    for split in range(np.uint64(node), np.uint64(start[later_edge] + 1)):
                        score = spans[split] + later_left[split]
                        best = score if score > best else best
                    under_arc[arc] = best
                    with_arc = best + rightward[arc]
                    for far_end in range(np.uint64(end[later_edge]), np.uint64(node_count)):
                        score = with_arc + later_right[far_end]
                        spans[far_end] = score if score > spans[far_end] else spans[far_end]
    return under_arc


def _arcs_by_head(arcs: DependencyArcs, edge_count: int) -> Ragged:
    """Returns the arcs that go right from each edge, and in further rows those that go left."""
    rightward = Ragged.from_rows(positions(arcs.earlier), arcs.earlier, edge_count)
    later, by_later = arcs.later.sort(stable=True)
    leftward = Ragged.from_rows(by_later, later, edge_count)
    return Ragged.cat([rightward, leftward])


def _backtrace(
    lattices: Lattices,
    arcs: DependencyArcs,
    charts: _Charts,
    under_arc: Tensor,
    roots: Tensor,
    goals: Tensor,
) -> tuple[Tensor, Tensor]:
    """Returns the edges of the best trees, and the head edge of each or -1.

    Each step finds the outermost arc of every span, which leaves three smaller spans. A span is a
    node and a row of the two charts stacked, which names a side and a head: with 10 edges, row 3
    is the right side of edge 3 and row 13 is its left side.
    """
    edge_count = len(lattices.start)
    row_to_arcs = _arcs_by_head(arcs, edge_count)
    stacked_charts = torch.cat([charts.right, charts.left])  # [row, node]
    empty_span_node = torch.cat([lattices.end, lattices.start])  # [row]
    span_row = torch.cat([roots, roots + edge_count])
    span_node = torch.cat([goals, goals * 0])
    edges = [roots]
    heads = [roots * 0 - 1]
    while True:
        nonempty = where(empty_span_node[span_row] != span_node)
        if len(nonempty) == 0:
            return torch.cat(edges), torch.cat(heads)
        span_row = span_row[nonempty]
        span_node = span_node[nonempty]
        span_count = len(span_row)

        # Every arc from a span's head on that side is a candidate for its outermost arc.
        candidates = row_to_arcs.select(span_row)
        span = candidates.value_to_row  # [candidate]
        arc = candidates.values
        is_leftward = span_row[span] >= edge_count
        dependent_row = torch.where(is_leftward, arcs.earlier[arc] + edge_count, arcs.later[arc])
        arc_score = torch.where(is_leftward, arcs.leftward[arc], arcs.rightward[arc])
        score = under_arc[arc] + arc_score + stacked_charts[dependent_row, span_node[span]]
        best = segment_argmax(score, span, span_count)  # [span]
        best_arcs = arcs.select(arc[best])
        edges.append(dependent_row[best] % edge_count)
        heads.append(span_row % edge_count)

        # What remains is the dependent's far side, and the two spans under the arc.
        split_to_span, split_node, split_score = _splits(lattices, best_arcs, charts)
        split_node = split_node[segment_argmax(split_score, split_to_span, span_count)]
        span_row = torch.cat([dependent_row[best], best_arcs.earlier, best_arcs.later + edge_count])
        span_node = torch.cat([span_node, split_node, split_node])

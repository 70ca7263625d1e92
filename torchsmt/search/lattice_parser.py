"""Eisner's algorithm over lattices: the best path together with a projective tree on its edges.

A complete span is an edge, its head, and the node where its descendants on one side end. It is
exact on the arcs that it is given, and its charts take memory in proportion to edges times nodes.
"""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_max, segment_top_k
from torchsmt.search.forest import Forest

_CHUNK = 50_000  # arcs that the torch form expands at once


@dataclass(frozen=True)
class Lattices:
    """Nodes count from 0 in each lattice, by level. Edges are sorted by lattice and start node."""

    start: Tensor  # [edge]
    end: Tensor
    edge_offsets: Tensor  # [lattice + 1]
    levels: Ragged  # [lattice][node]; the last node is the goal

    @staticmethod
    def of(forest: Forest) -> tuple["Lattices", Tensor]:
        """From a trimmed forest with one tail an edge. Also returns the forest's edge for each of
        ours."""
        count = len(forest.roots)
        first = positions(forest.roots)
        sentence, order = torch.cat([first, forest.node_to_sentence]).sort(stable=True)
        levels = Ragged.from_rows(torch.cat([first * 0, forest.node_level])[order], sentence, count)
        local = torch.empty_like(order).index_copy(0, order, levels.value_to_column)[count:]
        start = torch.where(forest.tails[:, 0] >= 0, local[forest.tails[:, 0]], 0)
        edges = (levels.offsets[forest.edge_to_sentence] + start).argsort(stable=True)
        offsets = Ragged.from_rows(edges, forest.edge_to_sentence[edges], count).offsets
        return Lattices(start[edges], local[forest.head[edges]], offsets, levels), edges

    def chains(self, paths: Ragged) -> "Lattices":
        """Each path, given by its edges, as a lattice of its own."""
        place = paths.value_to_column
        lengths = paths.lengths + 1
        levels = Ragged.from_lengths(place.new_zeros(len(place) + len(paths)), lengths)
        levels.values[levels.offsets[paths.value_to_row] + place + 1] = self.level(
            paths.values, self.end[paths.values]
        )
        return Lattices(place, place + 1, paths.offsets, levels)

    @cached_property
    def edge_to_lattice(self) -> Tensor:
        return Ragged(self.start, self.edge_offsets).value_to_row

    @cached_property
    def width(self) -> int:
        return int(self.levels.lengths.max())

    def level(self, edge: Tensor, node: Tensor) -> Tensor:
        """Of a node in the lattice of each edge."""
        return self.levels.values[self.levels.offsets[self.edge_to_lattice[edge]] + node]

    def best_paths(self, scores: Tensor) -> Tensor:
        """[lattice, to, from]: the best score between all pairs of nodes; -inf if there is no
        path."""
        every = positions(self.start)
        width = self.width
        best = scores.new_full((len(self.levels), width, width), -math.inf)
        best.diagonal(0, 1, 2).zero_()
        rows = best.view(-1, width)
        base = self.edge_to_lattice * width
        level, order = self.level(every, self.end).sort(stable=True)
        for edges in order.split(level.unique_consecutive(return_counts=True)[1].tolist()):
            onward = rows[(base + self.start)[edges]] + scores[edges, None]
            rows.scatter_reduce_(
                0, (base + self.end)[edges, None].expand_as(onward), onward, "amax"
            )
        return best

    def pairs(self, reach: int) -> tuple[Tensor, Tensor]:
        """Sorted (earlier, later) edges of one lattice with at most `reach` levels between them."""
        every = positions(self.start)
        top = int(self.levels.values.max()) + reach + 1
        opens = self.edge_to_lattice * top + self.level(every, self.start)
        closes = self.edge_to_lattice * top + self.level(every, self.end)
        first = torch.searchsorted(opens, closes)
        return expand_ranges(first, torch.searchsorted(opens, closes + reach, right=True) - first)


@dataclass(frozen=True)
class DependencyArcs(Records):
    """Sorted pairs of edges. A score includes that of the dependent edge; -inf forbids the arc."""

    earlier: Tensor
    later: Tensor
    rightward: Tensor  # if the earlier edge is the head
    leftward: Tensor


@dataclass(frozen=True)
class Parses:
    edges: Ragged  # [lattice], along the path
    heads: Tensor  # like `edges.values`: the head's place on the path, or -1
    score: Tensor


def parse(lattices: Lattices, arcs: DependencyArcs, root_scores: Tensor) -> Parses:
    """Every lattice must have a path with a tree, as it does if neighbouring edges have an arc."""
    every = positions(root_scores)
    right, left = root_scores.new_full((2, len(every), lattices.width), -math.inf)
    right[every, lattices.end] = left[every, lattices.start] = root_scores.new_zeros(())
    if use_kernel(root_scores):
        shape = lattices.start, lattices.end, lattices.edge_offsets, lattices.levels.lengths
        first_arc = Ragged.from_rows(arcs.earlier, arcs.earlier, len(every)).offsets
        inner: Tensor = call(
            _fill, *shape, first_arc, arcs.later, arcs.rightward, arcs.leftward, right, left
        )
    else:
        inner = _fill_by_width(lattices, arcs, right, left)
    goal = (lattices.levels.lengths - 1)[lattices.edge_to_lattice]
    total = left[:, 0] + root_scores + right[every, goal]
    roots = segment_top_k(total, lattices.edge_to_lattice, len(lattices.levels), 1)
    edge, head = _trace(lattices, arcs, right, left, inner, roots, goal[roots])
    edge, order = edge.sort()
    path = Ragged.from_rows(edge, lattices.edge_to_lattice[edge], len(roots))
    heads = torch.where(
        head[order] >= 0, path.value_to_column[torch.searchsorted(edge, head[order])], -1
    )
    return Parses(path, heads, total[roots])


def _between(
    lattices: Lattices, arcs: DependencyArcs, right: Tensor, left: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Each way to share the stretch between an arc's edges among them: (arc, node, score)."""
    first = lattices.end[arcs.earlier]
    arc, node = expand_ranges(first, lattices.start[arcs.later] - first + 1)
    return arc, node, right[arcs.earlier[arc], node] + left[arcs.later[arc], node]


def _fill_by_width(lattices: Lattices, arcs: DependencyArcs, right: Tensor, left: Tensor) -> Tensor:
    """Fills both charts, and returns the best score between the edges of each arc."""
    top = 2 * int(lattices.levels.values.max()) + 2
    levels = lattices.levels
    ordered = levels.value_to_row * top + levels.values
    lattice = lattices.edge_to_lattice[arcs.earlier]
    closes = lattices.level(arcs.earlier, lattices.end[arcs.earlier])
    opens = lattices.level(arcs.later, lattices.start[arcs.later])
    inner = torch.full_like(arcs.rightward, -math.inf)
    sides = (
        (right, arcs.earlier, arcs.later, arcs.rightward, closes, 1),
        (left, arcs.later, arcs.earlier, arcs.leftward, opens, -1),
    )
    for width in range(top // 2):
        for chart, head, dependent, score, near, sign in sides:
            for done in where(opens - closes < width).split(_CHUNK):
                wanted = (lattice * top + near + sign * width)[done]
                first = torch.searchsorted(ordered, wanted)
                row, node = expand_ranges(
                    first, torch.searchsorted(ordered, wanted, right=True) - first
                )
                arc = done[row]
                node = node - levels.offsets[lattice[done[row]]]
                value = inner[arc] + score[arc] + chart[dependent[arc], node]
                chart.view(-1).scatter_reduce_(0, head[arc] * lattices.width + node, value, "amax")
        for due in where(opens - closes == width).split(_CHUNK):
            arc, _, value = _between(lattices, arcs.select(due), right, left)
            inner[due] = segment_max(value, arc, len(due))
    return inner


@kernel
def _fill(
    start: Array,
    end: Array,
    edge_offsets: Array,
    node_counts: Array,
    first_arc: Array,
    later: Array,
    rightward: Array,
    leftward: Array,
    right: Array,
    left: Array,
) -> Array:
    """The same charts, in an order that runs along memory: node by node from the goal back."""
    inner = np.full(len(later), -np.inf, right.dtype)
    for lattice, nodes in enumerate(node_counts):
        edges = range(edge_offsets[lattice], edge_offsets[lattice + 1])
        column = np.empty(len(edges), right.dtype)
        for node in range(nodes - 1, -1, -1):
            column[:] = left[edges.start : edges.stop, node]
            for edge in edges:  # the left spans that reach back to this node
                reached = left[edge, node] = column[edge - edges.start]
                for arc in range(first_arc[edge], first_arc[edge + 1] if reached > -np.inf else 0):
                    head = np.uint64(later[arc] - edges.start)
                    column[head] = max(column[head], inner[arc] + leftward[arc] + reached)
            for edge in edges:  # the arcs and right spans of the edges that end here
                own = right[edge]
                for arc in range(first_arc[edge], first_arc[edge + 1] if end[edge] == node else 0):
                    other = later[arc]
                    best = inner[arc]
                    back = left[other]
                    onward = right[other]
                    for split in range(np.uint64(node), np.uint64(start[other] + 1)):
                        value = own[split] + back[split]
                        best = value if value > best else best
                    inner[arc] = best
                    gain = best + rightward[arc]
                    for far in range(np.uint64(end[other]), np.uint64(nodes)):
                        value = gain + onward[far]
                        own[far] = value if value > own[far] else own[far]
    return inner


def _trace(
    lattices: Lattices,
    arcs: DependencyArcs,
    right: Tensor,
    left: Tensor,
    inner: Tensor,
    roots: Tensor,
    goals: Tensor,
) -> tuple[Tensor, Tensor]:
    """The edges of the best trees and their heads, found by asking which arc ends each span."""
    count = len(lattices.start)
    every = positions(inner)
    later, by_later = arcs.later.sort(stable=True)
    own = Ragged.cat(
        [Ragged.from_rows(every, arcs.earlier, count), Ragged.from_rows(by_later, later, count)]
    )
    charts = torch.cat([right, left])
    near = torch.cat([lattices.end, lattices.start])
    # A span is a row of `charts`, which names a side and a head, and a node.
    span = torch.cat([roots, roots + count])
    node = torch.cat([goals, goals * 0])
    edges = [roots]
    heads = [roots * 0 - 1]
    while len(wide := where(near[span] != node)):
        span = span[wide]
        node = node[wide]
        options = own.select(span)
        row = options.value_to_row
        arc = options.values
        leftward = span[row] >= count
        outer = torch.where(leftward, arcs.earlier[arc] + count, arcs.later[arc])
        score = torch.where(leftward, arcs.leftward[arc], arcs.rightward[arc])
        best = segment_top_k(inner[arc] + score + charts[outer, node[row]], row, len(span), 1)
        chosen = arcs.select(arc[best])
        which, split, value = _between(lattices, chosen, right, left)
        split = split[segment_top_k(value, which, len(span), 1)]
        edges.append(outer[best] % count)
        heads.append(span % count)
        span = torch.cat([outer[best], chosen.earlier, chosen.later + count])
        node = torch.cat([node, split, split])
    return torch.cat(edges), torch.cat(heads)

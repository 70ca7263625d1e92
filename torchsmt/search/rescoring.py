"""Brings a scorer with any state into any forest, from left to right and under a beam.

The forest is unfolded into a lattice. Each node of that splits into *items*, one for each state in
which the scorer gets there. The best score from a node to the end is its future cost.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import expand_ranges, positions, where
from torchsmt.ops.segments import segment_argmax, segment_max, segment_top_k
from torchsmt.search.forest import NO_DERIVATION, Forest
from torchsmt.search.unfolding import unfold
from torchsmt.settings import bounded

States = Sequence[Tensor]  # each with a row for every hypothesis


@dataclass(frozen=True)
class PassSettings:
    """Limits for each sentence on each level of the lattice."""

    beam: int = bounded(8, 1)  # items that are kept
    candidates: int = bounded(20, 1)  # pairs of an item and an edge that are scored


class Reader(Protocol):
    """The scorer. Edges are rows of the forest, and scores are weighted."""

    def start(self, sentence: Tensor) -> States: ...

    def estimate(self) -> Tensor:
        """Returns a guess at the score of every edge, which only guides pruning."""

    def read(self, states: States, edge: Tensor) -> tuple[Tensor, States]:
        """Returns the score of each edge's own words, and the states after them."""

    def finish(self, states: States, edge: Tensor) -> Tensor:
        """Returns what ending the sentence after these edges adds."""

    def keys(self, states: States) -> list[Tensor]:
        """Returns integer columns. Hypotheses that agree in all of them recombine."""


class _Items(NamedTuple):
    """The items that later edges may still extend, sorted by node."""

    number: Tensor  # as a node of the result, or -1 for a start
    place: Tensor  # the lattice's node, or for a start, its sentence less the number of sentences
    score: Tensor
    states: States

    def select(self, rows: Tensor) -> "_Items":
        return _Items(
            self.number[rows], self.place[rows], self.score[rows], _take(self.states, rows)
        )

    def then(self, later: "_Items") -> "_Items":
        states = [torch.cat(pair) for pair in zip(self.states, later.states, strict=True)]
        number, place, score = map(torch.cat, zip(self[:3], later[:3], strict=True))
        return _Items(number, place, score, states)


def rescore_forest(forest: Forest, scores: Tensor, reader: Reader, limits: PassSettings) -> Forest:
    """Returns a lattice whose edges have one feature: their score, with the reader's added.

    Each is labelled with its row in the forest. With limits that never bind, there is a path for
    each derivation. Gradients reach `scores` and the reader.
    """
    estimated = (scores + reader.estimate()).detach()
    search = _Search(unfold(forest, estimated, 2 * limits.candidates), estimated, reader, limits)
    for nodes, edges in search.lattice.edge_levels:
        if edges.start < edges.stop:
            search.fill(nodes, edges, scores)
    return search.result()


class _Search:
    def __init__(
        self, lattice: Forest, estimated: Tensor, reader: Reader, limits: PassSettings
    ) -> None:
        self.lattice = lattice
        self.reader = reader
        self.limits = limits
        self.estimated = estimated[lattice.label]  # [edge]
        self.future = lattice.outside(self.estimated, lattice.inside(self.estimated))  # [node]
        self.sentence_count = count = len(lattice.roots)
        tail = lattice.tails[:, 0]
        self.edge_to_place = torch.where(tail < 0, lattice.edge_to_sentence - count, tail)
        # [count + place]: the last node that an edge leads to from there.
        last_head = lattice.head.new_full((count + len(self.future),), -1)
        self.last_head = last_head.scatter_reduce(
            0, self.edge_to_place + count, lattice.head, "amax"
        )
        sentence = positions(lattice.roots)
        no_score = estimated.new_zeros(count)
        self.items = _Items(
            torch.full_like(sentence, -1), sentence - count, no_score, reader.start(sentence)
        )
        self.item_nodes: list[Tensor] = []
        self.item_count = 0
        self.item_edges: list[tuple[Tensor, Tensor, Tensor, Tensor]] = []  # head, tail, edge, score

    def fill(self, nodes: slice, edges: slice, scores: Tensor) -> None:
        """Makes the items of one level."""
        lattice = self.lattice
        edge, item = self._candidates(edges)
        if not len(edge):
            return
        head = lattice.head[edge]
        sentence = lattice.node_to_sentence[head]
        original = lattice.label[edge]
        gain, states = self.reader.read(_take(self.items.states, item), original)
        gain = gain + scores[original]
        is_last = head == lattice.roots[sentence]
        if len(last := where(is_last)):
            gain = gain.index_add(0, last, self.reader.finish(_take(states, last), original[last]))

        # At a root the states no longer matter, so all that reach it make one item.
        keys = [key.masked_fill(is_last, 0) for key in self.reader.keys(states)]
        group_to_first, to_group = distinct_rows([head, *keys])
        score = self.items.score[item] + gain.detach()
        winner = segment_argmax(score, to_group, len(group_to_first)).clamp(max=len(score) - 1)
        best_score = segment_max(score, to_group, len(group_to_first))
        estimated_score = best_score + self.future[head[group_to_first]]
        kept = segment_top_k(
            estimated_score, sentence[group_to_first], self.sentence_count, self.limits.beam
        )
        kept = kept[head[group_to_first[kept]].argsort(stable=True)]

        number = self.item_count + positions(kept)
        new_head = torch.full_like(group_to_first, -1).index_copy(0, kept, number)[to_group]
        used = where(new_head >= 0)
        self.item_edges.append(
            (new_head[used], self.items.number[item[used]], edge[used], gain[used])
        )
        new = _Items(number, head[winner[kept]], best_score[kept], _take(states, winner[kept]))
        self.item_nodes.append(new.place)
        self.item_count += len(kept)
        is_needed = self.last_head[self.items.place + self.sentence_count] >= nodes.stop
        self.items = self.items.select(where(is_needed)).then(new)

    def _candidates(self, edges: slice) -> tuple[Tensor, Tensor]:
        """Returns the best pairs of an edge and an item of its tail, judged by the estimates."""
        place = self.edge_to_place[edges]
        first = torch.searchsorted(self.items.place, place)
        end = torch.searchsorted(self.items.place, place, right=True)
        edge, item = expand_ranges(first, end - first)
        edge = edge + edges.start
        head = self.lattice.head[edge]
        estimated_score = self.items.score[item] + self.estimated[edge] + self.future[head]
        sentence = self.lattice.node_to_sentence[head]
        best = segment_top_k(estimated_score, sentence, self.sentence_count, self.limits.candidates)
        return edge[best], item[best]

    def result(self) -> Forest:
        lattice = self.lattice
        item_to_node = torch.cat(self.item_nodes)  # ascending
        if not bool(torch.isin(lattice.roots, item_to_node).all()):
            raise ValueError(NO_DERIVATION)
        head, tail, edge, score = map(torch.cat, zip(*self.item_edges, strict=True))
        items, _ = Forest.arranged(
            node_level=lattice.node_level[item_to_node],
            node_to_sentence=lattice.node_to_sentence[item_to_node],
            roots=torch.searchsorted(item_to_node, lattice.roots),
            head=head,
            tails=tail[:, None],
            words=lattice.words.select(edge),
            features=score[:, None],
        )
        return replace(items, label=lattice.label[edge[items.label]]).trim()


def _take(states: States, rows: Tensor) -> States:
    return [state.index_select(0, rows) for state in states]

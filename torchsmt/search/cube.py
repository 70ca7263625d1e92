"""Brings an n-gram model into a binary forest, bottom up and under a beam (cube pruning).

Each node splits into items that differ in their first words or in the model's state after their
last. An item's first words are scored without context, and scored again once something stands
before them.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.ops.hashing import best_of_equals
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.ops.records import Chart, Records
from torchsmt.ops.segments import segment_top_k, top_sums
from torchsmt.search.forest import Forest
from torchsmt.text.vocabulary import EOS

OPTIMISM = 0.8  # words are likelier in their context than an estimate without it says


@dataclass(frozen=True)
class Reader:
    """An n-gram model as the search sees it. State 0 is the empty history."""

    read: Callable[[Tensor, Ragged], tuple[Tensor, Tensor]]  # weighted scores, and states
    start_state: int
    order: int


@dataclass(frozen=True)
class Beam:
    """Limits for each group of nodes on each level."""

    size: int
    candidates: int
    margin: float = math.inf


@dataclass(frozen=True)
class _Hypotheses(Records):
    node: Tensor
    score: Tensor
    prefix: Tensor  # [item, order - 1], padded with -1
    prefix_score: Tensor  # what those words contribute to `score`
    state: Tensor


@dataclass(frozen=True)
class _Arcs(Records):
    head: Tensor
    tails: Tensor
    edge: Tensor
    gain: Tensor


def intersect(forest: Forest, scores: Tensor, group: Tensor, reader: Reader, beam: Beam) -> Forest:
    """The forest of items, whose edges have one feature: their score with the n-gram model.

    Nodes of one level with the same `group` compete for the beam. If each node that is a second
    tail has its group to itself, every sentence keeps a derivation.
    """
    search = _Search(forest, scores, group, reader, beam)
    arcs = _Arcs.cat([search.fill(nodes, edges) for nodes, edges in forest.levels(forest.head)])
    node = search.chart.items.node[1 : search.chart.filled]
    return Forest(
        node_level=forest.node_level[node],
        node_to_sentence=forest.node_to_sentence[node],
        roots=search.chart.start[forest.roots] - 1,
        head=arcs.head - 1,
        tails=arcs.tails - 1,
        words=forest.words.select(arcs.edge),
        features=arcs.gain[:, None],
        label=forest.label[arcs.edge],
    ).trim()


class _Search:
    def __init__(
        self, forest: Forest, scores: Tensor, group: Tensor, reader: Reader, beam: Beam
    ) -> None:
        self.forest = forest
        self.scores = scores
        self.group = group
        self.reader = reader
        self.beam = beam
        self.groups = int(group.max()) + 1
        self.guess = scores + OPTIMISM * reader.read(torch.zeros_like(forest.head), forest.words)[0]
        self.outlook = forest.outside(self.guess, forest.inside(self.guess))
        self.is_root = torch.zeros_like(group, dtype=torch.bool).index_fill(0, forest.roots, True)
        self.first_words = forest.words.keep(forest.words.value_to_column < reader.order - 1)
        zero = group.new_zeros(1)
        nothing = group.new_full((1, max(reader.order - 1, 1)), -1)
        self.chart = Chart(
            _Hypotheses(zero, scores.new_zeros(1), nothing, scores.new_zeros(1), zero), len(group)
        )

    def fill(self, nodes: slice, stretch: slice) -> _Arcs:
        """Make the items of one level. Returns the arcs into them."""
        edge, left, right = self._candidates(stretch)
        head = self.forest.head[edge]
        before = self.chart.items.select(left)
        after = self.chart.items.select(right)
        gain, state = self._join(before, after, edge)
        prefix = self._prefix(before.prefix, after.prefix, edge)
        gain = gain.index_add(
            0, ends := where(self.is_root[head]), self._close(prefix[ends], state[ends])
        )
        score = gain + before.score + after.score
        going_on = ~self.is_root[head]

        best = best_of_equals(
            [head, *(key * going_on for key in (state, *prefix.unbind(1)))], score
        )
        merit = torch.where(best == positions(best), score + self.outlook[head], -math.inf)
        kept = segment_top_k(merit, self.group[head], self.groups, self.beam.size, self.beam.margin)
        kept = kept[score[kept].argsort(descending=True, stable=True)]
        kept = kept[head[kept].argsort(stable=True)]
        prefix_score = self._read(torch.zeros_like(kept), prefix[kept])[0]
        item = torch.full_like(best, -1).index_copy(0, kept, self.chart.filled + positions(kept))[
            best
        ]
        items = _Hypotheses(head[kept], score[kept], prefix[kept], prefix_score, state[kept])
        self.chart.add(nodes, items, items.node - nodes.start)
        return _Arcs(item, torch.stack([left, right], dim=1), edge, gain).select(where(item >= 0))

    def _candidates(self, stretch: slice) -> tuple[Tensor, Tensor, Tensor]:
        """The most promising (edge, item of its first tail, item of its second)."""
        chart = self.chart
        tails = self.forest.tails[stretch]
        row, left = expand_ranges(
            chart.start[tails[:, 0]], chart.count[tails[:, 0]] * (chart.count[tails[:, 1]] > 0)
        )
        edge = row + stretch.start
        second = tails[:, 1][row]
        head = self.forest.head[edge]
        base = chart.items.score[left] + self.guess[edge] + self.outlook[head]
        ranges = chart.start[second], chart.count[second], chart.items.score
        limits = self.groups, self.beam.candidates, self.beam.margin
        row, right = top_sums(base, *ranges, self.group[head], *limits)
        return edge[row], left[row], right

    def _read(self, state: Tensor, padded: Tensor) -> tuple[Tensor, Tensor]:
        return self.reader.read(state, Ragged.from_padded(padded))

    def _join(self, before: _Hypotheses, after: _Hypotheses, edge: Tensor) -> tuple[Tensor, Tensor]:
        again, state = self._read(before.state, after.prefix)
        state = torch.where(after.prefix[:, -1] >= 0, after.state, state)
        own, state = self.reader.read(state, self.forest.words.select(edge))
        return self.scores[edge] + (again - after.prefix_score) + own, state

    def _prefix(self, before: Tensor, after: Tensor, edge: Tensor) -> Tensor:
        width = before.shape[1]
        prefix = before
        column = positions(before.T)
        for more in (after, self.first_words.select(edge).padded(-1, width)):
            shifted = column - (prefix >= 0).sum(1, keepdim=True)
            prefix = torch.where(shifted < 0, prefix, more.gather(1, shifted.clamp(min=0)))
        return prefix

    def _close(self, prefix: Tensor, state: Tensor) -> Tensor:
        """What the start and the end of the sentence add."""
        opened, short_state = self._read(torch.full_like(state, self.reader.start_state), prefix)
        state = torch.where(prefix[:, -1] >= 0, state, short_state)
        end = self._read(state, torch.full_like(state, EOS)[:, None])[0]
        return opened - self._read(torch.zeros_like(state), prefix)[0] + end

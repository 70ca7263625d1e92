"""The Forest contract: a batch of acyclic hypergraphs, with inside, outside and pruning."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged, offsets_of, positions, where
from torchsmt.ops.segments import segment_max, segment_sum, segment_top_k
from torchsmt.search.semirings import VITERBI, Semiring


@dataclass(frozen=True)
class Forest:
    """Nodes are sorted by level and edges by their head's level; tails lie on lower levels.

    An edge yields what its tails yield, in order, and then its own words. A lattice is a forest
    whose edges have at most one tail. The methods take edge scores, such as `features @ weights`.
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
        """From nodes and edges in any order. Edges are labelled with their place in that order.

        Also returns each node's new number.
        """
        node_level, nodes = node_level.sort(stable=True)
        number = nodes.new_full((len(nodes) + 1,), -1).index_copy(0, nodes, positions(nodes))
        head, edges = number[head].sort(stable=True)
        parts = head, number[tails[edges]], words.select(edges), features[edges], edges
        return Forest(node_level, node_to_sentence[nodes], number[roots], *parts), number[:-1]

    @staticmethod
    def merge(parts: Sequence[tuple["Forest", Sequence[int]]]) -> "Forest":
        """From forests of one arity, each with the place of its sentences in the whole."""
        columns = []
        first = 0
        for part, places in parts:
            place = part.roots.new_tensor(places)
            tails = torch.where(part.tails < 0, -1, part.tails + first)
            nodes = part.node_level, place[part.node_to_sentence], part.roots + first
            columns.append((place, *nodes, part.head + first, tails, part.features))
            first += len(part.node_level)
        place, level, sentence, roots, head, tails, features = map(
            torch.cat, zip(*columns, strict=True)
        )
        words = Ragged.cat([part.words for part, _ in parts])
        roots = roots[place.argsort()]
        return Forest.arranged(level, sentence, roots, head, tails, words, features)[0]

    @staticmethod
    def of_lists(sentence: Tensor, words: Ragged, features: Tensor) -> "Forest":
        """N-best lists, sorted by sentence: one node a sentence, and one edge a hypothesis."""
        roots = sentence.unique_consecutive()
        tails = torch.full_like(sentence, -1)[:, None]
        edges = sentence, tails, words, features, positions(sentence)
        return Forest(torch.zeros_like(roots), roots, roots, *edges)

    @property
    def edge_to_sentence(self) -> Tensor:
        return self.node_to_sentence[self.head]

    @cached_property
    def _node_bounds(self) -> Tensor:
        return offsets_of(self.node_level.unique_consecutive(return_counts=True)[1])

    def levels(self, nodes: Tensor) -> Iterator[tuple[slice, slice]]:
        """Bottom up: each level's nodes, and its stretch of `nodes`, which is sorted by level."""
        level = torch.searchsorted(self._node_bounds, nodes.contiguous(), right=True) - 1
        stretch = torch.searchsorted(level, positions(self._node_bounds)).tolist()
        bounds = self._node_bounds.tolist()
        for i in range(len(bounds) - 1):
            yield slice(bounds[i], bounds[i + 1]), slice(stretch[i], stretch[i + 1])

    def inside(self, scores: Tensor, semiring: Semiring = VITERBI) -> Tensor:
        """[node]: the sum over the derivations of each node."""
        inside = scores.new_zeros(len(self.node_level) + 1)  # the last entry is the absent tail
        for nodes, edges in self.levels(self.head):
            through = _times_tails(scores[edges], inside, self.tails[edges])
            head = self.head[edges] - nodes.start
            inside[nodes] = semiring.segment_sum(through, head, nodes.stop - nodes.start)
        return inside[:-1]

    def edge_inside(self, scores: Tensor, inside: Tensor) -> Tensor:
        """[edge]: the sum over the derivations that end in each edge."""
        return _times_tails(scores, torch.cat([inside, inside.new_zeros(1)]), self.tails)

    def outside(self, scores: Tensor, inside: Tensor, semiring: Semiring = VITERBI) -> Tensor:
        """[node]: the sum over the ways to complete each node to its root."""
        edge, slot = (self.tails >= 0).nonzero().unbind(1)
        tail = self.tails[edge, slot]
        siblings = self.tails[edge].scatter(1, slot[:, None], -1)
        rest = _times_tails(scores[edge], torch.cat([inside, inside.new_zeros(1)]), siblings)
        # A root is completed for free, by a use whose head is the extra last entry.
        head = torch.cat([self.head[edge], torch.full_like(self.roots, -1)])
        rest = torch.cat([rest, rest.new_zeros(len(self.roots))])
        tail, order = torch.cat([tail, self.roots]).sort(stable=True)
        head = head[order]
        rest = rest[order]
        outside = scores.new_zeros(len(inside) + 1)
        for nodes, uses in reversed(list(self.levels(tail))):
            through = outside[head[uses]] + rest[uses]
            size = nodes.stop - nodes.start
            outside[nodes] = semiring.segment_sum(through, tail[uses] - nodes.start, size)
        return outside[:-1]

    def marginals(self, scores: Tensor, semiring: Semiring = VITERBI) -> Tensor:
        """[edge]: the sum over whole derivations using each edge; by default its max-marginal."""
        inside = self.inside(scores, semiring)
        return self.edge_inside(scores, inside) + self.outside(scores, inside, semiring)[self.head]

    def regrets(self, scores: Tensor) -> tuple[Tensor, Tensor]:
        """What each edge loses to the best edge of its head, and each node to the best derivation.

        Both are exactly 0 along a best derivation, which differences of max-marginals are not.
        """
        inside = self.inside(scores)
        through = self.edge_inside(scores, inside)
        edge_regret = torch.where(through > -math.inf, inside[self.head] - through, math.inf)
        return edge_regret, -self.outside(-edge_regret, torch.zeros_like(inside))

    def prune(self, scores: Tensor, max_edges: int) -> "Forest":
        """Keep the edges of highest max-marginal, at most `max_edges` a sentence.

        Edges that tie go or stay together, so every edge left is on a whole derivation. One best
        derivation always stays, even if it alone is over the budget.
        """
        edge_regret, node_regret = self.regrets(scores.detach())
        slack = edge_regret + node_regret[self.head]
        sentence = self.edge_to_sentence
        count = len(self.roots)
        ranked = segment_top_k(-slack, sentence, count, max_edges + 1)
        crowded = segment_sum(torch.ones_like(ranked), sentence[ranked], count) > max_edges
        first_cut = torch.where(
            crowded, segment_max(slack[ranked], sentence[ranked], count), math.inf
        )
        best_edges = segment_top_k(-edge_regret, self.head, len(self.node_level), 1)
        keep = slack < first_cut[sentence]
        keep[best_edges] = True  # those that nothing kept leads to fall away below
        return self.restrict(where(keep)).trim()

    def trim(self) -> "Forest":
        """Drop the edges that no root leads down to."""
        needed = self.head.new_zeros(len(self.node_level) + 1, dtype=torch.bool)
        needed[self.roots] = True
        for _, edges in reversed(list(self.levels(self.head))):
            needed[torch.where(needed[self.head[edges], None], self.tails[edges], -1)] = True
        return self.restrict(where(needed[self.head]))

    def restrict(self, edges: Tensor) -> "Forest":
        """The forest of `edges`, in ascending order, and of the nodes that they touch."""
        head = self.head[edges]
        tails = self.tails[edges]
        used = head.new_zeros(len(self.node_level) + 1, dtype=torch.bool)
        used[torch.cat([head, tails.flatten(), self.roots])] = True
        nodes = where(used[:-1])
        renumber = used.cumsum(0) - 1
        renumber[-1] = -1
        return Forest(
            node_level=self.node_level[nodes],
            node_to_sentence=self.node_to_sentence[nodes],
            roots=renumber[self.roots],
            head=renumber[head],
            tails=renumber[tails],
            words=self.words.select(edges),
            features=self.features[edges],
            label=self.label[edges],
        )


def _times_tails(scores: Tensor, node_values: Tensor, tails: Tensor) -> Tensor:
    for tail in tails.unbind(1):
        scores = scores + node_values[tail]
    return scores

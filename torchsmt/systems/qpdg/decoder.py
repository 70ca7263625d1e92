"""The second and third passes of section 5: parent ranking, and lattice dependency parsing."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from torchsmt.features.loglinear import LogLinear, weighted_sum
from torchsmt.ops.hashing import distinct_rows, pair_key
from torchsmt.ops.ragged import Ragged, offsets_of, positions, where
from torchsmt.ops.segments import segment_max, segment_sum, segment_top_k
from torchsmt.search.forest import Forest
from torchsmt.search.kbest import k_best
from torchsmt.search.lattice_parser import DependencyArcs, Lattices, Parses, parse
from torchsmt.search.nbest import NBest, best_distinct
from torchsmt.syntax.trees import Trees
from torchsmt.systems.phrase.lattice import SearchGraph
from torchsmt.systems.qpdg.features import ArcFeature, PhraseArcs
from torchsmt.systems.qpdg.settings import LatticeSettings

_ROUNDING = 1e-4  # the head start of the exact best, so that it leads its list despite near ties


class LatticeDecoder:
    """For a search graph that has been pruned to the edge budget."""

    def __init__(
        self, graph: SearchGraph, trees: Trees | None, scorer: LogLinear, settings: LatticeSettings
    ) -> None:
        self.graph = graph
        self.trees = trees
        self.scorer = scorer
        self.settings = settings
        self.forest: Forest = graph.forest(scorer)
        self.lattices, self.rows = Lattices.of(self.forest)
        self.edge_score = weighted_sum(self.forest.features, scorer.weights)[self.rows]
        used, self.edge_to_phrase = graph.arcs.option[self.rows].unique(return_inverse=True)
        options = graph.options.select(used)
        offsets = offsets_of(graph.lengths)
        first = offsets[options["sentence"]]
        self.phrases = options.target, first + options["start"], first + options["end"]

    def decode(self, n: int) -> NBest:
        """The best hypothesis is exact. The others are the paths that do best if every edge gets
        its best parent, each then parsed exactly."""
        every = positions(self.edge_score)
        root_scores = self._score(every * 0 - 1, every, every >= 0)
        arcs = self._rank_parents(self._candidates())
        best = parse(self.lattices, arcs, root_scores)
        paths = best.edges
        heads = best.heads
        sentence = positions(best.score)
        if n > 1:
            more, others = self._runners_up(arcs, root_scores, n)
            paths = Ragged.cat([paths, others.edges])
            heads = torch.cat([heads, others.heads])
            sentence = torch.cat([sentence, more])
        nbest = self.graph.describe(
            sentence, paths.with_values(self.rows[paths.values]), self.scorer
        )
        parent = torch.where(
            heads >= 0, paths.values[paths.offsets[paths.value_to_row] + heads], -1
        )
        values, which = self._values(parent, paths.values, paths.value_to_column > heads)
        by_arc = self.scorer.assemble(
            {name: block[which] for name, block in values.items()}, len(which)
        )
        features = nbest.hypotheses.features + segment_sum(by_arc, paths.value_to_row, len(paths))
        score = weighted_sum(features, self.scorer.weights)
        found = replace(
            nbest.hypotheses, features=features, score=score, rule_parents=paths.with_values(heads)
        )
        merit = score + _ROUNDING * (positions(score) < len(best.score))
        return NBest(
            found.select(best_distinct(sentence, found.words, merit, len(best.score), n)),
            nbest.vocabulary,
        )

    def _values(
        self, parent: Tensor, child: Tensor, is_right: Tensor
    ) -> tuple[dict[str, Tensor], Tensor]:
        """Arcs between the same phrase pairs are scored once: the values, and each arc's row."""
        parent = self.edge_to_phrase[parent].masked_fill(parent < 0, -1)
        child = self.edge_to_phrase[child]
        rows, which = distinct_rows([pair_key(parent + 1, 2 * child + is_right)])
        arcs = PhraseArcs(*self.phrases, self.trees, parent[rows], child[rows], is_right[rows])
        return {
            name: feature(arcs) for name, feature in self.scorer.of_kind(ArcFeature).items()
        }, which

    def _score(self, parent: Tensor, child: Tensor, is_right: Tensor) -> Tensor:
        values, which = self._values(parent, child, is_right)
        total = self.edge_score[child]
        for name, block in values.items():
            total = total + self.scorer.score(name, block).index_select(0, which)
        return total

    def _candidates(self) -> tuple[DependencyArcs, Tensor]:
        """The pairs of edges that share a path, and the score of the best path through both."""
        lattices = self.lattices
        paths = lattices.best_paths(self.edge_score)
        lattice = lattices.edge_to_lattice
        start = lattices.start
        end = lattices.end
        earlier, later = lattices.pairs(self.settings.reach)
        between = paths.flatten()[
            ((lattice * lattices.width + start) * lattices.width)[later] + end[earlier]
        ]
        shared = where(between > -math.inf)
        earlier = earlier[shared]
        later = later[shared]
        before = paths[lattice, start, 0] + self.edge_score
        after = self.edge_score + paths[lattice, lattices.levels.lengths[lattice] - 1, end]
        is_right = torch.ones_like(earlier, dtype=torch.bool)
        arcs = DependencyArcs(
            earlier,
            later,
            self._score(earlier, later, is_right),
            self._score(later, earlier, ~is_right),
        )
        return arcs, before[earlier] + between[shared] + after[later]

    def _rank_parents(self, candidates: tuple[DependencyArcs, Tensor]) -> DependencyArcs:
        """Pass 2. Neighbouring edges keep their arcs too, so that every path keeps a tree."""
        (arcs, through) = candidates
        settings = self.settings
        lattices = self.lattices
        child = torch.cat([arcs.later, arcs.earlier])
        count = len(self.edge_score)
        least = min(settings.min_parents, settings.max_parents)
        if int(segment_sum(torch.ones_like(child), child, count).max()) <= least:
            return arcs
        scores = torch.cat([arcs.rightward, arcs.leftward])
        merit = scores - self.edge_score[child] + through.repeat(2)
        ranked = segment_top_k(merit, child, count, settings.max_parents)
        needed = positions(ranked) - torch.searchsorted(child[ranked], child[ranked]) < least
        lattice = lattices.edge_to_lattice[child[ranked]]
        budget = settings.mean_parents * lattices.edge_offsets.diff()
        order = merit[ranked].masked_fill(needed, math.inf).argsort(descending=True, stable=True)
        order = order[lattice[order].argsort(stable=True)]
        place = positions(order) - torch.searchsorted(lattice[order], lattice[order])
        keep = (lattices.end[arcs.earlier] == lattices.start[arcs.later]).repeat(2)
        keep[ranked[order[where((place < budget[lattice[order]]) | needed[order])]]] = True
        rightward, leftward = scores.masked_fill(~keep, -math.inf).view(2, -1)
        return DependencyArcs(arcs.earlier, arcs.later, rightward, leftward).select(
            where(keep.view(2, -1).any(0))
        )

    def _runners_up(
        self, arcs: DependencyArcs, root_scores: Tensor, n: int
    ) -> tuple[Tensor, Parses]:
        child = torch.cat([arcs.later, arcs.earlier, positions(root_scores)])
        hope = segment_max(
            torch.cat([arcs.rightward, arcs.leftward, root_scores]), child, len(root_scores)
        )
        row_to_edge = self.rows.argsort()
        found = k_best(self.forest, hope[row_to_edge], n)
        edges = row_to_edge[found.edges.values]
        chains = self.lattices.chains(found.edges.with_values(edges))
        earlier, later = chains.pairs(self.settings.reach)
        known = pair_key(arcs.earlier, arcs.later)
        wanted = pair_key(edges[earlier], edges[later])
        slot = torch.searchsorted(known, wanted).clamp(max=max(len(known) - 1, 0))
        survived = where(known[slot] == wanted)
        own = replace(arcs.select(slot[survived]), earlier=earlier[survived], later=later[survived])
        parses = parse(chains, own, root_scores[edges])
        return found.sentence, replace(
            parses, edges=parses.edges.with_values(edges[parses.edges.values])
        )

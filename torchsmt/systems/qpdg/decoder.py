"""The second and third passes of section 5: parent ranking, and lattice dependency parsing.

As in the paper, an *edge* is a phrase pair in the lattice, and an *arc* is a dependency between two
edges. A parent of -1 stands for the root.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.features.loglinear import LogLinear, weighted_sum
from torchsmt.ops.hashing import distinct_rows, pair_key
from torchsmt.ops.ragged import Ragged, offsets_of, positions, where
from torchsmt.ops.segments import by_segment_and_score, segment_max, segment_sum, segment_top_k
from torchsmt.search.forest import Forest
from torchsmt.search.kbest import k_best
from torchsmt.search.lattice_parser import DependencyArcs, Lattices, Parses, parse
from torchsmt.search.nbest import NBest, best_distinct
from torchsmt.syntax.trees import Trees
from torchsmt.systems.phrase.lattice import SearchGraph
from torchsmt.systems.qpdg.features import ArcFeature, PhraseArcs
from torchsmt.systems.qpdg.settings import LatticeSettings

_EXACT_BEST_BONUS = 1e-4  # lets the exact best lead its list despite rounding in near ties


class _CandidateArcs(NamedTuple):
    """The pairs of edges that share a path, before parent ranking."""

    arcs: DependencyArcs
    best_path_score: Tensor  # [pair]: of the best path through both edges


class LatticeDecoder:
    """Parses the lattices of a search graph that has been pruned to the edge budget."""

    def __init__(
        self, graph: SearchGraph, trees: Trees | None, scorer: LogLinear, settings: LatticeSettings
    ) -> None:
        self.graph = graph
        self.trees = trees
        self.scorer = scorer
        self.settings = settings
        self.forest: Forest = graph.forest(scorer)
        # Edges are numbered as in `lattices`. A row is an edge's number in the forest and graph.
        self.lattices, self.edge_to_row = Lattices.of(self.forest)
        row_score = weighted_sum(self.forest.features, scorer.weights)
        self.edge_score = row_score[self.edge_to_row]

        # A phrase is a translation option that at least one edge applies.
        edge_to_option = graph.edges.option[self.edge_to_row]
        phrase_to_option, self.edge_to_phrase = edge_to_option.unique(return_inverse=True)
        phrases = graph.options.select(phrase_to_option)
        sentence_start = offsets_of(graph.lengths)[phrases["sentence"]]
        self.phrase_target = phrases.target
        self.phrase_start = sentence_start + phrases["start"]  # among the batch's source words
        self.phrase_end = sentence_start + phrases["end"]

    def decode(self, n: int) -> NBest:
        """Returns up to n hypotheses a sentence, each with its phrase dependency tree.

        The best hypothesis is exact. The others are the paths that do best if every edge gets its
        best parent, each then parsed exactly.
        """
        root_scores = self._root_scores()
        arcs = self._rank_parents(self._candidates())
        best = parse(self.lattices, arcs, root_scores)
        sentence_count = len(best.score)
        paths = best.edges
        heads = best.heads
        path_to_sentence = positions(best.score)
        if n > 1:
            runner_up_to_sentence, runners_up = self._runners_up(arcs, root_scores, n)
            paths = Ragged.cat([paths, runners_up.edges])
            heads = torch.cat([heads, runners_up.heads])
            path_to_sentence = torch.cat([path_to_sentence, runner_up_to_sentence])

        paths_in_graph = paths.with_values(self.edge_to_row[paths.values])
        nbest = self.graph.describe(path_to_sentence, paths_in_graph, self.scorer)
        features = nbest.hypotheses.features + self._tree_features(paths, heads)
        score = weighted_sum(features, self.scorer.weights)
        hypotheses = replace(
            nbest.hypotheses, features=features, score=score, rule_parents=paths.with_values(heads)
        )
        is_exact_best = positions(score) < sentence_count
        ranking_score = score + _EXACT_BEST_BONUS * is_exact_best
        kept = best_distinct(path_to_sentence, hypotheses.words, ranking_score, sentence_count, n)
        return NBest(hypotheses.select(kept), nbest.vocabulary)

    def _tree_features(self, paths: Ragged, heads: Tensor) -> Tensor:
        """Returns [path, feature]: the arc features, summed over each path's tree.

        `heads` gives the place on the path of each edge's parent. The path [4, 9, 12] with the
        heads [1, -1, 1] has edge 9 as its root, and as the parent of edges 4 and 12.
        """
        child = paths.values  # [arc]
        path_start = paths.offsets[paths.value_to_row]
        parent = torch.where(heads >= 0, paths.values[path_start + heads], -1)
        is_right = paths.value_to_column > heads
        distinct_values, arc_to_distinct = self._distinct_arc_features(parent, child, is_right)
        arc_values = {name: values[arc_to_distinct] for name, values in distinct_values.items()}
        arc_features = self.scorer.assemble(arc_values, len(child))  # [arc, feature]
        return segment_sum(arc_features, paths.value_to_row, len(paths))

    def _distinct_arc_features(
        self, parent: Tensor, child: Tensor, is_right: Tensor
    ) -> tuple[dict[str, Tensor], Tensor]:
        """Returns each feature's [distinct arc, output] values, and every arc's row in them.

        Arcs between the same phrase pairs are scored only once.
        """
        parent_phrase = self.edge_to_phrase[parent].masked_fill(parent < 0, -1)
        child_phrase = self.edge_to_phrase[child]
        distinct, arc_to_distinct = distinct_rows([_arc_key(parent_phrase, child_phrase, is_right)])
        arcs = PhraseArcs(
            target=self.phrase_target,
            first=self.phrase_start,
            end=self.phrase_end,
            trees=self.trees,
            parent=parent_phrase[distinct],
            child=child_phrase[distinct],
            is_right=is_right[distinct],
        )
        values = {name: feature(arcs) for name, feature in self.scorer.of_kind(ArcFeature).items()}
        return values, arc_to_distinct

    def _arc_scores(self, parent: Tensor, child: Tensor, is_right: Tensor) -> Tensor:
        """Returns [arc]: the score of the child edge plus that of attaching it to the parent."""
        distinct_values, arc_to_distinct = self._distinct_arc_features(parent, child, is_right)
        total = self.edge_score[child]
        for name, values in distinct_values.items():
            distinct_score = self.scorer.score(name, values)
            total = total + distinct_score.index_select(0, arc_to_distinct)
        return total

    def _root_scores(self) -> Tensor:
        """Returns [edge]: its score as the root of the tree."""
        every_edge = positions(self.edge_score)
        root = every_edge * 0 - 1
        is_right = every_edge >= 0  # an arc from the root always counts as rightward
        return self._arc_scores(root, every_edge, is_right)

    def _candidates(self) -> _CandidateArcs:
        """Returns the pairs of edges within reach that share a path, scored in both directions."""
        lattices = self.lattices
        best_paths = lattices.best_paths(self.edge_score)  # [lattice, to node, from node]
        earlier, later = lattices.pairs(self.settings.reach)  # [pair]
        score_between = _score_between(lattices, best_paths, earlier, later)
        connected = where(score_between > -math.inf)
        earlier = earlier[connected]
        later = later[connected]
        score_between = score_between[connected]

        # Both are [edge], and both include the edge's own score.
        lattice = lattices.edge_to_lattice
        goal = lattices.levels.lengths[lattice] - 1
        forward_score = best_paths[lattice, lattices.start, 0] + self.edge_score
        backward_score = self.edge_score + best_paths[lattice, goal, lattices.end]
        best_path_score = forward_score[earlier] + score_between + backward_score[later]

        is_right = torch.ones_like(earlier, dtype=torch.bool)
        rightward = self._arc_scores(parent=earlier, child=later, is_right=is_right)
        leftward = self._arc_scores(parent=later, child=earlier, is_right=~is_right)
        return _CandidateArcs(DependencyArcs(earlier, later, rightward, leftward), best_path_score)

    def _rank_parents(self, candidates: _CandidateArcs) -> DependencyArcs:
        """Returns the arcs that survive pass 2. A direction that is pruned scores -inf.

        Neighbouring edges keep their arcs too, so that every path keeps a tree.

        Each pair of edges gives two arcs, and all rightward arcs come first. For the pairs (0, 2)
        and (1, 3), `child` is [2, 3, 0, 1].
        """
        pairs = candidates.arcs
        child = torch.cat([pairs.later, pairs.earlier])  # [arc]
        edge_count = len(self.edge_score)
        min_parents = min(self.settings.min_parents, self.settings.max_parents)
        parent_count = segment_sum(torch.ones_like(child), child, edge_count)  # [edge]
        never_pruned = max(min_parents, min(self.settings.mean_parents, self.settings.max_parents))
        if int(parent_count.max()) <= never_pruned:
            return pairs

        arc_score = torch.cat([pairs.rightward, pairs.leftward])
        attachment_score = arc_score - self.edge_score[child]
        estimated_score = attachment_score + candidates.best_path_score.repeat(2)
        are_neighbours = self.lattices.end[pairs.earlier] == self.lattices.start[pairs.later]
        is_kept = are_neighbours.repeat(2)  # [arc]
        is_kept[self._best_arcs(estimated_score, child, min_parents)] = True

        rightward, leftward = arc_score.masked_fill(~is_kept, -math.inf).view(2, -1)
        kept_pairs = where(is_kept.view(2, -1).any(0))
        return DependencyArcs(pairs.earlier, pairs.later, rightward, leftward).select(kept_pairs)

    def _best_arcs(self, estimated_score: Tensor, child: Tensor, min_parents: int) -> Tensor:
        """Returns the indices of each lattice's best arcs, `mean_parents` for each of its edges.

        No edge gets more than `max_parents`, and each keeps its best `min_parents` in any case.
        """
        edge_count = len(self.edge_score)
        ranked = segment_top_k(estimated_score, child, edge_count, self.settings.max_parents)
        is_required = _rank_in_group(child, ranked) < min_parents  # [ranked arc]
        lattice = self.lattices.edge_to_lattice[child[ranked]]
        budget = self.settings.mean_parents * self.lattices.edge_offsets.diff()  # [lattice]

        # Sort by lattice, and within one put the required arcs first and then the best.
        priority = estimated_score[ranked].masked_fill(is_required, math.inf)
        order = by_segment_and_score(priority, lattice)
        fits_budget = _rank_in_group(lattice, order) < budget[lattice[order]]
        chosen = order[where(fits_budget | is_required[order])]
        return ranked[chosen]

    def _runners_up(
        self, arcs: DependencyArcs, root_scores: Tensor, n: int
    ) -> tuple[Tensor, Parses]:
        """Returns the sentence and the exact parse of up to n paths of each lattice.

        They are the paths that score best if every edge gets its best parent.
        """
        child = torch.cat([arcs.later, arcs.earlier, positions(root_scores)])
        arc_score = torch.cat([arcs.rightward, arcs.leftward, root_scores])
        score_with_best_parent = segment_max(arc_score, child, len(root_scores))  # [edge]
        row_to_edge = self.edge_to_row.argsort()
        paths = k_best(self.forest, score_with_best_parent[row_to_edge], n)

        # Each path becomes a lattice of its own, a chain, whose edges are called steps here.
        step_to_edge = row_to_edge[paths.edges.values]
        chains = self.lattices.chains(paths.edges.with_values(step_to_edge))
        chain_arcs = _arcs_on_chains(arcs, chains, step_to_edge, self.settings.reach)
        parses = parse(chains, chain_arcs, root_scores[step_to_edge])
        edges = parses.edges.with_values(step_to_edge[parses.edges.values])
        return paths.sentence, replace(parses, edges=edges)


def _arc_key(parent: Tensor, child: Tensor, is_right: Tensor) -> Tensor:
    """Returns one key for two phrases and a direction. The parent may be -1, so one is added.

    Phrase 3 to the right of its parent, phrase 5, has the key `pair_key(6, 7)`.
    """
    return pair_key(parent + 1, 2 * child + is_right)


def _score_between(
    lattices: Lattices, best_paths: Tensor, earlier: Tensor, later: Tensor
) -> Tensor:
    """Returns [pair]: the best score from the end of one edge to the start of the other, or -inf.

    This reads `best_paths[lattice, to node, from node]` by one flat index. With a width of 10
    nodes, the cell [2, 7, 4] is at (2 * 10 + 7) * 10 + 4 = 274.
    """
    width = lattices.width
    edge_to_offset = (lattices.edge_to_lattice * width + lattices.start) * width
    return best_paths.flatten()[edge_to_offset[later] + lattices.end[earlier]]


def _rank_in_group(group: Tensor, order: Tensor) -> Tensor:
    """Returns each item's rank within its group, for items in an `order` that sorts the groups.

    If `group[order]` is [4, 4, 4, 7, 7], the ranks are [0, 1, 2, 0, 1].
    """
    group_start = torch.searchsorted(group[order], group[order])
    return positions(order) - group_start


def _arcs_on_chains(
    arcs: DependencyArcs, chains: Lattices, step_to_edge: Tensor, reach: int
) -> DependencyArcs:
    """Returns the arcs between the steps of each chain whose edges have an arc among `arcs`."""
    earlier, later = chains.pairs(reach)  # [pair of steps]
    arc_keys = pair_key(arcs.earlier, arcs.later)  # sorted
    pair_keys = pair_key(step_to_edge[earlier], step_to_edge[later])
    last_arc = max(len(arc_keys) - 1, 0)
    pair_to_arc = torch.searchsorted(arc_keys, pair_keys).clamp(max=last_arc)
    survived = where(arc_keys[pair_to_arc] == pair_keys)
    scored = arcs.select(pair_to_arc[survived])
    return replace(scored, earlier=earlier[survived], later=later[survived])

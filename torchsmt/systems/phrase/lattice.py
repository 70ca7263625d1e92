"""The phrase lattice that the search leaves, as a `Forest` or as the hypotheses of its paths.

A node is a hypothesis, and an edge applies one translation option. An edge runs from its `tail` to
its `head`, as in a `Forest`.
"""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmt.features.contract import Edges, LocalFeature, StatefulFeature
from torchsmt.features.forest_pass import ForestPass
from torchsmt.features.loglinear import LogLinear, weighted_sum
from torchsmt.ops.ragged import Ragged, expand_ranges, offsets_of, positions, where
from torchsmt.ops.records import Records, take
from torchsmt.ops.segments import segment_sum
from torchsmt.search.forest import NO_DERIVATION, Forest
from torchsmt.search.nbest import Candidates, NBest


@dataclass(frozen=True)
class Nodes(Records):
    """The nodes of a batch of lattices. The first are the empty hypotheses, one a sentence."""

    sentence: Tensor
    option: Tensor  # the last one on the best path to the node, or -1
    states: Tensor  # [node, stateful feature]
    covered: Tensor  # the number of source words translated
    gap: Tensor  # the coverage, as in `moves`
    window: Tensor


@dataclass(frozen=True)
class LatticeEdges(Records):
    """The edges of a batch of lattices."""

    head: Tensor  # the node that the edge leads to
    tail: Tensor  # the node that it leaves
    option: Tensor
    gain: Tensor  # what it added to the score in the search


@dataclass(frozen=True)
class SearchGraph:
    """The lattices of a batch of sentences."""

    options: Edges
    nodes: Nodes
    edges: LatticeEdges
    lengths: Tensor  # [sentence]
    stateful: Mapping[str, StatefulFeature]  # one for each column of the nodes' states

    @staticmethod
    def trimmed(
        options: Edges,
        nodes: Nodes,
        edges_by_stack: Sequence[LatticeEdges],
        lengths: Tensor,
        stateful: Mapping[str, StatefulFeature],
    ) -> "SearchGraph":
        """Returns the graph of those edges into each stack that lead to a finished hypothesis."""
        reaches_goal = (nodes.covered == lengths[nodes.sentence]).int()  # [node], if above 0
        for edges in reversed(edges_by_stack):
            reaches_goal.index_add_(0, edges.tail, take(reaches_goal, edges.head).sign_())
        edges = LatticeEdges.cat(edges_by_stack)
        kept = edges.select(where(take(reaches_goal, edges.head) > 0))
        return SearchGraph(options, nodes, kept, lengths, stateful)

    def pruned(self, edges: int) -> "SearchGraph":
        """Returns the graph with at most so many edges a sentence, chosen by max-marginal.

        Only the nodes that those edges touch remain.
        """
        forest = self.forest()
        pruned_forest = forest.prune(forest.features[:, 0], edges)
        kept = self.edges.select(pruned_forest.label)
        used_nodes, renumbered = torch.cat([kept.head, kept.tail]).unique(return_inverse=True)
        head, tail = renumbered.chunk(2)
        kept = replace(kept, head=head, tail=tail)
        return replace(self, nodes=self.nodes.select(used_nodes), edges=kept)

    def forest(self, scorer: LogLinear | None = None) -> Forest:
        """Returns the lattices as a forest whose edges are labelled with their row in `edges`.

        Without a scorer, which saves time, an edge's only feature is its score in the search.
        """
        edges = self.edges
        nodes = self.nodes
        sentence_count = len(self.lengths)
        goals = where(nodes.covered == self.lengths[nodes.sentence])
        if len(goals) != sentence_count:
            raise ValueError(NO_DERIVATION)
        every_edge = positions(edges.head)
        opens_sentence = edges.tail < sentence_count  # a forest has no empty hypotheses
        forest = Forest(
            node_level=nodes.covered,
            node_to_sentence=nodes.sentence,
            roots=goals[nodes.sentence[goals].argsort()],
            head=edges.head,
            tails=torch.where(opens_sentence, -1, edges.tail)[:, None],
            words=self.options.target.select(edges.option),
            features=self.features(every_edge, scorer) if scorer else edges.gain[:, None],
            label=every_edge,
        )
        return forest.restrict(every_edge)

    def features(self, rows: Tensor, scorer: LogLinear) -> Tensor:
        """Returns [row, feature]: these edges scored again, by the feature modules themselves."""
        edges = self.edges.select(rows)
        tails = self.nodes.select(edges.tail)
        options = self._options_in_context(edges.option, tails)
        values = {name: feature(options) for name, feature in scorer.of_kind(LocalFeature).items()}

        finished = where(self.nodes.covered[edges.head] == self.lengths[tails.sentence])
        # A scorer that extends the search's may have further stateful features, which only rerank.
        scorer_features = scorer.of_kind(StatefulFeature)
        state_columns = zip(self.stateful.items(), tails.states.unbind(1), strict=True)
        for (name, search_feature), tail_state in state_columns:
            if search_feature.made_like(scorer_features.get(name)):
                feature = scorer_features[name]
                edge_values, head_state = feature(tail_state.contiguous(), options)
                final_values = feature.finish(head_state[finished]).to(edge_values)
                values[name] = edge_values.index_add(0, finished, final_values)
        return scorer.assemble(values, len(rows))

    def _options_in_context(self, option: Tensor, tails: Nodes) -> Edges:
        """Returns these options with columns for the coverage and the phrase before each."""
        opens_sentence = tails.option < 0
        previous = self.options.select(tails.option.clamp(min=0))
        return self.options.select(
            option,
            gap=tails.gap,
            window=tails.window,
            previous_start=previous["start"].masked_fill(opens_sentence, -1),
            previous_end=previous["end"].masked_fill(opens_sentence, 0),
            previous_reordering=previous["reordering"].masked_fill(opens_sentence[:, None], 0),
        )

    def nbest(self, scorer: LogLinear, n: int, steering: ForestPass) -> NBest:
        """Returns the hypotheses of each sentence's n best distinct paths."""
        paths = steering.k_best(
            self.forest(), lambda edge: self.options.select(self.edges.option[edge]), n
        )
        return self.describe(paths.sentence, paths.edges, scorer)

    def describe(self, sentence: Tensor, paths: Ragged, scorer: LogLinear) -> NBest:
        """Returns the hypotheses that paths, given as rows of `edges`, stand for.

        A *step* is one edge of one path. The paths [[4, 9], [4, 7, 8]] have five steps, with
        `step_to_path` [0, 0, 1, 1, 1] and `step_to_rule` [0, 1, 0, 1, 2].
        """
        step_to_path = paths.value_to_row
        step_to_rule = paths.value_to_column
        used_edges, step_to_used_edge = paths.values.unique(return_inverse=True)
        step_features = self.features(used_edges, scorer)[step_to_used_edge]
        features = segment_sum(step_features, step_to_path, len(paths))  # [path, feature]

        steps = self.options.select(self.edges.option[paths.values])
        words = _joined_by_path(steps.target, paths)
        word_to_step = steps.target.value_to_row
        target_start = steps.target.offsets[:-1] - words.offsets[step_to_path]  # [step]
        links = _joined_by_path(_sentence_links(steps, target_start), paths)
        source_rules = _source_rules(steps, step_to_path, step_to_rule, self.lengths[sentence])
        hypotheses = Candidates(
            sentence=sentence,
            words=words,
            origins=words.with_values(steps["origin"][word_to_step]),
            links=links,
            source_rules=source_rules,
            target_rules=words.with_values(step_to_rule[word_to_step]),
            rule_parents=paths.with_values(torch.full_like(step_to_rule, -1)),
            notes=Ragged.empty(sentence),
            features=features,
            score=weighted_sum(features, scorer.weights),
        )
        return NBest.spelled(hypotheses, self.options.vocabulary)


def _joined_by_path(by_step: Ragged, paths: Ragged) -> Ragged:
    """Returns one row a path, from one row a step.

    For paths of two steps and of one, [[a], [b, c], [d]] becomes [[a, b, c], [d]].
    """
    return Ragged(by_step.values, by_step.offsets[paths.offsets])


def _sentence_links(steps: Edges, target_start: Tensor) -> Ragged:
    """Returns each step's word links as positions in the sentences, not in the phrase pair."""
    links: Ragged = steps["links"]
    phrase_start = torch.stack([steps["start"], target_start], dim=1)  # [step, 2]
    return links.with_values(links.values + phrase_start[links.value_to_row])


def _source_rules(
    steps: Edges, step_to_path: Tensor, step_to_rule: Tensor, source_lengths: Tensor
) -> Ragged:
    """Returns [path][source word]: the place on the path of the phrase that translates the word.

    A path that translates word 2 and then words 0 and 1 gives [1, 1, 0].
    """
    source_offsets = offsets_of(source_lengths)
    first_word = source_offsets[step_to_path] + steps["start"]  # [step]
    step, source_word = expand_ranges(first_word, steps["end"] - steps["start"])
    word_to_rule = torch.empty_like(step).index_copy(0, source_word, step_to_rule[step])
    return Ragged(word_to_rule, source_offsets)

"""What the search leaves behind: a graph that becomes a `Forest`, and paths that become output."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmt.features.contract import Edges, LocalFeature, StatefulFeature
from torchsmt.features.loglinear import LogLinear, weighted_sum
from torchsmt.ops.ragged import Ragged, expand_ranges, offsets_of, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_sum
from torchsmt.search.forest import Forest
from torchsmt.search.kbest import k_best
from torchsmt.search.nbest import Candidates, NBest


@dataclass(frozen=True)
class Nodes(Records):
    """The first nodes are the empty hypotheses, one a sentence."""

    sentence: Tensor
    option: Tensor  # the last one on the best path to the node, or -1
    states: Tensor
    covered: Tensor
    gap: Tensor  # the coverage, as in `moves`
    window: Tensor


@dataclass(frozen=True)
class LatticeEdges(Records):
    head: Tensor
    tail: Tensor
    option: Tensor
    gain: Tensor


@dataclass(frozen=True)
class SearchGraph:
    options: Edges
    nodes: Nodes
    arcs: LatticeEdges
    lengths: Tensor
    readers: Mapping[str, StatefulFeature]  # one for each column of the nodes' states

    @staticmethod
    def trimmed(
        options: Edges,
        nodes: Nodes,
        stacks: Sequence[LatticeEdges],
        lengths: Tensor,
        readers: Mapping[str, StatefulFeature],
    ) -> "SearchGraph":
        """From the arcs into each stack, without those that lead to no finished hypothesis."""
        alive = nodes.covered == lengths[nodes.sentence]
        kept = []
        for arcs in reversed(stacks):
            kept.append(arcs.select(where(alive[arcs.head])))
            alive[kept[-1].tail] = True
        return SearchGraph(options, nodes, LatticeEdges.cat(kept[::-1]), lengths, readers)

    def pruned(self, edges: int) -> "SearchGraph":
        """With at most so many arcs a sentence, by max-marginal, and only the nodes that they
        touch."""
        forest = self.forest()
        arcs = self.arcs.select(forest.prune(forest.features[:, 0], edges).label)
        used, renumbered = torch.cat([arcs.head, arcs.tail]).unique(return_inverse=True)
        head, tail = renumbered.chunk(2)
        return replace(
            self, nodes=self.nodes.select(used), arcs=replace(arcs, head=head, tail=tail)
        )

    def forest(self, scorer: LogLinear | None = None) -> Forest:
        """Edges are labelled with their row in `arcs`.

        Without a scorer, which saves time, an edge's only feature is its score in the search.
        """
        arcs = self.arcs
        nodes = self.nodes
        count = len(self.lengths)
        goals = where(nodes.covered == self.lengths[nodes.sentence])
        if len(goals) != count:
            raise ValueError("A feature gave NaN or -inf to every translation of a sentence.")
        every = positions(arcs.head)
        forest = Forest(
            node_level=nodes.covered,
            node_to_sentence=nodes.sentence,
            roots=goals[nodes.sentence[goals].argsort()],
            head=arcs.head,
            tails=torch.where(arcs.tail < count, -1, arcs.tail)[:, None],
            words=self.options.target.select(arcs.option),
            features=self.features(every, scorer) if scorer else arcs.gain[:, None],
            label=every,
        )
        return forest.restrict(every)

    def features(self, rows: Tensor, scorer: LogLinear) -> Tensor:
        """[row, feature]: these arcs scored again, by the feature modules themselves."""
        arcs = self.arcs.select(rows)
        tails = self.nodes.select(arcs.tail)
        opens = tails.option < 0
        previous = self.options.select(tails.option.clamp(min=0))
        edges = self.options.select(
            arcs.option,
            gap=tails.gap,
            window=tails.window,
            previous_start=previous["start"].masked_fill(opens, -1),
            previous_end=previous["end"].masked_fill(opens, 0),
            previous_reordering=previous["reordering"].masked_fill(opens[:, None], 0),
        )
        values = {name: feature(edges) for name, feature in scorer.of_kind(LocalFeature).items()}
        closes = where(self.nodes.covered[arcs.head] == self.lengths[tails.sentence])
        # A scorer that extends the search's may have further stateful features, which only rerank.
        readers = scorer.of_kind(StatefulFeature)
        for states, (name, own) in zip(tails.states.unbind(1), self.readers.items(), strict=True):
            if own.made_like(readers.get(name)):
                read, state = readers[name](states.contiguous(), edges)
                ends = readers[name].finish(state[closes]).to(read)
                values[name] = read.index_add(0, closes, ends)
        return scorer.assemble(values, len(rows))

    def nbest(self, scorer: LogLinear, n: int) -> NBest:
        forest = self.forest()
        paths = k_best(forest, forest.features[:, 0], n)
        return self.describe(paths.sentence, paths.edges, scorer)

    def describe(self, sentence: Tensor, paths: Ragged, scorer: LogLinear) -> NBest:
        """The hypotheses that paths, given as rows of `arcs`, stand for."""
        step_to_path = paths.value_to_row
        rule = paths.value_to_column
        used, step_to_used = paths.values.unique(return_inverse=True)
        features = segment_sum(self.features(used, scorer)[step_to_used], step_to_path, len(paths))
        steps = self.options.select(self.arcs.option[paths.values])

        words = Ragged(steps.target.values, steps.target.offsets[paths.offsets])
        word_to_step = steps.target.value_to_row
        written = steps.target.offsets[:-1] - words.offsets[step_to_path]
        shift = torch.stack([steps["start"], written], dim=1)[steps["links"].value_to_row]
        links = Ragged(steps["links"].values + shift, steps["links"].offsets[paths.offsets])

        source_offsets = offsets_of(self.lengths[sentence])
        first = source_offsets[step_to_path] + steps["start"]
        step, source_word = expand_ranges(first, steps["end"] - steps["start"])
        source_rules = torch.empty_like(step).index_copy(0, source_word, rule[step])
        found = Candidates(
            sentence=sentence,
            words=words,
            origins=words.with_values(steps["origin"][word_to_step]),
            links=links,
            source_rules=Ragged(source_rules, source_offsets),
            target_rules=words.with_values(rule[word_to_step]),
            rule_parents=paths.with_values(torch.full_like(rule, -1)),
            notes=Ragged.empty(sentence),
            features=features,
            score=weighted_sum(features, scorer.weights),
        )
        return NBest.spelled(found, self.options.vocabulary)

"""Lets features that read from left to right steer the search of any system that has a forest.

The pass chooses the derivations. Their feature values come from `replay`, like any reranker's.
"""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmt.features.contract import (
    Edges,
    InOrder,
    RecurrentFeature,
    checked,
    checked_finish,
    checked_forward,
)
from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.groups import first_in_row
from torchsmt.ops.ragged import Ragged, where
from torchsmt.search.forest import Forest
from torchsmt.search.kbest import Derivations, k_best
from torchsmt.search.ordering import Chains
from torchsmt.search.rescoring import PassSettings, States, rescore_forest

_CHEAP_FACTOR = 5  # by which the beam widens if all states are integers
_EDGES_PER_CANDIDATE = 100  # that a sentence's forest is pruned to beforehand
_BAN = -1e5  # stands for -inf, so that every sentence gets to its end

EdgesOf = Callable[[Tensor], Edges]  # from the labels of a forest's edges


@dataclass(frozen=True)
class ForestPass:
    """The features that steer a system. Without any, `k_best` is the plain one."""

    scorer: LogLinear
    features: Mapping[str, InOrder]
    settings: PassSettings

    def k_best(
        self, forest: Forest, edges_of: EdgesOf, k: int, only_best: Tensor | None = None
    ) -> Derivations:
        """Return the best derivations of a forest whose one feature is its score, as its labels.

        Where the features ban all that the beam has kept, the list is the plain one.
        """
        if not self.features:
            return _labelled_k_best(forest, k, only_best)
        limits = self.settings
        if not any(isinstance(feature, RecurrentFeature) for feature in self.features.values()):
            limits = PassSettings(_CHEAP_FACTOR * limits.beam, _CHEAP_FACTOR * limits.candidates)
        pruned = forest.prune(forest.features[:, 0], _EDGES_PER_CANDIDATE * limits.candidates)
        reader = FeatureReader(self.scorer, self.features, edges_of(pruned.label))
        lattice = rescore_forest(pruned, pruned.features[:, 0], reader, limits)
        steered = _labelled_k_best(
            replace(lattice, label=pruned.label[lattice.label]), k, only_best
        )
        is_banned = lattice.inside(lattice.features[:, 0])[lattice.roots] < _BAN / 2
        if not bool(is_banned.any()):
            return steered
        plain = _labelled_k_best(forest, k, only_best)
        both = Derivations.cat(
            [
                steered.select(where(~is_banned[steered.sentence])),
                plain.select(where(is_banned[plain.sentence])),
            ]
        )
        return both.select(both.sentence.argsort(stable=True))


def _labelled_k_best(forest: Forest, k: int, only_best: Tensor | None) -> Derivations:
    best = k_best(forest, forest.features[:, 0], k, only_best=only_best)
    return replace(best, edges=best.edges.with_values(forest.label[best.edges.values]))


class FeatureReader:
    """The weighted sum of some features, over edges that have a row for each of a forest's.

    An edge without words leaves the states as they are, and the features do not see it.
    """

    def __init__(self, scorer: LogLinear, features: Mapping[str, InOrder], edges: Edges) -> None:
        self._scorer = scorer
        self._features = features
        self._edges = edges
        self._has_words = edges.target.lengths > 0

    def start(self, sentence: Tensor) -> States:
        return [feature.start(sentence) for feature in self._features.values()]

    def estimate(self) -> Tensor:
        rows = where(self._has_words)
        edges = self._edges.select(rows)
        total = self._scorer.weights.new_zeros(len(self._has_words))
        for name, feature in self._features.items():
            values = checked(feature, feature.estimate(edges), len(rows))
            # A guess may not rule out what the feature would allow in context.
            total = total.index_add(0, rows, self._scorer.score(name, values).nan_to_num(0, 0, 0))
        return total

    def read(self, states: States, edge: Tensor) -> tuple[Tensor, States]:
        rows = where(self._has_words[edge])
        total = self._scorer.weights.new_zeros(len(edge))
        if not len(rows):
            return total, states
        edges = self._edges.select(edge[rows])
        next_states = []
        for (name, feature), state in zip(self._features.items(), states, strict=True):
            values, after = checked_forward(feature, state.index_select(0, rows), edges)
            total = total.index_add(0, rows, self._scorer.score(name, values))
            next_states.append(state.to(after.dtype).index_copy(0, rows, after))
        return total.clamp(_BAN, -_BAN), next_states

    def finish(self, states: States, edge: Tensor) -> Tensor:
        edges = self._edges.select(edge)
        total = self._scorer.weights.new_zeros(len(edge))
        for (name, feature), state in zip(self._features.items(), states, strict=True):
            total = total + self._scorer.score(name, checked_finish(feature, state, edges))
        return total.clamp(_BAN, -_BAN)

    def keys(self, states: States) -> list[Tensor]:
        return [
            feature.key(state) if isinstance(feature, RecurrentFeature) else state.long()
            for feature, state in zip(self._features.values(), states, strict=True)
        ]


def chain_edges(chains: Chains, rules: Edges, piece: Tensor) -> Edges:
    """Return these pieces of the chains as edges: each is its rule, with only its own words.

    If the rule writes "the house" and links (0, 1), the piece "house" has the link (0, 0).
    """
    use = chains.templates.use[chains.template[piece]]
    words = chains.words.select(piece)  # as indices into the words of all rules

    def links() -> Ragged:
        of_rules: Ragged = rules["links"].select(use)
        edge = of_rules.value_to_row
        source, target = of_rules.values.unbind(1)
        target = target + (rules.target.offsets[use] - first_in_row(words))[edge]
        is_own = (target >= 0) & (target < words.lengths[edge])
        return of_rules.with_values(torch.stack([source, target], dim=1)).keep(is_own)

    return rules.select(
        use, target=words.with_values(rules.target.values[words.values]), links=links
    )

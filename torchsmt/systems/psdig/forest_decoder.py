"""Decodes with the n-gram model inside the search, which the paper leaves to greedy decoding.

Each use of a rule gets a few *templates*, which are orders of its words and slots. `Chains` splits
a template into a chain of binary edges: the first writes the words before the first slot, and each
other takes one child and writes the words after it.

A rootless rule translates a *run* of siblings, wherever a template has their slots side by side.
"""

from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchsmt.features.builtin import LANGUAGE_MODEL, LanguageModel, margin_of
from torchsmt.features.forest_pass import ForestPass, chain_edges
from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.hashing import pair_key, split_key
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.search.cube import Beam, intersect
from torchsmt.search.forest import Forest
from torchsmt.search.nbest import NBest
from torchsmt.search.ordering import Chains
from torchsmt.syntax.sentence import only_best_mask
from torchsmt.syntax.trees import Trees
from torchsmt.systems.psdig.derivations import (
    TreeDerivations,
    describe,
    local_features,
    rule_scores,
)
from torchsmt.systems.psdig.features import PLACEMENT
from torchsmt.systems.psdig.matching import Uses
from torchsmt.systems.psdig.order_models import OrderModels
from torchsmt.systems.psdig.placement import LearnedOrder, UnitPairs
from torchsmt.systems.psdig.settings import TreeSearchSettings

_NO_RANK = -3  # stands for the sibling rank of an absent child, and is next to no child's rank


class ForestDecoder:
    """The search for one batch, which runs when the decoder is made."""

    def __init__(
        self, uses: Uses, models: OrderModels, scorer: LogLinear, settings: TreeSearchSettings
    ) -> None:
        self.uses = uses
        self.scorer = scorer
        margin = margin_of(scorer, settings.margin)

        self.order = LearnedOrder(UnitPairs(uses), models)
        templates = self.order.place(scorer.weights_of(PLACEMENT), settings.orders, margin / 2)
        self.chains = Chains(self.order.pairs, templates)
        forest, node_to_owner = _translation_forest(uses, self.chains, scorer)

        language_model = scorer.of_kind(LanguageModel)[LANGUAGE_MODEL]
        reader = language_model.reader(scorer.weights_of(LANGUAGE_MODEL)[0])
        beam = Beam(settings.beam, settings.candidates, margin)
        # Each edge of the result has its score as its one feature, and its chain edge as its label.
        self.intersected = intersect(forest, forest.features[:, 0], node_to_owner, reader, beam)

    def nbest(self, n: int, steering: ForestPass) -> NBest:
        """Returns the hypotheses of each sentence's n best derivations."""
        rules = self.uses.rules
        only_best = only_best_mask(rules.sentences, self.intersected.head.device)
        edges_of = partial(chain_edges, self.chains, rules)
        best = steering.k_best(self.intersected, edges_of, n, only_best)
        templates, words = self.chains.read(best.edges)  # both [derivation]
        uses = templates.with_values(self.chains.templates.use[templates.values])
        derivations = TreeDerivations(best.sentence, uses, words)
        context = self._placement_column(templates.values)
        return describe(self.uses, derivations, self.scorer, context)

    def forest(self, edges: int) -> Forest:
        """Returns the searched forest with all features, pruned to `edges` edges a sentence.

        A rule's features stand on the first edge of its chain. The rest of an edge's score is the
        language model's, which therefore shows as zero if its weight is zero.
        """
        scorer = self.scorer
        forest = self.intersected.prune(self.intersected.features[:, 0], edges)
        rule_features = self._rule_features(forest)  # [edge, feature]

        ngram_weight = scorer.weights_of(LANGUAGE_MODEL)
        remainder = forest.features - rule_features @ scorer.weights[:, None]  # [edge, 1]
        ngram_scores = torch.where(ngram_weight != 0, remainder / ngram_weight, 0.0).detach()
        ngram_features = scorer.assemble({LANGUAGE_MODEL: ngram_scores}, len(ngram_scores))
        return replace(forest, features=rule_features + ngram_features)

    def _rule_features(self, forest: Forest) -> Tensor:
        """Returns the local features as [edge, feature], zero on all but a chain's first edge."""
        opening_edges = where(self.chains.place[forest.label] == 0)
        templates = self.chains.template[forest.label[opening_edges]]
        uses = self.chains.templates.use[templates]
        steps = self.uses.rules.select(uses, **self._placement_column(templates))
        return segment_sum(local_features(steps, self.scorer), opening_edges, len(forest.head))

    def _placement_column(self, templates: Tensor) -> dict[str, Tensor]:
        """Returns the column that the placement feature reads, with a row for each template."""
        distinct, row_to_distinct = templates.unique(return_inverse=True)
        values = self.order.values(self.chains.templates.select(distinct))  # [distinct, feature]
        return {"placement": values[row_to_distinct]}


@dataclass(frozen=True)
class _Runs:
    """The distinct runs of siblings that rootless rules translate, sorted by their first node."""

    first_node: Tensor  # [run]
    last_node: Tensor  # [run]


def _translation_forest(uses: Uses, chains: Chains, scorer: LogLinear) -> tuple[Forest, Tensor]:
    """Returns the forest without the n-gram model, and the owner of each of its nodes.

    An *owner* is what a use translates. The source nodes come first and the runs after them, so in
    a batch of 9 words, owner 4 is the subtree of node 4 and owner 10 is run 1.
    Remainders come last.
    """
    trees = uses.trees
    first_top = uses.rules["first"]  # [use]
    last_top = uses.rules["last"]
    rootless_uses = where(first_top != last_top)
    run_keys = pair_key(first_top, last_top)[rootless_uses]
    distinct_keys, rootless_to_run = run_keys.unique(return_inverse=True)
    runs = _Runs(*split_key(distinct_keys))
    use_to_owner = first_top.index_copy(0, rootless_uses, len(trees.head) + rootless_to_run)
    first_remainder = len(trees.head) + len(distinct_keys)
    remainder = uses.rules["remainder"]
    use_to_owner = torch.where(remainder >= 0, first_remainder + remainder, use_to_owner)
    needs_remainder = uses.slot_remainder >= 0
    slot_to_owner = torch.where(
        needs_remainder, first_remainder + uses.slot_remainder, uses.slots.values
    )
    chains.name_children(slot_to_owner)

    # A run is translated after its siblings' own subtrees, and just before their head.
    node_phase = 2 * trees.height
    run_phase = 2 * trees.height[trees.head[runs.first_node]] - 1
    owner_to_node = torch.cat([positions(node_phase), runs.first_node, uses.remainder_to_node])
    return chains.forest(
        use_owner=use_to_owner,
        use_scores=rule_scores(uses, scorer, PLACEMENT),
        phase=torch.cat([node_phase, run_phase, node_phase[uses.remainder_to_node]]),
        sentence=trees.node_to_sentence[owner_to_node],
        roots=trees.roots,
        skips=_places_for_runs(chains, trees, runs),
    )


def _places_for_runs(chains: Chains, trees: Trees, runs: _Runs) -> Tensor:
    """Returns [3, place]: a first chain edge, a last one, and the owner of a run that fills them.

    A run fits wherever its children follow each other without words between them.
    """
    node_count = len(trees.head)
    edge_to_stretch = _sibling_stretches(chains, trees)
    edge_count = len(edge_to_stretch)

    # Try each run at every edge that takes its first node.
    node_to_runs = Ragged.from_rows(positions(runs.first_node), runs.first_node, node_count)
    edges_with_child = where((chains.child >= 0) & (chains.child < node_count))
    candidates = node_to_runs.select(chains.child[edges_with_child])
    run = candidates.values  # [candidate]
    first_edge = edges_with_child[candidates.value_to_row]
    first_rank = trees.sibling_rank[runs.first_node[run]]
    last_rank = trees.sibling_rank[runs.last_node[run]]
    last_edge = first_edge + last_rank - first_rank

    last_stretch = edge_to_stretch[last_edge.clamp(max=edge_count - 1)]
    fitting = where((last_edge < edge_count) & (last_stretch == edge_to_stretch[first_edge]))
    return torch.stack([first_edge, last_edge, node_count + run])[:, fitting]


def _sibling_stretches(chains: Chains, trees: Trees) -> Tensor:
    """Returns a number for each chain edge, shared by edges that put siblings side by side.

    If A, B and C are neighbouring siblings, the template "the A B ball C" has the four edges "the",
    "A", "B ball" and "C". Their numbers are [1, 2, 2, 3].
    """
    takes_subtree = (chains.child >= 0) & (chains.child < len(trees.head))  # and no remainder
    rank = torch.where(takes_subtree, trees.sibling_rank[chains.child * takes_subtree], _NO_RANK)
    takes_next_sibling = rank == rank.roll(1) + 1
    follows_no_word = chains.words.lengths.roll(1) == 0
    continues_stretch = takes_next_sibling & follows_no_word
    return (~continues_stretch).cumsum(0)

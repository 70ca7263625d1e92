"""Decoding with the n-gram model inside the search, which the paper leaves to a greedy climb.

A rootless rule translates a *run* of siblings, wherever a template has their slots side by side.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsmt.features.builtin import LANGUAGE_MODEL, LanguageModel, margin_of
from torchsmt.features.contract import LocalFeature
from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.hashing import pair_key, split_key
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.search.cube import Beam, intersect
from torchsmt.search.forest import Forest
from torchsmt.search.kbest import k_best
from torchsmt.search.nbest import NBest
from torchsmt.search.ordering import Chains
from torchsmt.syntax.trees import Trees
from torchsmt.systems.psdig.derivations import TreeDerivations, describe, rule_scores
from torchsmt.systems.psdig.features import PLACEMENT
from torchsmt.systems.psdig.matching import Uses
from torchsmt.systems.psdig.order_models import OrderModels
from torchsmt.systems.psdig.placement import LearnedOrder, Pairs
from torchsmt.systems.psdig.settings import TreeSearchSettings


class ForestDecoder:
    """The search for one batch."""

    def __init__(
        self, uses: Uses, models: OrderModels, scorer: LogLinear, settings: TreeSearchSettings
    ) -> None:
        margin = margin_of(scorer, settings.margin)
        order = LearnedOrder(Pairs(uses), models)
        templates = order.place(scorer.weights_of(PLACEMENT), settings.orders, margin / 2)
        chains = Chains(order.pairs, templates)
        trees = uses.trees
        rules = uses.rules
        rootless = where(rules["first"] != rules["last"])
        ends = pair_key(rules["first"], rules["last"])[rootless]
        runs, use_to_run = ends.unique(return_inverse=True)
        run_first, run_last = split_key(runs)
        forest, serves = chains.forest(
            use_owner=rules["first"].index_copy(0, rootless, len(trees.head) + use_to_run),
            use_scores=rule_scores(uses, scorer, PLACEMENT),
            phase=torch.cat([2 * trees.height, 2 * trees.height[trees.head[run_first]] - 1]),
            sentence=torch.cat([trees.node_to_sentence, trees.node_to_sentence[run_first]]),
            roots=trees.roots,
            skips=_skips(chains, trees, run_first, run_last),
        )
        reader = scorer.of_kind(LanguageModel)[LANGUAGE_MODEL].reader(
            scorer.weights_of(LANGUAGE_MODEL)[0]
        )
        beam = Beam(settings.beam, settings.candidates, margin)
        self.items = intersect(forest, forest.features[:, 0], serves, reader, beam)
        self.uses = uses
        self.scorer = scorer
        self.order = order
        self.chains = chains

    def nbest(self, n: int) -> NBest:
        best = k_best(self.items, self.items.features[:, 0], n)
        links = best.edges.with_values(self.items.label[best.edges.values])
        chosen, words = self.chains.read(links)
        used = chosen.with_values(self.chains.templates.use[chosen.values])
        found = TreeDerivations(best.sentence, used, words)
        return describe(self.uses, found, self.scorer, self._placement(chosen.values))

    def forest(self, edges: int) -> Forest:
        """A rule's features stand on its first link. The rest of an edge's score is the language
        model's, which therefore shows as zero if its weight is."""
        forest = self.items.prune(self.items.features[:, 0], edges)
        scorer = self.scorer
        opening = where(self.chains.place[forest.label] == 0)
        template = self.chains.template[forest.label[opening]]
        use = self.chains.templates.use[template]
        steps = self.uses.rules.select(use, **self._placement(template))
        local = {name: feature(steps) for name, feature in scorer.of_kind(LocalFeature).items()}
        features = segment_sum(scorer.assemble(local, len(steps)), opening, len(forest.head))
        weight = scorer.weights_of(LANGUAGE_MODEL)
        rest = forest.features - features @ scorer.weights[:, None]
        read = torch.where(weight != 0, rest / weight, 0.0).detach()
        return replace(
            forest, features=features + scorer.assemble({LANGUAGE_MODEL: read}, len(read))
        )

    def _placement(self, templates: Tensor) -> dict[str, Tensor]:
        distinct, which = templates.unique(return_inverse=True)
        return {"placement": self.order.values(self.chains.templates.select(distinct))[which]}


def _skips(chains: Chains, trees: Trees, run_first: Tensor, run_last: Tensor) -> Tensor:
    """(first link, last link, owner) wherever a run's children follow each other without words."""
    rank = torch.where(chains.child >= 0, trees.sibling_rank[chains.child], -3)
    follows = (rank == rank.roll(1) + 1) & (chains.words.lengths.roll(1) == 0)
    stretch = (~follows).cumsum(0)
    starting = Ragged.from_rows(positions(run_first), run_first, len(trees.head))
    links = where(chains.child >= 0)
    runs = starting.select(chains.child[links])
    start = links[runs.value_to_row]
    run = runs.values
    end = start + trees.sibling_rank[run_last[run]] - trees.sibling_rank[run_first[run]]
    fits = where((end < len(rank)) & (stretch[end.clamp(max=len(rank) - 1)] == stretch[start]))
    return torch.stack([start, end, len(trees.head) + run])[:, fits]

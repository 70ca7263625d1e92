"""Decoding with the n-gram model inside the search, which the paper leaves to a greedy climb.

Each template becomes a chain of binary edges. The first writes the words before its first slot, and
each further one adds a child and the words after it. A rootless rule translates a *run* of
siblings, and an extra edge skips over those slots wherever a template has them side by side.
"""

from dataclasses import replace

import torch
from torch import Tensor

from torchsmt.features.builtin import LanguageModel, margin_of
from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.hashing import pair_key, split_key
from torchsmt.ops.ragged import Ragged, expand_ranges, offsets_of, positions, where
from torchsmt.search.cube import Beam, Reader, intersect
from torchsmt.search.forest import Forest
from torchsmt.search.kbest import k_best
from torchsmt.search.nbest import NBest
from torchsmt.systems.psdig.derivations import TreeDerivations, describe, rule_scores
from torchsmt.systems.psdig.features import PLACEMENT
from torchsmt.systems.psdig.matching import Uses
from torchsmt.systems.psdig.order_models import OrderModels
from torchsmt.systems.psdig.placement import LearnedOrder, Pairs, Templates, unit_indices
from torchsmt.systems.psdig.settings import TreeSearchSettings


def decode_forest(
    uses: Uses, models: OrderModels, scorer: LogLinear, settings: TreeSearchSettings, n: int
) -> NBest:
    margin, order = margin_of(scorer, settings.margin), LearnedOrder(Pairs(uses), models)
    templates = order.place(scorer.weights_of(PLACEMENT), settings.orders, margin / 2)
    chains = _Chains(uses, templates)
    forest, owner = chains.forest(
        rule_scores(uses, scorer, PLACEMENT)[templates.use] + templates.score
    )
    model, weight = scorer.of_kind(LanguageModel)["LM0"], scorer.weights_of("LM0")[0]

    def read(state: Tensor, words: Ragged) -> tuple[Tensor, Tensor]:
        score, state = model.read(state, words)
        return score * weight, state

    reader = Reader(read, model.model.start_state, model.model.order)
    items = intersect(
        forest,
        forest.features[:, 0],
        owner,
        reader,
        Beam(settings.beam, settings.candidates, margin),
    )
    best = k_best(items, items.features[:, 0], n)
    links = best.edges.with_values(items.label[best.edges.values])
    opening = links.keep(chains.place[links.values] == 0)
    chosen = chains.template[opening.values]
    found = TreeDerivations(
        best.sentence, opening.with_values(templates.use[chosen]), chains.words.join(links)
    )
    distinct, which = chosen.unique(return_inverse=True)
    return describe(
        uses, found, scorer, {"placement": order.values(templates.select(distinct))[which]}
    )


class _Chains:
    """A template with k slots has k + 1 *links*. Link i takes its i-th child, if i > 0."""

    def __init__(self, uses: Uses, templates: Templates) -> None:
        self.uses, self.use = uses, templates.use
        is_word, index = unit_indices(uses, templates)
        self.slots = uses.slots.lengths[templates.use]
        self.template, self.place = expand_ranges(torch.zeros_like(self.slots), self.slots + 1)
        link = offsets_of(~is_word)[1:] + templates.units.value_to_row  # [unit]
        words, slots = where(is_word), where(~is_word)
        self.words = Ragged.from_rows(index[words], link[words], len(self.place))
        self.child = torch.full_like(self.place, -1).index_copy(
            0, link[slots], uses.slots.values[index[slots]]
        )

    def forest(self, template_scores: Tensor) -> tuple[Forest, Tensor]:
        """The forest, whose edges are labelled by link, and the word or run that each node
        serves."""
        trees, rules, count = self.uses.trees, self.uses.rules, len(self.uses.trees.head)
        rootless = where(rules["first"] != rules["last"])
        runs, use_to_run = pair_key(rules["first"], rules["last"])[rootless].unique(
            return_inverse=True
        )
        run_first, run_last = split_key(runs)
        owner = rules["first"].index_copy(0, rootless, count + use_to_run)[self.use][
            self.template
        ]  # [link]
        owners = count + len(runs)
        phase = torch.cat([2 * trees.height, 2 * trees.height[trees.head[run_first]] - 1])
        steps = int(self.slots.max()) + 1
        link = positions(self.place)
        head = torch.where(self.place == self.slots[self.template], owner, owners + link)
        level = torch.cat([phase * steps + steps - 1, phase[owner] * steps + self.place])

        start, end, run = self._skips(run_first, run_last)
        before = torch.where(self.place > 0, owners + link - 1, -1)
        tails = torch.cat(
            [torch.stack([before, self.child], 1), torch.stack([before[start], count + run], 1)]
        )
        label = torch.cat([link, end])
        scores = (template_scores[self.template] * (self.place == 0))[label]

        serves = torch.cat([positions(phase), owner])
        sentence = trees.node_to_sentence[torch.cat([positions(trees.head), run_first])][serves]
        words = self.words.with_values(rules.target.values[self.words.values]).select(label)
        forest, number = Forest.arranged(
            level, sentence, trees.roots, head[label], tails, words, scores[:, None]
        )
        return replace(forest, label=label[forest.label]), serves.index_copy(0, number, serves)

    def _skips(self, run_first: Tensor, run_last: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """(first link, last link, run) wherever a run's children follow each other without
        words."""
        trees = self.uses.trees
        rank = torch.where(self.child >= 0, trees.sibling_rank[self.child], -3)
        follows = (rank == rank.roll(1) + 1) & (self.words.lengths.roll(1) == 0)
        stretch = (~follows).cumsum(0)
        starting = Ragged.from_rows(positions(run_first), run_first, len(trees.head))
        links = where(self.child >= 0)
        runs = starting.select(self.child[links])
        start, run = links[runs.value_to_row], runs.values
        end = start + trees.sibling_rank[run_last[run]] - trees.sibling_rank[run_first[run]]
        fits = where((end < len(rank)) & (stretch[end.clamp(max=len(rank) - 1)] == stretch[start]))
        return start[fits], end[fits], run[fits]

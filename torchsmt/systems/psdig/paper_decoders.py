"""The decoders of section 4: dynamic programming for equation 14, and the greedy climb on 15.

Both work on *choices*: for each position of a sentence, the template to use if a rule starts there.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmt.features.builtin import UNKNOWN_WORD_PENALTY, LanguageModel
from torchsmt.features.loglinear import LogLinear, weighted_sum
from torchsmt.ops.hashing import mix, pair_key, split_key
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.search.forest import Forest
from torchsmt.search.kbest import k_best
from torchsmt.search.nbest import NBest, best_distinct
from torchsmt.systems.psdig.derivations import (
    TreeDerivations,
    describe,
    rule_scores,
)
from torchsmt.systems.psdig.features import ORIGINAL_WEIGHTS, ROOT, TREE_MODEL, TreeModel
from torchsmt.systems.psdig.matching import Uses
from torchsmt.systems.psdig.order_models import OrderModels
from torchsmt.systems.psdig.placement import Pairs, place_by_direction
from torchsmt.systems.psdig.settings import TreeSearchSettings
from torchsmt.text.vocabulary import EOS

_NO_WORD = EOS  # the head of a rule that writes nothing
_MAX_STEPS = 200


@dataclass(frozen=True)
class Solutions(Records):
    sentence: Tensor
    uses: Ragged
    slots: Ragged  # that each of those uses fills
    words: Ragged
    score: Tensor


class PaperSearch:
    """Each use has one template, so a choice is a use. Slots after those of the uses hold the
    roots."""

    def __init__(self, uses: Uses, models: OrderModels, scorer: LogLinear) -> None:
        self.uses = uses
        self.scorer = scorer
        trees = uses.trees
        rules = uses.rules
        self.tree_model = scorer.of_kind(TreeModel)[TREE_MODEL]
        pairs = Pairs(uses)
        odds, mirrored = models.attachment(trees, uses.slots.values)
        templates = place_by_direction(pairs, odds > 0)
        templates = templates.select(templates.use.argsort())
        is_word, index = pairs.split(templates)
        self.symbols = templates.units.with_values(torch.where(is_word, index, -1 - index))

        target = rules.target
        padded = torch.cat([target.values, target.values.new_full((1,), _NO_WORD)])

        def word(use: Tensor, unit: Tensor) -> Tensor:
            return padded[torch.where(target.lengths[use] > 0, target.offsets[use] + unit, -1)]

        self.head_word = word(positions(rules["head"]), rules["head"])
        self.child = torch.cat([uses.slots.values, trees.roots])
        self.parent_word = torch.cat(
            [word(pairs.slot_to_use, pairs.attachment_unit()), torch.full_like(trees.roots, ROOT)]
        )
        self.attachment = torch.cat([logsigmoid(odds.abs()) + mirrored, odds.new_zeros(len(trees))])
        self.root_slots = len(odds) + positions(trees.roots)
        node, use = rules["first"].sort(stable=True)
        self.uses_at = Ragged.from_rows(use, node, len(trees.head))
        self.local = rule_scores(uses, scorer, TREE_MODEL)

    def original(self, k: int) -> tuple[Tensor, Tensor]:
        """The k best derivations under equation 14, as their sentences and [row, position] choices.

        A child sees only the word that it attaches to, so the time is linear in the tree's size.
        """
        trees = self.uses.trees
        rules = self.uses.rules
        count = len(self.uses.rules)
        features = {
            name: self.scorer[name](rules)
            for name in ("Channel", "Decomposition", UNKNOWN_WORD_PENALTY)
        }
        values = self.scorer.assemble(features, count)
        names = self.scorer.names
        local = weighted_sum(
            values, values.new_tensor([ORIGINAL_WEIGHTS.get(name, 0.0) for name in names])
        )
        contexts, slot_to_context = pair_key(self.child, self.parent_word).unique(
            return_inverse=True
        )
        child, parent = split_key(contexts)
        fillers = self.uses_at.select(child)
        context = fillers.value_to_row
        filler = fillers.values
        slots = self.uses.slots
        local = local + segment_sum(self.attachment[: len(slots.values)], slots.value_to_row, count)
        below = slots.with_values(count + slot_to_context[: len(slots.values)]).padded(
            -1, max(int(slots.lengths.max()), 1)
        )
        fills = torch.full((len(filler), below.shape[1]), -1, device=filler.device)
        fills[:, 0] = filler
        every = positions(local)
        node = torch.cat([rules["first"], child])
        scores = torch.cat(
            [local, self.tree_model.lexical(parent[context], self.head_word[filler])]
        )
        forest, number = Forest.arranged(
            node_level=2 * trees.height[node] + (positions(node) >= count),
            node_to_sentence=trees.node_to_sentence[node],
            roots=count + slot_to_context[self.root_slots],
            head=torch.cat([every, count + context]),
            tails=torch.cat([below, fills]),
            words=Ragged.from_padded(torch.cat([every, torch.full_like(filler, -1)])[:, None]),
            features=scores[:, None],
        )
        inside = forest.inside(forest.features[:, 0])[number[:count]]
        spare = segment_top_k(
            inside, rules["first"], len(trees.head), 1
        )  # for words that rules cover
        default = torch.zeros_like(trees.head).index_copy(0, rules["first"][spare], spare)
        best = k_best(forest, forest.features[:, 0], k)
        used = forest.words.join(best.edges)
        choices = trees.words.with_values(default).padded(0)[best.sentence]
        choices[used.value_to_row, trees.position[rules["first"][used.values]]] = used.values
        return best.sentence, choices

    def realize(self, sentence: Tensor, choices: Tensor) -> Solutions:
        """Rewrite slots as templates, from the root down, and score the result by equation 15."""
        position = self.uses.trees.position
        text = Ragged.from_lengths(-1 - self.root_slots[sentence], torch.ones_like(sentence))
        filled = []
        while len(open_ := where(text.values < 0)):
            row = text.value_to_row[open_]
            slot = -1 - text.values[open_]
            use = choices[row, position[self.child[slot]]]
            filled.append(torch.stack([row, use, slot]))
            kept = Ragged.from_lengths(text.values, torch.ones_like(text.values))
            parts = positions(text.values).index_copy(0, open_, len(kept) + positions(open_))
            text = Ragged.cat([kept, self.symbols.select(use)]).join(text.with_values(parts))
        steps = torch.cat(filled, dim=1)
        row, use, slot = steps[:, steps[0].argsort(stable=True)]
        attached = (
            self.tree_model.lexical(self.parent_word[slot], self.head_word[use])
            + self.attachment[slot]
        )
        score = segment_sum(
            self.local[use] + self.scorer.score(TREE_MODEL, attached[:, None]), row, len(sentence)
        )
        for name, model in self.scorer.of_kind(LanguageModel).items():
            score = score + self.scorer.score(name, model.score_sentences(self._spelled(text)))
        uses = Ragged.from_rows(use, row, len(sentence))
        return Solutions(sentence, uses, uses.with_values(slot), text, score)

    def greedy(self, settings: TreeSearchSettings, n: int) -> Solutions:
        """Section 4.4. Each step tries some random changes of one choice, and takes the best if it
        helps. The random numbers are hashes of the step, so they do not depend on the batch."""
        trees = self.uses.trees
        tries = settings.greedy_proposals
        sentences, choices = self.original(1)
        seen = current = self.realize(sentences, choices)
        score = current.score
        steps = (trees.words.lengths * settings.greedy_steps).clamp(max=_MAX_STEPS)
        for step in range(int(steps.max())):
            sentence = where(steps > step).repeat_interleave(tries)
            draw = mix(positions(sentence) % tries, step)
            position = ((draw >> 20) & 0xFFFFF) % trees.words.lengths[sentence]
            node = trees.words.offsets[sentence] + position
            pick = ((draw >> 40) & 0xFFFFF) % self.uses_at.lengths[node].clamp(min=1)
            use = self.uses_at.values[
                (self.uses_at.offsets[node] + pick).clamp(max=len(self.local) - 1)
            ]
            proposed = choices[sentence].scatter(1, position[:, None], use[:, None])
            tried = self.realize(sentence, proposed)
            best = segment_top_k(tried.score, sentence, len(trees), 1)
            best = best[where(tried.score[best] > score[sentence[best]])]
            choices[sentence[best]] = proposed[best]
            score = score.index_copy(0, sentence[best], tried.score[best])
            seen = self.distinct(Solutions.cat([seen, tried]), n)
        return seen

    def distinct(self, solutions: Solutions, n: int) -> Solutions:
        words = self._spelled(solutions.words)
        count = len(self.root_slots)
        return solutions.select(best_distinct(solutions.sentence, words, solutions.score, count, n))

    def describe(self, solutions: Solutions) -> NBest:
        slot = solutions.slots.values
        use = solutions.uses.values
        context = {
            "parent_word": self.parent_word[slot],
            "head_word": self.head_word[use],
            "attachment": self.attachment[slot],
        }
        found = TreeDerivations(solutions.sentence, solutions.uses, solutions.words)
        return describe(self.uses, found, self.scorer, context)

    def _spelled(self, words: Ragged) -> Ragged:
        return words.with_values(self.uses.rules.target.values[words.values])

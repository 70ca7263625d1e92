"""The decoders of section 4: dynamic programming for equation 14, and greedy search for 15.

Both work on *choices*: for each position of a sentence, the use to take if a rule starts there.
In "sie sieht den Ball", the choices [0, 5, 2, 7] start with use 5 at the root "sieht". If that use
covers "sieht Ball", its slots are filled by the uses 0 and 2, and use 7 is not read.
"""

from dataclasses import dataclass
from typing import NamedTuple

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
from torchsmt.systems.psdig.derivations import TreeDerivations, describe, rule_scores
from torchsmt.systems.psdig.features import ORIGINAL_WEIGHTS, ROOT, TREE_MODEL, TreeModel
from torchsmt.systems.psdig.matching import Uses
from torchsmt.systems.psdig.order_models import OrderModels
from torchsmt.systems.psdig.placement import UnitPairs, place_by_direction
from torchsmt.systems.psdig.settings import TreeSearchSettings
from torchsmt.text.vocabulary import EOS

_NO_WORD = EOS  # the head of a rule that writes nothing
_MAX_GREEDY_STEPS = 200


@dataclass(frozen=True)
class Solutions(Records):
    """Scored derivations, one a row."""

    sentence: Tensor
    uses: Ragged
    slots: Ragged  # that each of those uses fills
    words: Ragged  # in output order, as indices into the target words of all uses
    score: Tensor  # by equation 15


class _Fillings(NamedTuple):
    """The uses that some derivations put into slots, sorted by derivation."""

    derivation: Tensor  # [filling]
    use: Tensor
    slot: Tensor


class PaperSearch:
    """Both decoders for one batch.

    Each use has one template, so a choice of use settles the order too. After the slots of the uses
    comes one more slot for each sentence, which holds its root.
    """

    def __init__(self, uses: Uses, models: OrderModels, scorer: LogLinear) -> None:
        self.uses = uses
        self.scorer = scorer
        self.tree_model = scorer.of_kind(TreeModel)[TREE_MODEL]
        trees = uses.trees
        pairs = UnitPairs(uses)
        right_log_odds, keeps_head = models.attachment(trees, uses.slots.values)

        # For each use: its template, its head word, and its score without the tree model.
        self.symbols = _template_symbols(pairs, to_the_right=right_log_odds > 0)
        self.head_word, parent_word = _head_and_parent_words(pairs)
        self.use_scores = rule_scores(uses, scorer, TREE_MODEL)

        # For each slot: its source node, the target word that it attaches to, and the log of the
        # direction and synchronous factors of equation 11.
        likelier_side = logsigmoid(right_log_odds.abs())
        root_attachment = right_log_odds.new_zeros(len(trees))
        self.child = torch.cat([uses.slots.values, trees.roots])
        self.parent_word = torch.cat([parent_word, torch.full_like(trees.roots, ROOT)])
        self.attachment = torch.cat([likelier_side + keeps_head, root_attachment])
        self.root_slots = len(uses.slots.values) + positions(trees.roots)  # [sentence]

        sorted_nodes, uses_by_node = uses.rules["first"].sort(stable=True)
        self.node_to_uses = Ragged.from_rows(uses_by_node, sorted_nodes, len(trees.head))

    def original(self, k: int) -> tuple[Tensor, Tensor]:
        """Returns the k best derivations under equation 14, as their sentences and their choices.

        The choices are [derivation, position]. A child sees only the word that it attaches to, so
        the time is linear in the tree's size.
        """
        trees = self.uses.trees
        use_to_node = self.uses.rules["first"]
        forest, use_to_forest_node = self._original_forest()

        # A word inside a larger rule needs a choice too, so every word starts with its best use.
        use_inside = forest.inside(forest.features[:, 0])[use_to_forest_node]
        best_uses = segment_top_k(use_inside, use_to_node, len(trees.head), 1)
        node_to_best = torch.zeros_like(trees.head).index_copy(0, use_to_node[best_uses], best_uses)
        default_choices = trees.words.with_values(node_to_best).padded(0)  # [sentence, position]

        best = k_best(forest, forest.features[:, 0], k)
        chosen = forest.words.join(best.edges)  # [derivation]: its uses
        chosen_position = trees.position[use_to_node[chosen.values]]
        choices = default_choices[best.sentence]
        choices[chosen.value_to_row, chosen_position] = chosen.values
        return best.sentence, choices

    def _original_use_scores(self) -> Tensor:
        """Returns each use's score under equation 14, but for the lexical factor of equation 11."""
        rules = self.uses.rules
        slots = self.uses.slots
        names = "Channel", "Decomposition", UNKNOWN_WORD_PENALTY
        features = {name: self.scorer[name](rules) for name in names}
        values = self.scorer.assemble(features, len(rules))  # [use, feature]
        weights = values.new_tensor([ORIGINAL_WEIGHTS.get(name, 0.0) for name in self.scorer.names])
        rule_score = weighted_sum(values, weights)

        slot_attachment = self.attachment[: len(slots.values)]  # without the roots' slots
        return rule_score + segment_sum(slot_attachment, slots.value_to_row, len(rules))

    def _original_forest(self) -> tuple[Forest, Tensor]:
        """Returns the forest of equation 14, and the number of each use's node in it.

        A *context* is a source node with a target word that it may attach to. The forest has a node
        for each use, and after those one for each context. A use has one edge, whose tails are the
        contexts of its slots and whose one "word" is the use itself. A context has an edge for each
        use that starts at its source node, which is scored by the tree model.
        """
        trees = self.uses.trees
        slots = self.uses.slots
        use_count = len(self.uses.rules)
        context_keys = pair_key(self.child, self.parent_word)  # [slot]
        contexts, slot_to_context = context_keys.unique(return_inverse=True)
        context_node, context_word = split_key(contexts)

        # The edges of the uses.
        use_scores = self._original_use_scores()
        all_uses = positions(use_scores)
        arity = max(int(slots.lengths.max()), 1)
        slot_tails = use_count + slot_to_context[: len(slots.values)]
        use_tails = slots.with_values(slot_tails).padded(-1, arity)  # [use, arity]

        # The edges of the contexts.
        context_to_uses = self.node_to_uses.select(context_node)
        edge_to_context = context_to_uses.value_to_row
        edge_to_use = context_to_uses.values
        context_tails = torch.full((len(edge_to_use), arity), -1, device=edge_to_use.device)
        context_tails[:, 0] = edge_to_use
        context_scores = self.tree_model.lexical(
            context_word[edge_to_context], self.head_word[edge_to_use]
        )

        source_node = torch.cat([self.uses.rules["first"], context_node])  # [forest node]
        is_context = positions(source_node) >= use_count
        edge_words = torch.cat([all_uses, torch.full_like(edge_to_use, -1)])  # -1 is no word
        forest, new_number = Forest.arranged(
            node_level=2 * trees.height[source_node] + is_context,
            node_to_sentence=trees.node_to_sentence[source_node],
            roots=use_count + slot_to_context[self.root_slots],
            head=torch.cat([all_uses, use_count + edge_to_context]),
            tails=torch.cat([use_tails, context_tails]),
            words=Ragged.from_padded(edge_words[:, None]),
            features=torch.cat([use_scores, context_scores])[:, None],
        )
        return forest, new_number[:use_count]

    def realize(self, sentence: Tensor, choices: Tensor) -> Solutions:
        """Returns the derivation that each row of `choices` leads to, scored by equation 15."""
        derivation_count = len(sentence)
        words, fillings = self._expand(sentence, choices)

        lexical = self.tree_model.lexical(
            self.parent_word[fillings.slot], self.head_word[fillings.use]
        )
        tree_model = lexical + self.attachment[fillings.slot]  # [filling]
        tree_scores = self.scorer.score(TREE_MODEL, tree_model[:, None])
        filling_scores = self.use_scores[fillings.use] + tree_scores
        score = segment_sum(filling_scores, fillings.derivation, derivation_count)
        for name, model in self.scorer.of_kind(LanguageModel).items():
            log_probability = model.score_sentences(self._word_ids(words))
            score = score + self.scorer.score(name, log_probability)

        uses = Ragged.from_rows(fillings.use, fillings.derivation, derivation_count)
        slots = uses.with_values(fillings.slot)
        return Solutions(sentence, uses, slots, words, score)

    def _expand(self, sentence: Tensor, choices: Tensor) -> tuple[Ragged, _Fillings]:
        """Rewrites slots as the templates of the chosen uses, from the root down.

        Returns each derivation's words, and the slots that were filled on the way.
        """
        node_to_position = self.uses.trees.position
        root_symbols = _slot_to_symbol(self.root_slots[sentence])
        text = Ragged.from_lengths(root_symbols, torch.ones_like(sentence))  # [derivation]
        levels = []
        while True:
            open_places = where(text.values < 0)
            if len(open_places) == 0:
                break
            derivation = text.value_to_row[open_places]
            slot = _symbol_to_slot(text.values[open_places])
            use = choices[derivation, node_to_position[self.child[slot]]]
            levels.append(torch.stack([derivation, use, slot]))
            text = _substitute(text, open_places, self.symbols.select(use))

        fillings = torch.cat(levels, dim=1)  # [3, filling]
        by_derivation = fillings[0].argsort(stable=True)
        derivation, use, slot = fillings[:, by_derivation]
        return text, _Fillings(derivation, use, slot)

    def greedy(self, settings: TreeSearchSettings, n: int) -> Solutions:
        """Returns the n best distinct solutions that the greedy search of section 4.4 comes across.

        It starts from the best derivation under equation 14. Each step tries some random changes of
        one choice, and takes the best if it helps.
        """
        trees = self.uses.trees
        sentences, choices = self.original(1)
        best_seen = self.realize(sentences, choices)
        current_score = best_seen.score  # [sentence]
        step_count = (trees.words.lengths * settings.greedy_steps).clamp(max=_MAX_GREEDY_STEPS)
        for step in range(int(step_count.max())):
            active_sentences = where(step_count > step)
            proposal_to_sentence = active_sentences.repeat_interleave(settings.greedy_proposals)
            proposals = self._propose(
                choices, proposal_to_sentence, settings.greedy_proposals, step
            )
            tried = self.realize(proposal_to_sentence, proposals)

            best = segment_top_k(tried.score, proposal_to_sentence, len(trees), 1)
            improves = tried.score[best] > current_score[proposal_to_sentence[best]]
            accepted = best[where(improves)]
            improved_sentences = proposal_to_sentence[accepted]
            choices[improved_sentences] = proposals[accepted]
            current_score = current_score.index_copy(0, improved_sentences, tried.score[accepted])
            best_seen = self.distinct(Solutions.cat([best_seen, tried]), n)
        return best_seen

    def _propose(self, choices: Tensor, sentence: Tensor, per_sentence: int, step: int) -> Tensor:
        """Returns [proposal, position]: the choices of each `sentence`, with one drawn anew.

        The random numbers are hashes of the step and of the proposal's number within its sentence,
        so they do not depend on the batch.
        """
        words = self.uses.trees.words
        proposal_number = positions(sentence) % per_sentence
        position_draw, use_draw = _two_draws(mix(proposal_number, step))

        position = position_draw % words.lengths[sentence]
        node = words.offsets[sentence] + position
        use_count = self.node_to_uses.lengths[node].clamp(min=1)  # a word in a term may have none
        index = self.node_to_uses.offsets[node] + use_draw % use_count
        use = self.node_to_uses.values[index.clamp(max=len(self.use_scores) - 1)]
        return choices[sentence].scatter(1, position[:, None], use[:, None])

    def distinct(self, solutions: Solutions, n: int) -> Solutions:
        """Returns each sentence's n best solutions that differ in their words."""
        words = self._word_ids(solutions.words)
        sentence_count = len(self.root_slots)
        best = best_distinct(solutions.sentence, words, solutions.score, sentence_count, n)
        return solutions.select(best)

    def describe(self, solutions: Solutions) -> NBest:
        """Returns the solutions as hypotheses."""
        slot = solutions.slots.values
        use = solutions.uses.values
        context = {
            "parent_word": self.parent_word[slot],
            "head_word": self.head_word[use],
            "attachment": self.attachment[slot],
        }
        derivations = TreeDerivations(solutions.sentence, solutions.uses, solutions.words)
        return describe(self.uses, derivations, self.scorer, context)

    def _word_ids(self, words: Ragged) -> Ragged:
        """Returns the vocabulary ids of indices into the target words of all uses."""
        return words.with_values(self.uses.rules.target.values[words.values])


def _slot_to_symbol(slot: Tensor) -> Tensor:
    """Returns the negative symbols that stand for slots: -1 for slot 0, -2 for slot 1."""
    return -1 - slot


def _symbol_to_slot(symbol: Tensor) -> Tensor:
    """Returns the slots that negative symbols stand for."""
    return -1 - symbol


def _template_symbols(pairs: UnitPairs, to_the_right: Tensor) -> Ragged:
    """Returns each use's one template, as a row of symbols.

    A word's symbol is its index among the target words of all uses. So [10, -4, 11] is word 10,
    then slot 3, then word 11.
    """
    templates = place_by_direction(pairs, to_the_right)
    templates = templates.select(templates.use.argsort())
    is_word, index = pairs.split(templates)
    return templates.units.with_values(torch.where(is_word, index, _slot_to_symbol(index)))


def _head_and_parent_words(pairs: UnitPairs) -> tuple[Tensor, Tensor]:
    """Returns each use's head word, and the target word that each slot's child attaches to."""
    target = pairs.uses.rules.target
    head_place = pairs.uses.rules["head"]  # [use]
    words = torch.cat([target.values, target.values.new_full((1,), _NO_WORD)])

    def word_at(use: Tensor, place: Tensor) -> Tensor:
        """Returns the word at a place in each use, or `_NO_WORD` if the use writes nothing."""
        index = torch.where(target.lengths[use] > 0, target.offsets[use] + place, -1)
        return words[index]

    head_word = word_at(positions(head_place), head_place)
    parent_word = word_at(pairs.slot_to_use, pairs.attachment_unit())
    return head_word, parent_word


def _substitute(text: Ragged, places: Tensor, replacements: Ragged) -> Ragged:
    """Returns `text` with the value at each of `places` replaced by a row of `replacements`.

    The text [[7, -1, 8]] with the places [1] and the replacements [[3, -2]] gives [[7, 3, -2, 8]].
    """
    single_values = Ragged.from_lengths(text.values, torch.ones_like(text.values))
    pieces = Ragged.cat([single_values, replacements])
    replacement_pieces = len(single_values) + positions(places)
    value_to_piece = positions(text.values).index_copy(0, places, replacement_pieces)
    return pieces.join(text.with_values(value_to_piece))


def _two_draws(digest: Tensor) -> tuple[Tensor, Tensor]:
    """Returns two random numbers of 20 bits from each hash: its bits 20 to 39, and 40 to 59."""
    return (digest >> 20) & 0xFFFFF, (digest >> 40) & 0xFFFFF

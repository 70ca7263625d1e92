"""Turns derivations, whichever decoder found them, into hypotheses.

A *step* is one use of a rule in one derivation. The steps of all derivations are numbered in a row.
"""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.features.builtin import LanguageModel
from torchsmt.features.contract import Edges, LocalFeature
from torchsmt.features.loglinear import LogLinear, weighted_sum
from torchsmt.ops.hashing import pair_key
from torchsmt.ops.ragged import Ragged, offsets_of
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_sum
from torchsmt.search.nbest import Candidates, NBest
from torchsmt.syntax.trees import Trees
from torchsmt.systems.psdig.matching import Uses


@dataclass(frozen=True)
class TreeDerivations(Records):
    """Derivations as the decoders return them.

    Say that use 5 writes "the ball", which are the target words 10 and 11 of all uses, and that
    use 2 writes "red", which is word 4. Then "the red ball" has the uses [5, 2] and the words
    [10, 4, 11].
    """

    sentence: Tensor  # [derivation]
    uses: Ragged  # [derivation]: the use of each of its steps
    words: Ragged  # [derivation]: in output order, as indices into the target words of all uses


def rule_scores(uses: Uses, scorer: LogLinear, context: str) -> Tensor:
    """Returns each use's weighted score under the local features.

    The feature named `context` is left out, because it needs more than the rule.
    """
    total = scorer.weights.new_zeros(len(uses.rules))  # [use]
    for name, feature in scorer.of_kind(LocalFeature).items():
        if name != context:
            total = total + scorer.score(name, feature(uses.rules))
    return total


def local_features(steps: Edges, scorer: LogLinear) -> Tensor:
    """Returns the values of the local features as [step, feature], with zero for the others."""
    values = {name: feature(steps) for name, feature in scorer.of_kind(LocalFeature).items()}
    return scorer.assemble(values, len(steps))


def describe(
    uses: Uses, derivations: TreeDerivations, scorer: LogLinear, context: Mapping[str, Tensor]
) -> NBest:
    """Returns the derivations as hypotheses, with their features, word links and rules.

    `context` has further columns for the features, with a row for each step.
    """
    trees = uses.trees
    steps = uses.rules.select(derivations.uses.values, **context)
    step_to_derivation = derivations.uses.value_to_row
    rule_number = derivations.uses.value_to_column  # [step]: its place within its derivation

    word_ids = uses.rules.target.values[derivations.words.values]
    words = derivations.words.with_values(word_ids)
    features = _feature_totals(steps, step_to_derivation, words, scorer)

    word_to_output, output_to_step = _output_order(uses, derivations, steps, step_to_derivation)
    links = _word_links(trees, derivations, steps, word_to_output)
    source_rules = _source_rules(trees, derivations, steps, step_to_derivation, rule_number)
    rule_parents = _rule_parents(trees, steps, step_to_derivation, source_rules)

    hypotheses = Candidates(
        sentence=derivations.sentence,
        words=words,
        origins=words.with_values(steps["origin"][output_to_step]),
        links=links,
        source_rules=source_rules,
        rule_parents=derivations.uses.with_values(rule_parents),
        target_rules=words.with_values(rule_number[output_to_step]),
        notes=Ragged.empty(derivations.sentence),
        features=features,
        score=weighted_sum(features, scorer.weights),
    )
    return NBest.spelled(hypotheses, uses.rules.vocabulary)


def _feature_totals(
    steps: Edges, step_to_derivation: Tensor, words: Ragged, scorer: LogLinear
) -> Tensor:
    """Returns [derivation, feature]: the sums of the local features, and the n-gram scores."""
    derivation_count = len(words)
    step_features = local_features(steps, scorer)  # [step, feature]
    local_totals = segment_sum(step_features, step_to_derivation, derivation_count)
    language_models = scorer.of_kind(LanguageModel)
    ngram_scores = {name: model.score_sentences(words) for name, model in language_models.items()}
    return local_totals + scorer.assemble(ngram_scores, derivation_count)


def _output_order(
    uses: Uses, derivations: TreeDerivations, steps: Edges, step_to_derivation: Tensor
) -> tuple[Tensor, Tensor]:
    """Returns the place in the output of each word of the steps, and each output word's step.

    In the example of `TreeDerivations`, the steps write the words [10, 11, 4] and the output is
    [10, 4, 11]. The results are [0, 2, 1] and [0, 1, 0].
    """
    word_to_step = steps.target.value_to_row
    step_start = uses.rules.target.offsets[derivations.uses.values]  # [step]
    word_index = step_start[word_to_step] + steps.target.value_to_column  # among those of all uses

    # The words step by step, and the same words in output order, sort into the same sequence.
    sorted_to_word = pair_key(step_to_derivation[word_to_step], word_index).argsort()
    output = derivations.words
    sorted_to_output = pair_key(output.value_to_row, output.values).argsort()

    word_to_output = torch.empty_like(word_index).index_copy(0, sorted_to_word, sorted_to_output)
    output_to_step = torch.empty_like(word_index).index_copy(0, word_to_output, word_to_step)
    return word_to_output, output_to_step


def _word_links(
    trees: Trees, derivations: TreeDerivations, steps: Edges, word_to_output: Tensor
) -> Ragged:
    """Returns each derivation's word links, as pairs (source position, target position)."""
    members = steps["members"]
    rule_links = steps["links"]  # pairs (place among the members, place among the target words)
    link_to_step = rule_links.value_to_row

    link_to_member = members.offsets[link_to_step] + rule_links.values[:, 0]
    source_position = trees.position[members.values[link_to_member]]

    link_to_word = steps.target.offsets[link_to_step] + rule_links.values[:, 1]
    target_position = derivations.words.value_to_column[word_to_output[link_to_word]]

    links = torch.stack([source_position, target_position], dim=1)  # [link, 2]
    return Ragged(links, rule_links.offsets[derivations.uses.offsets])


def _source_rules(
    trees: Trees,
    derivations: TreeDerivations,
    steps: Edges,
    step_to_derivation: Tensor,
    rule_number: Tensor,
) -> Ragged:
    """Returns, for each derivation, the number of the rule that covers each source word."""
    members = steps["members"]
    offsets = offsets_of(trees.words.lengths[derivations.sentence])  # [derivation + 1]
    member_to_derivation = step_to_derivation[members.value_to_row]
    member_to_word = offsets[member_to_derivation] + trees.position[members.values]
    member_to_rule = rule_number[members.value_to_row]
    word_to_rule = torch.empty_like(member_to_word).index_copy(0, member_to_word, member_to_rule)
    return Ragged(word_to_rule, offsets)


def _rule_parents(
    trees: Trees, steps: Edges, step_to_derivation: Tensor, source_rules: Ragged
) -> Tensor:
    """Returns, for each step, the number of the rule that it hangs from, or -1 at the root."""
    parent_node = trees.head[steps["first"]]  # [step]
    parent_position = trees.position[parent_node] * (parent_node >= 0)  # 0 at the root
    parent_word = source_rules.offsets[step_to_derivation] + parent_position
    return source_rules.values[parent_word].masked_fill(parent_node < 0, -1)

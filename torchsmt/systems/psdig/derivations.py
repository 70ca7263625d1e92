"""Turns derivations, whichever decoder found them, into hypotheses."""

from collections.abc import Mapping
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.features.builtin import LanguageModel
from torchsmt.features.contract import LocalFeature
from torchsmt.features.loglinear import LogLinear, weighted_sum
from torchsmt.ops.hashing import pair_key
from torchsmt.ops.ragged import Ragged, offsets_of
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_sum
from torchsmt.search.nbest import Candidates, NBest
from torchsmt.systems.psdig.matching import Uses


@dataclass(frozen=True)
class TreeDerivations(Records):
    sentence: Tensor
    uses: Ragged
    words: Ragged  # in output order, as indices into the target words of all uses


def rule_scores(uses: Uses, scorer: LogLinear, context: str) -> Tensor:
    """[use]: the score of all local features but `context`, which needs more than the rule."""
    total = scorer.weights.new_zeros(len(uses.rules))
    for name, feature in scorer.of_kind(LocalFeature).items():
        if name != context:
            total = total + scorer.score(name, feature(uses.rules))
    return total


def describe(
    uses: Uses, found: TreeDerivations, scorer: LogLinear, context: Mapping[str, Tensor]
) -> NBest:
    """`context` has further columns for the features, with a row for each use in each
    derivation."""
    trees = uses.trees
    step_to_path = found.uses.value_to_row
    rule = found.uses.value_to_column
    steps = uses.rules.select(found.uses.values, **context)
    words = found.words.with_values(uses.rules.target.values[found.words.values])
    local = {name: feature(steps) for name, feature in scorer.of_kind(LocalFeature).items()}
    features = segment_sum(scorer.assemble(local, len(steps)), step_to_path, len(found))
    read = {
        name: model.score_sentences(words) for name, model in scorer.of_kind(LanguageModel).items()
    }
    features = features + scorer.assemble(read, len(found))

    # The words step by step, and the same words in output order, sort into the same sequence.
    word_to_step = steps.target.value_to_row
    index = (
        uses.rules.target.offsets[found.uses.values][word_to_step] + steps.target.value_to_column
    )
    by_step = pair_key(step_to_path[word_to_step], index).argsort()
    output = torch.empty_like(index).index_copy(
        0, by_step, pair_key(words.value_to_row, found.words.values).argsort()
    )
    step_of = torch.empty_like(index).index_copy(0, output, word_to_step)

    members = steps["members"]
    links = steps["links"]
    step = links.value_to_row
    source = trees.position[members.values[members.offsets[step] + links.values[:, 0]]]
    target = words.value_to_column[output[steps.target.offsets[step] + links.values[:, 1]]]
    offsets = offsets_of(trees.words.lengths[found.sentence])
    covered = offsets[step_to_path[members.value_to_row]] + trees.position[members.values]
    source_rules = torch.empty_like(covered).index_copy(0, covered, rule[members.value_to_row])
    above = trees.head[steps["first"]]
    parents = source_rules[
        offsets[step_to_path] + trees.position[above] * (above >= 0)
    ].masked_fill(above < 0, -1)
    hypotheses = Candidates(
        sentence=found.sentence,
        words=words,
        origins=words.with_values(steps["origin"][step_of]),
        links=Ragged(torch.stack([source, target], dim=1), links.offsets[found.uses.offsets]),
        source_rules=Ragged(source_rules, offsets),
        rule_parents=found.uses.with_values(parents),
        target_rules=words.with_values(rule[step_of]),
        notes=Ragged.empty(found.sentence),
        features=features,
        score=weighted_sum(features, scorer.weights),
    )
    return NBest.spelled(hypotheses, uses.rules.vocabulary)

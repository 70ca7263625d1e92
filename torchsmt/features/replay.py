"""Scores finished hypotheses with a feature of any kind, with gradients, whatever system made them.

A local feature sees each rule of a derivation. A stateful one sees each *run*: the words that one
rule writes side by side. In the phrase system both are the phrases that the search scored.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmt.features.contract import (
    Edges,
    Feature,
    GlobalFeature,
    InOrder,
    RecurrentFeature,
    checked,
    checked_finish,
    checked_forward,
)
from torchsmt.ops.groups import members_of
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.search.nbest import NBest
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.vocabulary import OpenVocabulary, Vocabulary


def replay(
    feature: Feature, nbest: NBest, sentences: Sequence[Sentence], vocabulary: Vocabulary
) -> Tensor:
    """Return the feature's values, as [hypothesis, output].

    `vocabulary` numbers the target words as the system does.
    """
    # The feature sees only the sentences that have a hypothesis here.
    used_sentences, hypothesis_to_sentence = nbest.hypotheses.sentence.unique(return_inverse=True)
    sentences = [sentences[index] for index in used_sentences.tolist()]
    nbest = nbest.changed(sentence=hypothesis_to_sentence)
    hypotheses = len(hypothesis_to_sentence)
    if isinstance(feature, GlobalFeature):
        return checked(feature, feature(nbest, sentences), hypotheses)

    if isinstance(feature, RecurrentFeature) and feature.reads_only_words:
        whole = _whole_edges(nbest, sentences, OpenVocabulary(vocabulary))
        values, state = checked_forward(feature, feature.start(hypothesis_to_sentence), whole)
        return values + checked_finish(feature, state, whole)

    by_runs = isinstance(feature, InOrder)
    edges, edge_to_hypothesis = _edges(nbest, sentences, OpenVocabulary(vocabulary), by_runs)
    if isinstance(feature, InOrder):
        return _replay_in_order(feature, edges, edge_to_hypothesis, hypothesis_to_sentence)
    edge_values = checked(feature, feature(edges), len(edge_to_hypothesis))
    return segment_sum(edge_values, edge_to_hypothesis, hypotheses)


def _replay_in_order(
    feature: InOrder,
    edges: Edges,
    edge_to_hypothesis: Tensor,
    hypothesis_to_sentence: Tensor,
) -> Tensor:
    """Return a stateful feature's values, as [hypothesis, output].

    Step n reads the n-th edge of every hypothesis that has one. If `edge_to_hypothesis` is
    [0, 0, 0, 1, 1], then `edge_to_step` is [0, 1, 2, 0, 1].
    """
    first_edge = torch.searchsorted(edge_to_hypothesis, edge_to_hypothesis)  # of its hypothesis
    edge_to_step = positions(edge_to_hypothesis) - first_edge
    steps = int(edge_to_step.max()) + 1 if len(edge_to_step) else 0
    state = feature.start(hypothesis_to_sentence)  # [hypothesis]
    values = []
    value_to_hypothesis = []
    for step in range(steps):
        step_edges = where(edge_to_step == step)
        hypotheses = edge_to_hypothesis[step_edges]
        step_values, next_state = checked_forward(
            feature, state[hypotheses], edges.select(step_edges)
        )
        state = state.to(next_state.dtype).index_copy(0, hypotheses, next_state)
        values.append(step_values)
        value_to_hypothesis.append(hypotheses)
    no_words = Ragged.empty(hypothesis_to_sentence)
    ends = edges.select(hypothesis_to_sentence, sentence=hypothesis_to_sentence, target=no_words)
    values.append(checked_finish(feature, state, ends))
    value_to_hypothesis.append(positions(state))
    return segment_sum(torch.cat(values), torch.cat(value_to_hypothesis), len(state))


def _system_ids(nbest: NBest, vocabulary: OpenVocabulary) -> Tensor:
    """Return the words of all hypotheses, numbered as the system does."""
    words = nbest.hypotheses.words.values
    return words.new_tensor(vocabulary.add_all(nbest.vocabulary.words))[words]


def _whole_edges(nbest: NBest, sentences: Sequence[Sentence], vocabulary: OpenVocabulary) -> Edges:
    """Return an edge for each hypothesis, with only its sentence and its words."""
    target = nbest.hypotheses.words.with_values(_system_ids(nbest, vocabulary))
    return Edges({"sentence": nbest.hypotheses.sentence, "target": target}, sentences, vocabulary)


def _grouped(values: Tensor, value_to_group: Tensor, groups: int) -> tuple[Ragged, Tensor]:
    """Return a row of values for each group, and each value's place in its row.

    The values [a, b, c] in the groups [1, 0, 1] give the rows [[b], [a, c]] and places [0, 0, 1].
    """
    order = members_of(value_to_group, groups)
    rows = order.with_values(values[order.values])
    value_to_place = torch.empty_like(value_to_group).index_copy(
        0, order.values, order.value_to_column
    )
    return rows, value_to_place


def _edges(
    nbest: NBest, sentences: Sequence[Sentence], vocabulary: OpenVocabulary, by_runs: bool
) -> tuple[Edges, Tensor]:
    """Return the edges of all derivations, sorted by hypothesis, and the hypothesis of each.

    An edge is a rule, or with `by_runs` a run. Target words written by the rules [0, 1, 1, 0] make
    three runs, so `word_to_edge` is [0, 1, 1, 2] and `edge_to_rule` is [0, 1, 0].
    """
    hypotheses = nbest.hypotheses
    rules = hypotheses.rule_parents  # this and the next three have a row for each hypothesis
    source_rules = hypotheses.source_rules
    words = hypotheses.words
    links = hypotheses.links

    # From here on, rules, source tokens and target words are numbered across all hypotheses.
    token_to_rule = rules.offsets[source_rules.value_to_row] + source_rules.values
    word_to_rule = rules.offsets[words.value_to_row] + hypotheses.target_rules.values
    if by_runs:
        edge_to_rule, word_to_edge = word_to_rule.unique_consecutive(return_inverse=True)
    else:
        edge_to_rule = positions(rules.values)
        word_to_edge = word_to_rule
    edge_to_hypothesis = rules.value_to_row[edge_to_rule]
    edge_count = len(edge_to_rule)

    word_ids = _system_ids(nbest, vocabulary)
    token_positions = source_rules.value_to_column
    rule_sources, token_to_place = _grouped(token_positions, token_to_rule, len(rules.values))
    edge_targets, word_to_place = _grouped(word_ids, word_to_edge, edge_count)

    link_to_token = source_rules.offsets[links.value_to_row] + links.values[:, 0]
    link_to_word = words.offsets[links.value_to_row] + links.values[:, 1]
    link_places = torch.stack([token_to_place[link_to_token], word_to_place[link_to_word]], dim=1)
    edge_links, _ = _grouped(link_places, word_to_edge[link_to_word], edge_count)

    edge_origins = torch.zeros_like(edge_to_hypothesis).scatter_reduce(
        0, word_to_edge, hypotheses.origins.values, "amax"
    )
    columns: dict[str, Tensor | Ragged] = {
        "sentence": hypotheses.sentence[edge_to_hypothesis],
        "source": rule_sources.select(edge_to_rule),
        "target": edge_targets,
        "links": edge_links,
        "origin": edge_origins,
    }
    return Edges(columns, sentences, vocabulary), edge_to_hypothesis

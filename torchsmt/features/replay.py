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
    StatefulFeature,
    advanced,
    checked,
)
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.search.nbest import NBest
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.vocabulary import OpenVocabulary, Vocabulary


def replay(
    feature: Feature, nbest: NBest, sentences: Sequence[Sentence], vocabulary: Vocabulary
) -> Tensor:
    """[hypothesis, output]. `vocabulary` numbers the target words as the system does."""
    used, sentence = nbest.hypotheses.sentence.unique(return_inverse=True)
    sentences = [sentences[place] for place in used.tolist()]
    nbest = nbest.changed(sentence=sentence)
    if isinstance(feature, GlobalFeature):
        return checked(feature, feature(nbest, sentences), len(sentence))
    by_runs = isinstance(feature, StatefulFeature)
    edges, owner = _edges(nbest, sentences, OpenVocabulary(vocabulary), by_runs)
    if not isinstance(feature, StatefulFeature):
        return segment_sum(checked(feature, feature(edges), len(owner)), owner, len(sentence))

    step = positions(owner) - torch.searchsorted(owner, owner)
    state = feature.start(sentence)
    read = []
    readers = []
    for number in range(int(step.max()) + 1 if len(step) else 0):
        rows = where(step == number)
        readers.append(owner[rows])
        values, reached = advanced(feature, state[readers[-1]], edges.select(rows))
        read.append(values)
        state = state.long().index_copy(0, readers[-1], reached)
    ends = checked(feature, feature.finish(state), len(state))
    return segment_sum(
        torch.cat([*read, ends]), torch.cat([*readers, positions(state)]), len(state)
    )


def _grouped(values: Tensor, group: Tensor, groups: int) -> tuple[Ragged, Tensor]:
    """One row for each group, and each value's place in its row."""
    group, order = group.sort(stable=True)
    rows = Ragged.from_rows(values[order], group, groups)
    return rows, torch.empty_like(order).index_copy(0, order, rows.value_to_column)


def _edges(
    nbest: NBest, sentences: Sequence[Sentence], vocabulary: OpenVocabulary, by_runs: bool
) -> tuple[Edges, Tensor]:
    """The edges, sorted by hypothesis, and the hypothesis of each."""
    found = nbest.hypotheses
    rules = found.rule_parents
    read = found.source_rules
    written = found.words
    links = found.links
    source_rule = rules.offsets[read.value_to_row] + read.values
    word_to_edge = rules.offsets[written.value_to_row] + found.target_rules.values
    edge_to_rule = positions(rules.values)
    if by_runs:
        edge_to_rule, word_to_edge = word_to_edge.unique_consecutive(return_inverse=True)

    ids = found.sentence.new_tensor([vocabulary.add(word) for word in nbest.vocabulary.words])
    source, source_place = _grouped(read.value_to_column, source_rule, len(rules.values))
    target, target_place = _grouped(ids[written.values], word_to_edge, len(edge_to_rule))
    left = read.offsets[links.value_to_row] + links.values[:, 0]
    right = written.offsets[links.value_to_row] + links.values[:, 1]
    inner = torch.stack([source_place[left], target_place[right]], dim=1)
    owner = rules.value_to_row[edge_to_rule]
    origins = found.origins.values
    columns: dict[str, Tensor | Ragged] = {
        "sentence": found.sentence[owner],
        "source": source.select(edge_to_rule),
        "target": target,
        "links": _grouped(inner, word_to_edge[right], len(owner))[0],
        "origin": torch.zeros_like(owner).scatter_reduce(0, word_to_edge, origins, "amax"),
    }
    return Edges(columns, sentences, vocabulary), owner

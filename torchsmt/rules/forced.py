"""Translations that come from no table: glossary terms, and unknown words, which are copied."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged, expand_ranges
from torchsmt.ops.records import Columns
from torchsmt.search.nbest import Origin
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.vocabulary import OpenVocabulary


@dataclass(frozen=True)
class Forced:
    """Spans of the flat source, with the columns `target`, `links` and `origin`."""

    first: Tensor
    width: Tensor
    columns: Columns


def outside_terms(sentences: Sequence[Sentence], source: Ragged) -> Tensor:
    """[word]: whether no glossary term covers it."""
    spans = [(i, t.start, t.end) for i, sentence in enumerate(sentences) for t in sentence.terms]
    inside = expand_ranges(*_flat_spans(spans, source))[1]
    return torch.ones_like(source.values, dtype=torch.bool).index_fill(0, inside, False)


def force(
    sentences: Sequence[Sentence], source: Ragged, unknown: Tensor, vocabulary: OpenVocabulary
) -> Forced:
    """Copies of the words at `unknown`, and then the terms. All words of a span are linked."""
    places = torch.stack([source.value_to_row[unknown], source.value_to_column[unknown]], dim=1)
    spans = [(place, i, i + 1) for place, i in places.tolist()]
    targets = [sentences[place].tokens[start:end] for place, start, end in spans]
    origins = [Origin.COPIED] * len(spans)
    for place, sentence in enumerate(sentences):
        spans += [(place, term.start, term.end) for term in sentence.terms]
        targets += [term.target for term in sentence.terms]
        origins += [Origin.GLOSSARY] * len(sentence.terms)
    links = (
        [(i, j) for i in range(end - start) for j in range(len(words))]
        for (_, start, end), words in zip(spans, targets, strict=True)
    )
    columns = {
        "target": Ragged.from_lists(
            (list(map(vocabulary.add, t)) for t in targets), unknown.device
        ),
        "links": Ragged.from_pairs(links, unknown.device),
        "origin": unknown.new_tensor(origins),
    }
    return Forced(*_flat_spans(spans, source), columns)


def _flat_spans(spans: Sequence[tuple[int, int, int]], source: Ragged) -> tuple[Tensor, Tensor]:
    place, start, end = source.values.new_tensor(spans).view(-1, 3).unbind(1)
    return source.offsets[place] + start, end - start

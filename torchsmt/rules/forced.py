"""Translations that come from no table: terms, and copies of unknown words or guesses at them."""

from collections.abc import Sequence
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged, expand_ranges
from torchsmt.ops.records import Columns
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.draft import Origin
from torchsmt.text.guessing import Guess, GuessValues
from torchsmt.text.vocabulary import OpenVocabulary


@dataclass(frozen=True)
class Forced:
    """Spans of the flat source, with the columns `target`, `links`, `origin` and `guess`."""

    first: Tensor  # [span]: its first word, as an index into the source's values
    width: Tensor  # [span]
    columns: Columns


class _Span(NamedTuple):
    """The words `start:end` of one sentence of a batch."""

    sentence: int
    start: int
    end: int


def outside_terms(sentences: Sequence[Sentence], source: Ragged) -> Tensor:
    """Returns, for each word of the flat source, whether no glossary term covers it."""
    starts, widths = _flat_spans(_term_spans(sentences), source)
    _, covered_words = expand_ranges(starts, widths)
    return torch.ones_like(source.values, dtype=torch.bool).index_fill(0, covered_words, False)


def force(
    sentences: Sequence[Sentence], source: Ragged, unknown: Tensor, vocabulary: OpenVocabulary
) -> Forced:
    """Returns copies of the words at `unknown` or the guesses at them, and then the terms.

    Every word of a span is linked to every word of its translation.
    """
    unknown_spans = _word_spans(source, unknown)
    guesses = _guesses(sentences, set(unknown_spans))
    guessed_spans = [span for span, _ in guesses]
    guessed = set(guessed_spans)
    copied_spans = [span for span in unknown_spans if span not in guessed]
    copies = [sentences[span.sentence].tokens[span.start : span.end] for span in copied_spans]
    term_spans = _term_spans(sentences)
    term_targets = [term.target for sentence in sentences for term in sentence.terms]

    spans = [*copied_spans, *term_spans, *guessed_spans]
    targets = [*copies, *term_targets, *(guess.target for _, guess in guesses)]
    origins = [Origin.COPIED] * len(copied_spans) + [Origin.GLOSSARY] * len(term_spans)
    origins += [Origin.GUESSED] * len(guesses)
    values = [GuessValues()] * (len(spans) - len(guesses)) + [guess.values for _, guess in guesses]
    target_ids = ([vocabulary.add(word) for word in target] for target in targets)
    links = (
        product(range(span.end - span.start), range(len(target)))
        for span, target in zip(spans, targets, strict=True)
    )
    columns = {
        "target": Ragged.from_lists(target_ids, unknown.device),
        "links": Ragged.from_pairs(links, unknown.device),
        "origin": unknown.new_tensor(origins),
        "guess": unknown.new_tensor(values, dtype=torch.float32).view(-1, len(GuessValues._fields)),
    }
    starts, widths = _flat_spans(spans, source)
    return Forced(starts, widths, columns)


def _guesses(sentences: Sequence[Sentence], unknown: set[_Span]) -> list[tuple[_Span, Guess]]:
    """Returns the guesses at words that have no rule, and at all words that are in pieces."""
    every = (
        (_Span(number, guess.start, guess.end), guess)
        for number, sentence in enumerate(sentences)
        for guess in sentence.guesses
    )
    return [(span, guess) for span, guess in every if span in unknown or span.end - span.start > 1]


def _word_spans(source: Ragged, words: Tensor) -> list[_Span]:
    """Returns a span of one word for each of these indices into the flat source."""
    places = torch.stack([source.value_to_row[words], source.value_to_column[words]], dim=1)
    return [_Span(sentence, position, position + 1) for sentence, position in places.tolist()]


def _term_spans(sentences: Sequence[Sentence]) -> list[_Span]:
    """Returns the spans of the glossary terms, sentence by sentence."""
    return [
        _Span(number, term.start, term.end)
        for number, sentence in enumerate(sentences)
        for term in sentence.terms
    ]


def _flat_spans(spans: Sequence[_Span], source: Ragged) -> tuple[Tensor, Tensor]:
    """Returns where each span starts in the flat source, and its width.

    After a first sentence of 4 words, `_Span(1, 2, 5)` starts at 6 and has the width 3.
    """
    sentence, start, end = source.values.new_tensor(spans).view(-1, 3).unbind(1)
    return source.offsets[sentence] + start, end - start

"""A batch as the network reads it. Words whose translation is dictated become one `TERM` piece."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import groupby
from operator import attrgetter
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.neural.pieces import TERM, Pieces
from torchsmt.ops.ragged import Ragged
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.draft import Origin
from torchsmt.text.vocabulary import UNKNOWN, Vocabulary


class Dictated(NamedTuple):
    """Source tokens `start` to `end` (exclusive) become `target`."""

    start: int
    end: int
    target: tuple[str, ...]
    origin: Origin


@dataclass(frozen=True)
class Source:
    """A *unit* is a token, or a dictated span. It goes by the position of its first token.

    If "a b c" has the term "b c", and "a" has two pieces, then `pieces` is [a1, a2, TERM],
    `piece_to_unit` is [0, 0, 1], and `token_to_unit` is [0, 1, 1].
    """

    pieces: Ragged  # [sentence]
    piece_to_unit: Ragged  # [sentence]
    token_to_unit: Ragged  # [sentence]
    dictated: list[Dictated]
    unit_to_dictated: Tensor  # [sentence, unit], a place in `dictated` or -1


def read_source(
    sentences: Sequence[Sentence], pieces: Pieces, known: Vocabulary, device: torch.device
) -> Source:
    cuts = iter(pieces.cut_all([token for sentence in sentences for token in sentence.tokens]))
    sources = []
    piece_units = []
    token_units = []
    dictated: list[Dictated] = []
    unit_to_dictated = []
    for sentence in sentences:
        by_token = [next(cuts) for _ in sentence.tokens]
        units = list(range(len(by_token)))
        places = [-1] * len(by_token)
        for span in _merged(_dictated(sentence, by_token, known)):
            size = span.end - span.start
            by_token[span.start : span.end] = [[TERM], *[[]] * (size - 1)]
            units[span.start : span.end] = [span.start] * size
            places[span.start] = len(dictated)
            dictated.append(span)
        sources.append([piece for own in by_token for piece in own])
        piece_units.append([unit for unit, own in enumerate(by_token) for _ in own])
        token_units.append(units)
        unit_to_dictated.append(places)
    return Source(
        pieces=Ragged.from_lists(sources, device),
        piece_to_unit=Ragged.from_lists(piece_units, device),
        token_to_unit=Ragged.from_lists(token_units, device),
        dictated=dictated,
        unit_to_dictated=Ragged.from_lists(unit_to_dictated, device).padded(-1),
    )


def _merged(spans: Iterable[Dictated]) -> list[Dictated]:
    """Names and foreign words that stand side by side stay together."""
    merged: list[Dictated] = []
    for span in sorted(spans):
        last = merged[-1] if merged else None
        if last and last.end == span.start and last.origin == span.origin != Origin.GLOSSARY:
            merged[-1] = last._replace(end=span.end, target=last.target + span.target)
        else:
            merged.append(span)
    return merged


def _dictated(sentence: Sentence, cuts: list[list[int]], known: Vocabulary) -> Iterator[Dictated]:
    """The sentence's terms, and the words that the network could only garble.

    Those are the words with a letter that it has never seen, and the unknown words that are like
    no known one, such as names.
    """
    taken: set[int] = set()
    for term in sentence.terms:
        taken.update(range(term.start, term.end))
        yield Dictated(term.start, term.end, term.target, Origin.GLOSSARY)
    for (start, end), group in groupby(sentence.guesses, attrgetter("start", "end")):
        guesses = list(group)
        is_foreign = any(UNKNOWN in cut for cut in cuts[start:end])
        are_copies = all(guess.values.copy or guess.values.capital_copy for guess in guesses)
        is_name = are_copies and end == start + 1 and sentence.tokens[start] not in known
        is_corrected = any((offer.start, offer.end) == (start, end) for offer in sentence.offers)
        if is_foreign or is_name or is_corrected:
            taken.update(range(start, end))
            best = max(guesses, key=attrgetter("initial_score"))
            yield Dictated(start, end, best.target, Origin.GUESSED)
    guessed = {place for guess in sentence.guesses for place in range(guess.start, guess.end)}
    for place, token in enumerate(sentence.tokens):
        has_no_clue = place not in guessed and token not in known
        if (has_no_clue or UNKNOWN in cuts[place]) and place not in taken:
            yield Dictated(place, place + 1, (token,), Origin.COPIED)

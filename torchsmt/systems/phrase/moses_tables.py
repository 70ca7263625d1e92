"""Moses' text formats for phrase and reordering tables.

A line of a phrase table holds a source phrase, a target phrase, probabilities and, optionally, word
links. A line of a reordering table holds the two phrases and six probabilities.

    das haus ||| the house ||| 0.8 0.5 0.7 0.4 ||| 0-0 1-1
    das haus ||| the house ||| 0.6 0.1 0.3 0.5 0.2 0.3
"""

import math
from array import array
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmt.align.links import check_links, format_links, parse_links
from torchsmt.align.phrases import ORIENTATIONS
from torchsmt.errors import InputError
from torchsmt.features.deletion import WordDeletion
from torchsmt.ops.ragged import Ragged
from torchsmt.rules.table import RuleTable
from torchsmt.storage.files import write_lines
from torchsmt.systems.phrase.table import PhrasePairs
from torchsmt.text.escapes import escape
from torchsmt.text.reading import line_error, read_lines
from torchsmt.text.vocabulary import Vocabulary

MAX_PHRASE_LENGTH = 60
_LOWEST_SCORE = -100.0  # Moses' floor on a log score


class _Entry(NamedTuple):
    """One line of a table."""

    line_number: int
    source: str
    target: str
    probabilities: list[float]
    links: str  # empty if the line has none


def read_tables(
    phrases: Path,
    score_count: int,
    reordering: Path | None,
    vocabularies: tuple[Vocabulary, Vocabulary],
    spell: Callable[[str], str],
) -> RuleTable:
    """Returns the rule table that a phrase table and, if given, a reordering table hold.

    `spell` turns the files' tokens into words, which join the (source, target) vocabularies.
    """
    source_vocabulary, target_vocabulary = vocabularies
    pair_to_reordering = _read_reordering(reordering) if reordering else {}
    neutral = [1.0] * (2 * ORIENTATIONS)  # a pair that the reordering table lacks costs nothing
    sources = []
    targets = []
    links = []
    probabilities = array("d")  # for each pair, its scores and then its reordering scores
    for entry in _read_entries(phrases, score_count):
        source = [source_vocabulary.add(spell(token)) for token in entry.source.split()]
        target = [target_vocabulary.add(spell(token)) for token in entry.target.split()]
        try:
            _check_lengths(len(source), len(target))
            _, pair_links = parse_links(entry.links)
            check_links(pair_links, len(source), len(target))
        except ValueError as error:
            raise line_error(phrases, entry.line_number, str(error)) from None
        sources.append(source)
        targets.append(target)
        links.append(pair_links)
        pair_reordering = pair_to_reordering.get((entry.source, entry.target), neutral)
        probabilities.extend(entry.probabilities + pair_reordering)
    if not sources:
        raise InputError(f"{phrases} holds no phrase pairs.")

    scores = torch.from_numpy(np.array(probabilities)).view(len(sources), -1)  # [pair, score]
    scores = scores.log().clamp(min=_LOWEST_SCORE)
    pairs = PhrasePairs(
        target=Ragged.from_lists(targets),
        links=Ragged.from_pairs(links),
        scores=scores[:, :score_count],
        reordering=scores[:, score_count:],
    )
    return RuleTable.build(Ragged.from_lists(sources), vars(pairs).items())


def _read_reordering(path: Path) -> dict[tuple[str, str], list[float]]:
    """Returns the six reordering probabilities of each (source phrase, target phrase)."""
    entries = _read_entries(path, 2 * ORIENTATIONS)
    return {(entry.source, entry.target): entry.probabilities for entry in entries}


def _check_lengths(source_length: int, target_length: int) -> None:
    if source_length == 0 or max(source_length, target_length) > MAX_PHRASE_LENGTH:
        raise ValueError(f"a phrase must have from 1 to {MAX_PHRASE_LENGTH} words.")


def _read_entries(path: Path, count: int) -> Iterator[_Entry]:
    """Yields the lines of a table that are not blank. Each must have `count` scores."""
    for line_number, line in enumerate(read_lines(path), 1):
        if not line.strip():
            continue
        fields = [" ".join(field.split()) for field in line.split("|||")]
        try:
            values = [float(value) for value in fields[2].split()]
        except (IndexError, ValueError):
            values = []
        if len(values) != count or not all(0 <= value < math.inf for value in values):
            cause = f"expected 'source ||| target ||| scores' with {count} scores of 0 or more."
            raise line_error(path, line_number, cause)
        links = fields[3] if len(fields) > 3 else ""
        yield _Entry(line_number, fields[0], fields[1], values, links)


def write_tables(
    table: RuleTable,
    vocabularies: tuple[Vocabulary, Vocabulary],
    phrases: Path,
    reordering: Path,
    deletion: WordDeletion | None = None,
) -> None:
    """Writes both tables, sorted by source phrase, as Moses' binarisers need them.

    The value of `deletion` becomes a further score of each pair.
    """
    source_vocabulary, target_vocabulary = vocabularies
    source, columns = table.entries()
    pairs = PhrasePairs(**columns)
    source_texts = _phrase_texts(source, source_vocabulary)
    target_texts = _phrase_texts(pairs.target, target_vocabulary)
    keys = [
        f"{source_text} ||| {target_text} |||"
        for source_text, target_text in zip(source_texts, target_texts, strict=True)
    ]
    written = (pair for pair, text in enumerate(target_texts) if text)  # Moses deletes no words
    order = sorted(written, key=keys.__getitem__)

    further = [deletion.of_rules(source, pairs.links)[:, None]] if deletion else []
    scores = _probability_texts(torch.cat([pairs.scores, *further], dim=1))
    links = pairs.links.tolist()
    lines = (f"{keys[pair]} {scores[pair]} ||| {format_links(links[pair])}" for pair in order)
    write_lines(phrases, lines)

    scores = _probability_texts(pairs.reordering)
    lines = (f"{keys[pair]} {scores[pair]}" for pair in order)
    write_lines(reordering, lines)


def _phrase_texts(phrases: Ragged, vocabulary: Vocabulary) -> list[str]:
    """Returns each phrase as text, with Moses' escapes."""
    spellings = [escape(word) for word in vocabulary.words]
    return [" ".join([spellings[word] for word in phrase]) for phrase in phrases.tolist()]


def _probability_texts(log_scores: Tensor) -> list[str]:
    """Returns each row of [pair, score] log probabilities as a text of plain probabilities."""
    pattern = " ".join(["%.7g"] * log_scores.shape[1])
    probabilities = log_scores.cpu().double().exp()
    return [pattern % tuple(row) for row in probabilities.tolist()]

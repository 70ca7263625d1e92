"""Moses' text formats for phrase and reordering tables."""

import math
from array import array
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from torchsmt.align.links import check_links, format_links, parse_links
from torchsmt.align.phrases import ORIENTATIONS
from torchsmt.errors import InputError
from torchsmt.ops.ragged import Ragged
from torchsmt.rules.table import RuleTable
from torchsmt.storage.files import write_lines
from torchsmt.systems.phrase.table import PhrasePairs
from torchsmt.text.escapes import escape
from torchsmt.text.reading import line_error, read_lines
from torchsmt.text.vocabulary import Vocabulary

MAX_PHRASE_LENGTH = 60
_LOWEST_SCORE = -100.0  # Moses' floor on a log score


def read_tables(
    phrases: Path,
    score_count: int,
    reordering: Path | None,
    vocabularies: tuple[Vocabulary, Vocabulary],
    spell: Callable[[str], str],
) -> RuleTable:
    """`spell` turns the file's tokens into words, which join the (source, target) vocabularies."""
    orientations = {}
    if reordering:
        orientations = {
            (f[0], f[1]): values for _, f, values in _rows(reordering, 2 * ORIENTATIONS)
        }
    neutral = [1.0] * (2 * ORIENTATIONS)  # a pair that the reordering table lacks costs nothing
    sides: tuple[list[list[int]], ...] = [], []
    links = []
    scores = array("d")
    for number, fields, values in _rows(phrases, score_count):
        for side, vocabulary, phrase in zip(sides, vocabularies, fields, strict=False):
            side.append([vocabulary.add(spell(token)) for token in phrase.split()])
        lengths = len(sides[0][-1]), len(sides[1][-1])
        try:
            if lengths[0] == 0 or max(lengths) > MAX_PHRASE_LENGTH:
                raise ValueError(f"a phrase must have from 1 to {MAX_PHRASE_LENGTH} words.")
            links.append(parse_links(fields[3])[1] if len(fields) > 3 else [])
            check_links(links[-1], *lengths)
        except ValueError as error:
            raise line_error(phrases, number, str(error)) from None
        scores.extend(values + orientations.get((fields[0], fields[1]), neutral))
    if not links:
        raise InputError(f"{phrases} holds no phrase pairs.")
    logs = torch.from_numpy(np.array(scores)).view(len(links), -1).log().clamp(min=_LOWEST_SCORE)
    target = Ragged.from_lists(sides[1])
    pairs = PhrasePairs(
        target, Ragged.from_pairs(links), logs[:, :score_count], logs[:, score_count:]
    )
    return RuleTable.build(Ragged.from_lists(sides[0]), vars(pairs).items())


def _rows(path: Path, count: int) -> Iterator[tuple[int, list[str], list[float]]]:
    for number, line in enumerate(read_lines(path), 1):
        if not line.strip():
            continue
        fields = [" ".join(field.split()) for field in line.split("|||")]
        try:
            values = [float(value) for value in fields[2].split()]
        except (IndexError, ValueError):
            values = []
        if len(values) != count or not all(0 <= value < math.inf for value in values):
            cause = f"expected 'source ||| target ||| scores' with {count} scores of 0 or more."
            raise line_error(path, number, cause)
        yield number, fields, values


def write_tables(
    table: RuleTable, vocabularies: tuple[Vocabulary, Vocabulary], phrases: Path, reordering: Path
) -> None:
    """Sorted by source phrase, as Moses' binarisers need them."""
    source, columns = table.entries()
    pairs = PhrasePairs(**columns)
    sides = []
    for text, vocabulary in zip((source, pairs.target), vocabularies, strict=True):
        spellings = [escape(word) for word in vocabulary.words]
        sides.append([" ".join([spellings[word] for word in row]) for row in text.tolist()])
    keys = [f"{left} ||| {right} |||" for left, right in zip(*sides, strict=True)]
    order = sorted(range(len(keys)), key=keys.__getitem__)
    scores = _probabilities(pairs.scores)
    links = pairs.links.tolist()
    write_lines(phrases, (f"{keys[i]} {scores[i]} ||| {format_links(links[i])}" for i in order))
    scores = _probabilities(pairs.reordering)
    write_lines(reordering, (f"{keys[i]} {scores[i]}" for i in order))


def _probabilities(logs: Tensor) -> list[str]:
    pattern = " ".join(["%.7g"] * logs.shape[1])
    return [pattern % tuple(row) for row in logs.cpu().double().exp().tolist()]

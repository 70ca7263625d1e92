"""Blind side-by-side sheets for people to fill in, and the tally of two judges' sheets."""

import csv
import io
import json
import math
import random
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import islice, product

from torchsmt.errors import InputError
from torchsmt.text.reading import PathLike, display_name, line_error, read_lines

CRITERIA = "adequacy", "grammaticality"
EQUAL = "equal"
_COLUMNS = "id", "source", "A", "B", *CRITERIA
_ANSWERS = {"a": "A", "b": "B", "=": EQUAL, EQUAL: EQUAL}
_SEPARATORS = ",;\t"


def make_sheet(
    source: Sequence[str], outputs: tuple[Sequence[str], Sequence[str]], size: int, seed: int
) -> tuple[list[str], dict[str, int]]:
    """Return the lines of a CSV file for a random sample of sentences, and its key.

    An id is a line number, from 1. The key says for each id which output, 0 or 1, stands under A.
    """
    rng = random.Random(seed)
    sample = sorted(rng.sample(range(len(source)), min(size, len(source))))
    key = {str(sentence + 1): rng.randrange(2) for sentence in sample}
    buffer = io.StringIO("\ufeff")  # spreadsheets need the mark to read UTF-8
    buffer.seek(1)
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(_COLUMNS)
    for sentence, under_a in zip(sample, key.values(), strict=True):
        under_b = 1 - under_a
        texts = [source[sentence], outputs[under_a][sentence], outputs[under_b][sentence]]
        writer.writerow([sentence + 1, *map(_as_text_cell, texts), "", ""])
    lines = buffer.getvalue().split("\n")[:-1]
    return lines, key


def _as_text_cell(text: str) -> str:
    """Return the text, after a space if a spreadsheet would otherwise run it as a formula."""
    return f" {text}" if text[:1] in "=+-@" else text


def _rows(path: PathLike, encoding: str | None) -> Iterator[tuple[int, dict[str, str]]]:
    """Yield the line number of each row that is not blank, and its cells by heading.

    A spreadsheet may have changed the separator, or put a title above the header.
    """
    lines = [line.replace("\r", " ") for line in read_lines(path, encoding)]
    for skipped, separator in product(range(len(lines)), _SEPARATORS):
        reader = csv.reader(islice(lines, skipped, None), delimiter=separator)
        try:
            headings = [heading.strip().lower() for heading in next(reader)]
            if not {"id", *CRITERIA} <= set(headings):
                continue
            for row in reader:
                cells = [cell.strip() for cell in row]
                if any(cells):
                    yield skipped + reader.line_num, dict(zip(headings, cells, strict=False))
            return
        except csv.Error as error:
            raise line_error(path, skipped + reader.line_num, f"{error}.") from None
    raise InputError(f"{display_name(path)} has no header with id, {' and '.join(CRITERIA)}.")


def read_sheet(
    path: PathLike, key: dict[str, int], names: Sequence[str], encoding: str | None = None
) -> dict[str, dict[str, str]]:
    """Return, by id and then by criterion, the name of the preferred output, or `EQUAL`."""
    answers: dict[str, dict[str, str]] = {}
    for line_number, row in _rows(path, encoding):
        row_id = row.get("id", "").removesuffix(".0")
        if row_id not in key or row_id in answers:
            raise line_error(path, line_number, f"the id '{row_id}' is repeated or not in the key.")
        under_a = key[row_id]
        answers[row_id] = {}
        for criterion in CRITERIA:
            answer = _ANSWERS.get(row.get(criterion, "").lower())
            if answer is None:
                raise line_error(path, line_number, f"{criterion} must be A, B or {EQUAL}.")
            answers[row_id][criterion] = _preferred(answer, under_a, names)
    missing = key.keys() - answers.keys()
    if missing:
        raise InputError(
            f"{display_name(path)} lacks {len(missing)} rows, such as id {min(missing)}."
        )
    return answers


def _preferred(answer: str, under_a: int, names: Sequence[str]) -> str:
    """Return the name of the output that the answer A or B points to, or `EQUAL`."""
    if answer == "A":
        return names[under_a]
    if answer == "B":
        return names[1 - under_a]
    return EQUAL


def tally(
    first: dict[str, dict[str, str]], second: dict[str, dict[str, str]], criterion: str
) -> Counter[tuple[str, str]]:
    """Return how often the first and the second judge gave each pair of answers."""
    return Counter((first[row_id][criterion], second[row_id][criterion]) for row_id in first)


def agreed_p_value(first: int, second: int) -> float:
    """Return the p-value of so many agreed wins for the first output and for the second.

    This is the two-sided sign test, which is what shuffling the preferences converges to.
    """
    total = first + second
    outcomes_in_tail = sum(math.comb(total, wins) for wins in range(min(first, second) + 1))
    outcomes = 1 << total
    return min(2 * outcomes_in_tail / outcomes, 1.0)


def read_key(path: PathLike) -> tuple[list[str], dict[str, int]]:
    """Return the names of the two outputs, and for each id which of them stands under A."""
    with suppress(json.JSONDecodeError, RecursionError, KeyError, TypeError, AttributeError):
        stored = json.loads("\n".join(read_lines(path)))
        names = stored["outputs"]
        key = stored["under A"]
        has_two_names = [type(name) for name in names] == [str, str]
        # Compared as text, since true and 1.0 are equal to 1.
        if has_two_names and all(repr(under_a) in ("0", "1") for under_a in key.values()):
            return list(names), key
    raise InputError(f"{display_name(path)} is not a key that `torchsmt sheet` wrote.")

"""Blind side-by-side sheets for people to fill in, and the tally of two judges' sheets."""

import csv
import io
import math
import random
from collections import Counter
from collections.abc import Iterator, Sequence

from torchsmt.errors import InputError
from torchsmt.text.reading import PathLike, display_name, line_error, read_lines

CRITERIA = "adequacy", "grammaticality"
EQUAL = "equal"
_COLUMNS = "id", "source", "A", "B", *CRITERIA
_ANSWERS = {"a": "A", "b": "B", "=": EQUAL, EQUAL: EQUAL}


def make_sheet(
    source: Sequence[str], outputs: tuple[Sequence[str], Sequence[str]], size: int, seed: int
) -> tuple[list[str], dict[str, int]]:
    """The lines of a CSV file for a random sample, and for each id which output stands under A."""
    rng = random.Random(seed)
    rows = sorted(rng.sample(range(len(source)), min(size, len(source))))
    key = {str(row + 1): rng.randrange(2) for row in rows}
    buffer = io.StringIO("\ufeff")  # spreadsheets need the mark to read UTF-8
    buffer.seek(1)
    writer = csv.writer(buffer, lineterminator="\n")
    writer.writerow(_COLUMNS)
    for row, first in zip(rows, key.values(), strict=True):
        texts = source[row], outputs[first][row], outputs[1 - first][row]
        # A leading space keeps a spreadsheet from running a sentence as a formula.
        writer.writerow([row + 1, *(f" {t}" if t[:1] in "=+-@" else t for t in texts), "", ""])
    return buffer.getvalue().split("\n")[:-1], key


def _rows(path: PathLike, encoding: str | None) -> Iterator[tuple[int, dict[str, str]]]:
    """A spreadsheet may have changed the separator, or put a title above the header."""
    lines = list(read_lines(path, encoding))
    for start, line in enumerate(lines):
        for separator in ",;\t":
            names = [
                name.strip().lower() for name in next(csv.reader([line], delimiter=separator), [])
            ]
            if {"id", *CRITERIA} <= set(names):
                reader = csv.reader(lines[start + 1 :], delimiter=separator)
                for row in reader:
                    if any(cell.strip() for cell in row):
                        yield (
                            start + 1 + reader.line_num,
                            dict(zip(names, map(str.strip, row), strict=False)),
                        )
                return
    raise InputError(f"{display_name(path)} has no header with id, {' and '.join(CRITERIA)}.")


def read_sheet(
    path: PathLike, key: dict[str, int], names: Sequence[str], encoding: str | None = None
) -> dict[str, dict[str, str]]:
    """By id and criterion: the name of the preferred output, or `EQUAL`."""
    answers: dict[str, dict[str, str]] = {}
    for number, row in _rows(path, encoding):
        name = row.get("id", "").removesuffix(".0")
        if name not in key or name in answers:
            raise line_error(path, number, f"the id '{name}' is repeated or not in the key.")
        answers[name] = {}
        for criterion in CRITERIA:
            if (answer := _ANSWERS.get(row.get(criterion, "").lower())) is None:
                raise line_error(path, number, f"{criterion} must be A, B or {EQUAL}.")
            answers[name][criterion] = (
                EQUAL if answer == EQUAL else names[key[name] ^ (answer == "B")]
            )
    if missing := key.keys() - answers.keys():
        raise InputError(
            f"{display_name(path)} lacks {len(missing)} rows, such as id {min(missing)}."
        )
    return answers


def tally(
    first: dict[str, dict[str, str]], second: dict[str, dict[str, str]], criterion: str
) -> Counter[tuple[str, str]]:
    """How often the two judges gave each pair of answers."""
    return Counter((answers[criterion], second[name][criterion]) for name, answers in first.items())


def agreed_p_value(first: int, second: int) -> float:
    """The two-sided sign test, which is what shuffling the preferences converges to."""
    total = first + second
    tail = sum(math.comb(total, wins) for wins in range(min(first, second) + 1))
    return min(2 * tail / (1 << total), 1.0)

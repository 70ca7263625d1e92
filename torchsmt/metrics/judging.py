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
    lines = [line.replace("\r", " ") for line in read_lines(path, encoding)]
    for start, separator in product(range(len(lines)), ",;\t"):
        reader = csv.reader(islice(lines, start, None), delimiter=separator)
        try:
            names = [name.strip().lower() for name in next(reader)]
            if {"id", *CRITERIA} <= set(names):
                for row in filter(lambda row: any(map(str.strip, row)), reader):
                    yield (
                        start + reader.line_num,
                        dict(zip(names, map(str.strip, row), strict=False)),
                    )
                return
        except csv.Error as error:
            raise line_error(path, start + reader.line_num, f"{error}.") from None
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


def read_key(path: PathLike) -> tuple[list[str], dict[str, int]]:
    """The names of the two outputs, and for each id which of them stands under A."""
    with suppress(json.JSONDecodeError, RecursionError, KeyError, TypeError, AttributeError):
        stored = json.loads("\n".join(read_lines(path)))
        names = stored["outputs"]
        key = stored["under A"]
        if list(map(type, names)) == [str, str] and {repr(v) for v in key.values()} <= {"0", "1"}:
            return list(names), key
    raise InputError(f"{display_name(path)} is not a key that `torchsmt sheet` wrote.")

"""Word links as `i-j` text. In memory they are a `Ragged` of (source, target) positions."""

import re
from collections.abc import Iterable, Iterator, Sequence
from itertools import islice
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged
from torchsmt.text.reading import PathLike, line_error, read_lines

Link = tuple[int, int]

_LINK = re.compile(r"([0-9]{1,9})([-p?])([0-9]{1,9})")


class Linked(NamedTuple):
    """Sentence pairs and their links."""

    source: Ragged
    target: Ragged
    links: Ragged

    @property
    def lengths(self) -> Tensor:
        return torch.maximum(self.source.lengths, self.target.lengths)

    def select(self, rows: Tensor) -> "Linked":
        return Linked(*(column.select(rows) for column in self))


def linked_tokens(source: Ragged, target: Ragged, links: Ragged) -> tuple[Tensor, Tensor]:
    """[link]: both ends as indices into the flat texts."""
    row = links.value_to_row
    return source.offsets[row] + links.values[:, 0], target.offsets[row] + links.values[:, 1]


def format_links(links: Iterable[Sequence[int]]) -> str:
    return " ".join(f"{source}-{target}" for source, target in links)


def parse_links(text: str, first: int = 0) -> tuple[list[Link], list[Link]]:
    """(sure links, all links), sorted and 0-based. `ipj` and `i?j` are merely possible."""
    sure = set()
    possible = set()
    for field in text.split():
        match = _LINK.fullmatch(field)
        if not match or min(int(match[1]), int(match[3])) < first:
            raise ValueError(f"'{field}' is not a link. Write links as i-j, counting from {first}.")
        link = int(match[1]) - first, int(match[3]) - first
        possible.add(link)
        if match[2] == "-":
            sure.add(link)
    return sorted(sure), sorted(possible)


def check_links(links: Iterable[Link], source_length: int, target_length: int) -> None:
    for source, target in links:
        if source >= source_length or target >= target_length:
            raise ValueError(
                f"the link {source}-{target} (counting from 0) lies outside a pair of "
                f"{source_length} and {target_length} tokens."
            )


def read_links(
    path: PathLike, encoding: str | None = None, first: int = 0
) -> Iterator[tuple[list[Link], list[Link]]]:
    """`parse_links` of every line."""
    for number, line in enumerate(read_lines(path, encoding), 1):
        try:
            yield parse_links(line, first)
        except ValueError as error:
            raise line_error(path, number, str(error)) from None


def packed_links(rows: Iterable[Sequence[Link]]) -> Ragged:
    """`Ragged.from_pairs`, a few rows at a time."""
    rows = iter(rows)
    parts = [Ragged.from_pairs([])]
    while block := list(islice(rows, 10_000)):
        parts.append(Ragged.from_pairs(block))
    return Ragged.cat(parts)


def alignment_error_rate(links: Ragged, gold: Sequence[tuple[list[Link], list[Link]]]) -> float:
    """Och and Ney's error rate, in percent, of the first `len(gold)` rows."""
    hits = total = 0
    for row, (sure, possible) in zip(links.tolist(), gold, strict=False):
        found = set(map(tuple, row))
        hits += len(found.intersection(sure)) + len(found.intersection(possible))
        total += len(found) + len(sure)
    return 100 * (1 - hits / max(total, 1))

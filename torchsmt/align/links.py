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
        """Returns the length of the longer sentence of each pair."""
        return torch.maximum(self.source.lengths, self.target.lengths)

    def select(self, rows: Tensor) -> "Linked":
        return Linked(self.source.select(rows), self.target.select(rows), self.links.select(rows))


def linked_tokens(source: Ragged, target: Ragged, links: Ragged) -> tuple[Tensor, Tensor]:
    """Returns the two ends of each link, as indices into `source.values` and `target.values`.

    If the first sentence pair has 3 and 4 tokens, the link 0-1 of the second has the ends 3 and 5.
    """
    link_to_sentence = links.value_to_row  # [link]
    source_tokens = source.offsets[link_to_sentence] + links.values[:, 0]
    target_tokens = target.offsets[link_to_sentence] + links.values[:, 1]
    return source_tokens, target_tokens


def format_links(links: Iterable[Sequence[int]]) -> str:
    """Returns the links as one line, such as `0-0 1-2`."""
    return " ".join(f"{source}-{target}" for source, target in links)


def parse_links(text: str, first: int = 0) -> tuple[list[Link], list[Link]]:
    """Returns the sure links of a line and all of its links, sorted and counting from 0.

    The text counts positions from `first`. `i-j` is sure, and `ipj` and `i?j` are merely possible.
    """
    sure = set()
    possible = set()
    for field in text.split():
        match = _LINK.fullmatch(field)
        if not match or min(int(match[1]), int(match[3])) < first:
            raise ValueError(f"'{field}' is not a link. Write links as i-j, counting from {first}.")
        source, separator, target = match.groups()
        link = (int(source) - first, int(target) - first)
        possible.add(link)
        if separator == "-":
            sure.add(link)
    return sorted(sure), sorted(possible)


def check_links(links: Iterable[Link], source_length: int, target_length: int) -> None:
    """Raises a `ValueError` if a link points past the end of either sentence."""
    for source, target in links:
        if source >= source_length or target >= target_length:
            raise ValueError(
                f"the link {source}-{target} (counting from 0) lies outside a pair of "
                f"{source_length} and {target_length} tokens."
            )


def read_links(
    path: PathLike, encoding: str | None = None, first: int = 0
) -> Iterator[tuple[list[Link], list[Link]]]:
    """Yields what `parse_links` returns for each line of a file."""
    for number, line in enumerate(read_lines(path, encoding), 1):
        try:
            yield parse_links(line, first)
        except ValueError as error:
            raise line_error(path, number, str(error)) from None


def packed_links(rows: Iterable[Sequence[Link]]) -> Ragged:
    """Returns what `Ragged.from_pairs` does, but holds only a few rows as Python objects."""
    rows = iter(rows)
    parts = [Ragged.from_pairs([])]
    while block := list(islice(rows, 10_000)):
        parts.append(Ragged.from_pairs(block))
    return Ragged.cat(parts)


def alignment_error_rate(links: Ragged, gold: Sequence[tuple[list[Link], list[Link]]]) -> float:
    """Returns Och and Ney's error rate, in percent, of the first `len(gold)` rows."""
    hits = 0
    total = 0
    for row, (sure, possible) in zip(links.tolist(), gold, strict=False):
        predicted = set(map(tuple, row))
        hits += len(predicted.intersection(sure)) + len(predicted.intersection(possible))
        total += len(predicted) + len(sure)
    return 100 * (1 - hits / max(total, 1))

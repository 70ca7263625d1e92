"""Finds every phrase pair that is consistent with the word links, and how it is reordered."""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.hashing import SCRAMBLE
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.records import Records

MONOTONE, SWAP, DISCONTINUOUS = range(3)
ORIENTATIONS = 3
_COLUMNS = 9  # the fields of `Occurrences`


@dataclass(frozen=True)
class Occurrences(Records):
    """Phrase pairs in place. Starts and `first_link` index the corpus's flat arrays."""

    source_start: Tensor
    source_length: Tensor
    target_start: Tensor
    target_length: Tensor
    first_link: Tensor
    link_count: Tensor
    pattern: Tensor  # a hash of the links inside the pair
    to_previous: Tensor  # orientations, judged by word links as in Moses' "wbe-msd"
    to_next: Tensor


def extract(source: Ragged, target: Ragged, links: Ragged, max_length: int) -> Occurrences:
    """Returns the consistent phrase pairs that have at most `max_length` words on each side.

    The links of each sentence pair must be sorted.
    """
    arguments = (source.offsets, target.offsets, links.values, links.offsets, max_length)
    # The first pass only counts, so that the second can be given exactly enough room.
    no_room = torch.empty((_COLUMNS, 0), dtype=torch.int32)
    count = call(_extract, *arguments, no_room)
    columns = torch.empty((_COLUMNS, int(count)), dtype=torch.int32)
    call(_extract, *arguments, columns)
    return Occurrences(*columns)


def deletions(source_token: Tensor) -> Occurrences:
    """Returns pairs of these tokens with no words. Such a pair is in order with its neighbours."""
    zeros = torch.zeros_like(source_token, dtype=torch.int32)
    return Occurrences(
        source_start=source_token.int(),
        source_length=zeros + 1,
        target_start=zeros,
        target_length=zeros,
        first_link=zeros,
        link_count=zeros,
        pattern=zeros,
        to_previous=zeros + MONOTONE,
        to_next=zeros + MONOTONE,
    )


@kernel
def _orientation(has_monotone_link: bool, has_swap_link: bool) -> int:
    """Returns the orientation that the links at two corners of a phrase pair show."""
    if has_monotone_link == has_swap_link:
        return DISCONTINUOUS
    return MONOTONE if has_monotone_link else SWAP


@kernel
def _index_links(
    links: Array, source_length: int, target_length: int
) -> tuple[Array, Array, Array]:
    """Returns a sentence pair's links as a matrix, and how many precede each position of each side.

    The matrix has a border, so positions in it are shifted by one. The two sentence starts are
    linked, and so are the two ends. For the links 0-0 and 0-1 between two words and two words:

        linked = [[1, 0, 0, 0],    links_before_source = [0, 2, 2]
                  [0, 1, 1, 0],    links_before_target = [0, 1, 2]
                  [0, 0, 0, 0],
                  [0, 0, 0, 1]]
    """
    linked = np.zeros((source_length + 2, target_length + 2), np.bool_)
    linked[0, 0] = True
    linked[-1, -1] = True
    links_before_source = np.zeros(source_length + 1, np.int64)
    links_before_target = np.zeros(target_length + 1, np.int64)
    for link in range(len(links)):
        linked[links[link, 0] + 1, links[link, 1] + 1] = True
        links_before_source[links[link, 0] + 1 :] += 1
        links_before_target[links[link, 1] + 1 :] += 1
    return linked, links_before_source, links_before_target


@kernel
def _extract(
    source_offsets: Array,
    target_offsets: Array,
    all_links: Array,  # [link, 2]
    link_offsets: Array,
    max_length: int,
    out: Array,  # [field of `Occurrences`, occurrence]
) -> Array:
    """Fills `out` as far as it reaches, and returns the number of occurrences.

    A phrase pair is the source words `start:end` with the target words `left:right`.
    """
    count = 0
    for sentence in range(len(link_offsets) - 1):
        source_length = source_offsets[sentence + 1] - source_offsets[sentence]
        target_length = target_offsets[sentence + 1] - target_offsets[sentence]
        links = all_links[link_offsets[sentence] : link_offsets[sentence + 1]]
        linked, links_before_source, links_before_target = _index_links(
            links, source_length, target_length
        )
        for start in range(source_length):
            # The lowest and the highest target position that the source span is linked to.
            lowest = target_length
            highest = -1
            for end in range(start + 1, min(start + max_length, source_length) + 1):
                for link in range(links_before_source[end - 1], links_before_source[end]):
                    lowest = min(lowest, links[link, 1])
                    highest = max(highest, links[link, 1])
                link_count = links_before_source[end] - links_before_source[start]
                if link_count == 0:
                    continue
                if links_before_target[highest + 1] - links_before_target[lowest] != link_count:
                    continue  # a word of the target span is linked to one outside the source span

                # The target span may grow over unlinked words, to the left and to the right.
                for left in range(lowest, max(highest - max_length, -1), -1):
                    if links_before_target[left] != links_before_target[lowest]:
                        break
                    pattern = 0
                    for link in range(links_before_source[start], links_before_source[end]):
                        # Counting from the pair's first words, the link 1-2 is cell 66.
                        cell = (links[link, 0] - start) * 64 + links[link, 1] - left
                        pattern = (pattern + cell + 1) * SCRAMBLE
                    for right in range(highest + 1, min(left + max_length, target_length) + 1):
                        if links_before_target[right] != links_before_target[highest + 1]:
                            break
                        if count < out.shape[1]:
                            fields = out[:, count]  # in the order of `Occurrences`
                            fields[0] = source_offsets[sentence] + start
                            fields[1] = end - start
                            fields[2] = target_offsets[sentence] + left
                            fields[3] = right - left
                            fields[4] = link_offsets[sentence] + links_before_source[start]
                            fields[5] = link_count
                            fields[6] = (pattern >> 33) & 0x7FFFFFFF  # the hash's top 31 bits
                            # With the border, these are the cells just outside the four corners.
                            fields[7] = _orientation(linked[start, left], linked[end + 1, left])
                            fields[8] = _orientation(
                                linked[end + 1, right + 1], linked[start, right + 1]
                            )
                        count += 1
    return np.array([count])

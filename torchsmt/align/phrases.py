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
_COLUMNS = 9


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
    """The links of each sentence pair must be sorted."""
    arguments = source.offsets, target.offsets, links.values, links.offsets, max_length
    count = call(_extract, *arguments, torch.empty((_COLUMNS, 0), dtype=torch.int32))
    columns = torch.empty((_COLUMNS, int(count)), dtype=torch.int32)
    call(_extract, *arguments, columns)
    return Occurrences(*columns)


@kernel
def _orientation(straight: bool, crossed: bool) -> int:
    if straight == crossed:
        return DISCONTINUOUS
    return MONOTONE if straight else SWAP


@kernel
def _extract(
    source_offsets: Array,
    target_offsets: Array,
    all_links: Array,
    link_offsets: Array,
    max_length: int,
    out: Array,
) -> Array:
    """Fills `out` as far as it reaches, and returns the number of occurrences."""
    count = 0
    for k in range(len(link_offsets) - 1):
        sources = source_offsets[k + 1] - source_offsets[k]
        targets = target_offsets[k + 1] - target_offsets[k]
        links = all_links[link_offsets[k] : link_offsets[k + 1]]
        linked = np.zeros((sources + 2, targets + 2), np.bool_)  # with a border, so shifted by one
        linked[0, 0] = linked[-1, -1] = True
        by_source = np.zeros(sources + 1, np.int64)
        by_target = np.zeros(targets + 1, np.int64)
        for link in range(len(links)):
            linked[links[link, 0] + 1, links[link, 1] + 1] = True
            by_source[links[link, 0] + 1 :] += 1  # links before each position
            by_target[links[link, 1] + 1 :] += 1
        for start in range(sources):
            low = targets
            high = -1
            for end in range(start + 1, min(start + max_length, sources) + 1):
                for link in range(by_source[end - 1], by_source[end]):
                    low = min(low, links[link, 1])
                    high = max(high, links[link, 1])
                inside = by_source[end] - by_source[start]
                if inside == 0 or by_target[high + 1] - by_target[low] != inside:
                    continue
                for left in range(low, max(high - max_length, -1), -1):
                    if by_target[left] != by_target[low]:
                        break
                    pattern = 0
                    for link in range(by_source[start], by_source[end]):
                        place = (links[link, 0] - start) * 64 + links[link, 1] - left
                        pattern = (pattern + place + 1) * SCRAMBLE
                    for right in range(high + 1, min(left + max_length, targets) + 1):
                        if by_target[right] != by_target[high + 1]:
                            break
                        if count < out.shape[1]:
                            row = out[:, count]
                            row[0] = source_offsets[k] + start
                            row[1] = end - start
                            row[2] = target_offsets[k] + left
                            row[3] = right - left
                            row[4] = link_offsets[k] + by_source[start]
                            row[5] = inside
                            row[6] = (pattern >> 33) & 0x7FFFFFFF
                            row[7] = _orientation(linked[start, left], linked[end + 1, left])
                            row[8] = _orientation(
                                linked[end + 1, right + 1], linked[start, right + 1]
                            )
                        count += 1
    return np.array([count])

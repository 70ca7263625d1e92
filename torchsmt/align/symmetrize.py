"""Merges the links of the two directions (Koehn, Och and Marcu 2003)."""

from typing import Literal

import numpy as np

from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.ragged import Ragged

Symmetrization = Literal["intersection", "grow-diag-final", "grow-diag-final-and"]

_NEIGHBOURS = ((-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1))


def symmetrize(forward: Ragged, backward: Ragged, method: Symmetrization) -> Ragged:
    """`forward` gives each target word's source position or -1, and `backward` the reverse."""
    directions = forward.values, forward.offsets, backward.values, backward.offsets
    grow = method != "intersection"
    both_free = method == "grow-diag-final-and"
    return Ragged(*call(_merge, *directions, grow, both_free))


@kernel
def _merge(
    forward: Array,
    forward_offsets: Array,
    backward: Array,
    backward_offsets: Array,
    grow: bool,
    both_free: bool,
) -> tuple[Array, Array]:
    links = np.empty((len(forward) + len(backward), 2), np.int64)
    offsets = np.zeros_like(forward_offsets)
    filled = 0
    for pair in range(len(offsets) - 1):
        source_of = forward[forward_offsets[pair] : forward_offsets[pair + 1]]
        target_of = backward[backward_offsets[pair] : backward_offsets[pair + 1]]
        linked = np.zeros((len(target_of), len(source_of)), np.bool_)
        for i, j in enumerate(target_of):
            if j >= 0 and source_of[j] == i:
                linked[i, j] = True
        if grow:
            _grow(linked, source_of, target_of, both_free)
        for i in range(len(target_of)):
            for j in range(len(source_of)):
                if linked[i, j]:
                    links[filled, 0] = i
                    links[filled, 1] = j
                    filled += 1
        offsets[pair + 1] = filled
    return links[:filled].copy(), offsets


@kernel
def _grow(linked: Array, source_of: Array, target_of: Array, both_free: bool) -> None:
    sources, targets = linked.shape
    source_used = np.zeros(sources, np.bool_)
    target_used = np.zeros(targets, np.bool_)
    for i, j in enumerate(target_of):
        if j >= 0 and linked[i, j]:
            source_used[i] = target_used[j] = True
    growing = True
    while growing:
        growing = False
        for j in range(targets):
            for i in range(sources):
                if not linked[i, j]:
                    continue
                for down, right in _NEIGHBOURS:
                    s = i + right
                    t = j + down
                    inside = 0 <= s < sources and 0 <= t < targets
                    if inside and (source_of[t] == s or target_of[s] == t):
                        if not (source_used[s] and target_used[t]):
                            linked[s, t] = source_used[s] = target_used[t] = growing = True
    for k in range(targets + sources):
        s, t = (source_of[k], k) if k < targets else (k - targets, target_of[k - targets])
        if s >= 0 and t >= 0:
            free = int(not source_used[s]) + int(not target_used[t])
            if free > int(both_free):
                linked[s, t] = source_used[s] = target_used[t] = True

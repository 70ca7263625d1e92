"""Merges the links of the two directions (Koehn, Och and Marcu 2003)."""

import numpy as np

from torchsmt.align.settings import Symmetrization
from torchsmt.ops.backend import Array, call, portable_kernel
from torchsmt.ops.ragged import Ragged

# Steps of (target position, source position), in the order in which they are tried.
_NEIGHBOURS = ((-1, 0), (0, -1), (1, 0), (0, 1), (-1, -1), (-1, 1), (1, -1), (1, 1))


def symmetrize(forward: Ragged, backward: Ragged, method: Symmetrization) -> Ragged:
    """Returns the sorted (source, target) links of each sentence pair.

    `forward` gives each target word's source position or -1, and `backward` the reverse. So the
    intersection of the rows [1, -1, 0] and [2, 1] is the one link (0, 2).
    """
    grow = method != "intersection"
    both_must_be_free = method == "grow-diag-final-and"
    links, offsets = call(
        _merge,
        forward.values,
        forward.offsets,
        backward.values,
        backward.offsets,
        grow,
        both_must_be_free,
    )
    return Ragged(links, offsets)


@portable_kernel
def _merge(
    forward: Array,
    forward_offsets: Array,
    backward: Array,
    backward_offsets: Array,
    grow: bool,
    both_must_be_free: bool,
) -> tuple[Array, Array]:
    """Returns the merged links [link, 2], and the offsets of each sentence pair's links."""
    links = np.empty((len(forward) + len(backward), 2), np.int64)
    offsets = np.zeros_like(forward_offsets)
    link_count = 0
    for pair in range(len(offsets) - 1):
        target_to_source = forward[forward_offsets[pair] : forward_offsets[pair + 1]]
        source_to_target = backward[backward_offsets[pair] : backward_offsets[pair + 1]]
        source_length = len(source_to_target)
        target_length = len(target_to_source)
        linked = np.zeros((source_length, target_length), np.bool_)
        for i, j in enumerate(source_to_target):
            if j >= 0 and target_to_source[j] == i:
                linked[i, j] = True
        if grow:
            _grow_diag_final(linked, target_to_source, source_to_target, both_must_be_free)
        for i in range(source_length):
            for j in range(target_length):
                if linked[i, j]:
                    links[link_count, 0] = i
                    links[link_count, 1] = j
                    link_count += 1
        offsets[pair + 1] = link_count
    return links[:link_count].copy(), offsets


@portable_kernel
def _grow_diag_final(
    linked: Array, target_to_source: Array, source_to_target: Array, both_must_be_free: bool
) -> None:
    """Adds links that only one direction has to their intersection, `linked` [source, target]."""
    source_length, target_length = linked.shape
    source_has_link = np.zeros(source_length, np.bool_)
    target_has_link = np.zeros(target_length, np.bool_)
    for i, j in enumerate(source_to_target):
        if j >= 0 and linked[i, j]:
            source_has_link[i] = True
            target_has_link[j] = True

    # Grow-diag: add the neighbours of links, as long as they give some word its first link.
    growing = True
    while growing:
        growing = False
        for j in range(target_length):
            for i in range(source_length):
                if not linked[i, j]:
                    continue
                for target_step, source_step in _NEIGHBOURS:
                    source = i + source_step
                    target = j + target_step
                    if not (0 <= source < source_length and 0 <= target < target_length):
                        continue
                    if target_to_source[target] == source or source_to_target[source] == target:
                        if not (source_has_link[source] and target_has_link[target]):
                            linked[source, target] = True
                            source_has_link[source] = True
                            target_has_link[target] = True
                            growing = True

    # Final: add the forward links, and then the backward ones, whose words are still free.
    free_words_needed = 2 if both_must_be_free else 1
    for candidate in range(target_length + source_length):
        if candidate < target_length:
            target = candidate
            source = target_to_source[target]
        else:
            source = candidate - target_length
            target = source_to_target[source]
        if source >= 0 and target >= 0:
            free_words = int(not source_has_link[source]) + int(not target_has_link[target])
            if free_words >= free_words_needed:
                linked[source, target] = True
                source_has_link[source] = True
                target_has_link[target] = True

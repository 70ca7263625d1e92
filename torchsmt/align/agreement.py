"""The E step of both directions at once, in which a link counts as far as they agree on it."""

import numpy as np

from torchsmt.align.posteriors import count_jumps, hmm_posteriors, model1_posteriors, transitions
from torchsmt.ops.backend import Array, vector_kernel


@vector_kernel
def _posteriors(
    emission: Array,
    given: Array,
    other: Array,
    direction: tuple[Array, ...],
    use_hmm: bool,
    null_probability: float,
) -> Array:
    null, jumps, _, jump_counts, _ = direction
    if not use_hmm:
        return model1_posteriors(emission, null[other])
    transition = transitions(jumps, given)
    posterior, expected = hmm_posteriors(emission, null[other], transition, null_probability)
    count_jumps(expected, given, jump_counts)
    return posterior


@vector_kernel
def _settle(
    own: Array, agreed: Array, other: Array, start: int, direction: tuple[Array, ...], least: float
) -> None:
    """Count what is left for the null word, and note the best link of each word."""
    _, _, null_counts, _, choice = direction
    for j, word in enumerate(other):
        best = 0
        linked = np.float32(0)
        for i in range(own.shape[1]):
            linked += agreed[j, i]
            if own[j, i] > own[j, best]:
                best = i
        null_counts[word] += max(1 - linked, 0)
        choice[start + j] = best if own.shape[1] and own[j, best] >= least else -1


@vector_kernel
def expect(
    source: Array,
    source_offsets: Array,
    target: Array,
    target_offsets: Array,
    grid: Array,
    grid_offsets: Array,
    table: Array,
    forward: tuple[Array, ...],
    backward: tuple[Array, ...],
    use_hmm: bool,
    null_probability: float,
    threshold: float,
) -> None:
    """The E step: a link counts for the product of its posteriors in the two directions."""
    for k in range(len(grid_offsets) - 1):
        left = source[source_offsets[k] : source_offsets[k + 1]]
        right = target[target_offsets[k] : target_offsets[k + 1]]
        pairs = grid[grid_offsets[k] : grid_offsets[k + 1]].reshape(len(left), len(right))
        emits_right = np.empty((len(right), len(left)), np.float32)
        emits_left = np.empty((len(left), len(right)), np.float32)
        for i in range(len(left)):
            for j in range(len(right)):
                emits_right[j, i] = table[pairs[i, j], 0]
                emits_left[i, j] = table[pairs[i, j], 1]
        to_right = _posteriors(emits_right, left, right, forward, use_hmm, null_probability)
        to_left = _posteriors(emits_left, right, left, backward, use_hmm, null_probability)
        for i in range(len(left)):
            for j in range(len(right)):
                agreed = to_right[j, i] * to_left[i, j]
                emits_right[j, i] = emits_left[i, j] = agreed  # reused as scratch
                table[pairs[i, j], 2] += agreed
        _settle(to_right, emits_right, right, target_offsets[k], forward, threshold)
        _settle(to_left, emits_left, left, source_offsets[k], backward, threshold)

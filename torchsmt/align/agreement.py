"""The E step of both directions at once, in which a link counts as far as they agree on it.

Each direction generates the words of one sentence, the *other*, from those of the *given* one.
"""

from typing import NamedTuple

import numpy as np

from torchsmt.align.posteriors import count_jumps, hmm_posteriors, model1_posteriors, transitions
from torchsmt.ops.backend import Array, vector_kernel

# The columns of the table of word pairs.
TARGET_GIVEN_SOURCE = 0
SOURCE_GIVEN_TARGET = 1
EXPECTED_COUNT = 2


class DirectionArrays(NamedTuple):
    """One direction's parameters, and the arrays that the E step fills for it."""

    null_emission: Array  # [other word]: p(word | null word)
    jump_weights: Array  # [given word, jump]
    null_counts: Array  # [other word]; filled
    jump_counts: Array  # [given word, jump]; filled
    best_links: Array  # [other token]: a position in the given sentence, or -1; filled


@vector_kernel
def _link_posteriors(
    emission: Array,  # [other position, given position]
    given_words: Array,
    other_words: Array,
    direction: DirectionArrays,
    use_hmm: bool,
    null_probability: float,
) -> Array:
    """Returns one direction's posteriors, shaped like `emission`. The HMM also counts its jumps."""
    null_emission = direction.null_emission[other_words]
    if not use_hmm:
        return model1_posteriors(emission, null_emission)
    transition = transitions(direction.jump_weights, given_words)
    posterior, transition_counts = hmm_posteriors(
        emission, null_emission, transition, null_probability
    )
    count_jumps(transition_counts, given_words, direction.jump_counts)
    return posterior


@vector_kernel
def _count_nulls_and_choose_links(
    posterior: Array,  # [other position, given position], in this direction alone
    agreed: Array,  # likewise, but the product of both directions
    other_words: Array,
    sentence_start: int,  # among the tokens of the other side
    direction: DirectionArrays,
    threshold: float,
) -> None:
    """Counts what is left for the null word, and notes the best link of each word."""
    null_counts = direction.null_counts
    best_links = direction.best_links
    given_length = posterior.shape[1]
    for j, word in enumerate(other_words):
        best = 0
        linked_mass = np.float32(0)
        for i in range(given_length):
            linked_mass += agreed[j, i]
            if posterior[j, i] > posterior[j, best]:
                best = i
        null_counts[word] += max(1 - linked_mass, 0)
        if given_length and posterior[j, best] >= threshold:
            best_links[sentence_start + j] = best
        else:
            best_links[sentence_start + j] = -1


@vector_kernel
def add_expected_counts(
    source: Array,
    source_offsets: Array,
    target: Array,
    target_offsets: Array,
    grid: Array,
    grid_offsets: Array,
    table: Array,  # [word pair, 3]
    forward: DirectionArrays,  # generates the target
    backward: DirectionArrays,  # generates the source
    use_hmm: bool,
    null_probability: float,
    threshold: float,
) -> None:
    """Runs the E step on the arrays of a `Cells`, and fills `table` and both directions.

    A link counts for the product of its posteriors in the two directions.
    """
    for sentence in range(len(grid_offsets) - 1):
        source_start = source_offsets[sentence]
        target_start = target_offsets[sentence]
        source_words = source[source_start : source_offsets[sentence + 1]]
        target_words = target[target_start : target_offsets[sentence + 1]]
        source_length = len(source_words)
        target_length = len(target_words)
        flat_grid = grid[grid_offsets[sentence] : grid_offsets[sentence + 1]]
        cell_to_pair = flat_grid.reshape(source_length, target_length)

        target_emission = np.empty((target_length, source_length), np.float32)
        source_emission = np.empty((source_length, target_length), np.float32)
        for i in range(source_length):
            for j in range(target_length):
                target_emission[j, i] = table[cell_to_pair[i, j], TARGET_GIVEN_SOURCE]
                source_emission[i, j] = table[cell_to_pair[i, j], SOURCE_GIVEN_TARGET]
        forward_posterior = _link_posteriors(  # [target position, source position]
            target_emission, source_words, target_words, forward, use_hmm, null_probability
        )
        backward_posterior = _link_posteriors(  # [source position, target position]
            source_emission, target_words, source_words, backward, use_hmm, null_probability
        )

        # The emissions are no longer needed, so their memory is reused.
        forward_agreed = target_emission
        backward_agreed = source_emission
        for i in range(source_length):
            for j in range(target_length):
                agreed = forward_posterior[j, i] * backward_posterior[i, j]
                forward_agreed[j, i] = agreed
                backward_agreed[i, j] = agreed
                table[cell_to_pair[i, j], EXPECTED_COUNT] += agreed
        _count_nulls_and_choose_links(
            forward_posterior, forward_agreed, target_words, target_start, forward, threshold
        )
        _count_nulls_and_choose_links(
            backward_posterior, backward_agreed, source_words, source_start, backward, threshold
        )

"""Link posteriors of one sentence pair in one direction, under Model 1 and under the HMM.

Positions of the given sentence are states i, and words of the other are observations j. Arrays are
[j, i], so that inner loops run along memory.
"""

import numpy as np

from torchsmt.ops.backend import Array, vector_kernel

MAX_JUMP = 7  # longer jumps, each way, share one probability
JUMPS = 2 * MAX_JUMP + 1  # a jump of d positions has the column d + MAX_JUMP
_START_ROW = 1  # of a table of jumps: those that leave the start of the sentence, not a word
_TINY = 1e-20  # added to forward probabilities, so that none becomes a denormal number


@vector_kernel
def model1_posteriors(emission: Array, null_emission: Array) -> Array:
    """Returns the link posteriors [j, i]. What a row lacks of 1 belongs to the null word."""
    posterior = np.empty_like(emission)
    for j in range(len(emission)):
        scale = np.float32(1) / (emission[j].sum() + null_emission[j])
        for i in range(emission.shape[1]):
            posterior[j, i] = emission[j, i] * scale
    return posterior


@vector_kernel
def transitions(jumps: Array, words: Array) -> Array:
    """Returns the transition probabilities [from, to] between the positions of a sentence.

    An extra last row is from before the sentence. `jumps[word]` are the weights of the jumps that
    leave a word, and `jumps[_START_ROW]` of those that leave the start.
    """
    states = len(words)
    table = np.empty((states + 1, states), np.float32)
    for row in range(states + 1):
        if row < states:
            origin = row
            weights = jumps[words[row]]
        else:
            origin = -1
            weights = jumps[_START_ROW]
        # So many positions lie at least MAX_JUMP away on each side, and share one weight.
        far_left = origin - MAX_JUMP + 1
        far_right = states - origin - MAX_JUMP
        total = np.float32(0)
        for i in range(states):
            if i < far_left:
                table[row, i] = weights[0] / far_left
            elif i >= states - far_right:
                table[row, i] = weights[JUMPS - 1] / far_right
            else:
                table[row, i] = weights[i - origin + MAX_JUMP]
            total += table[row, i]
        for i in range(states):
            table[row, i] /= total
    return table


@vector_kernel
def hmm_posteriors(
    emission: Array, null_emission: Array, transition: Array, null: float
) -> tuple[Array, Array]:
    """Returns the link posteriors [j, i] and the expected number of each transition [from, to].

    This is forward-backward. With the probability `null`, a word comes from the null word, which
    keeps the last position. The extra last state is the one before the sentence.
    """
    length, states = emission.shape
    null_prior = np.float32(null)
    link_prior = np.float32(1 - null)

    # forward[j, i] is the scaled probability that the last link before j is to i.
    forward = np.zeros((length + 1, states + 1), np.float32)
    # linked[j, i] is that of a link from j to i. The backward pass turns it into the posterior.
    linked = np.zeros((length, states), np.float32)
    scales = np.empty(length, np.float32)
    tiny = np.float32(_TINY)
    forward[0, states] = 1
    for j in range(length):
        for origin in range(states + 1):
            weight = forward[j, origin]
            for i in range(states):
                linked[j, i] += weight * transition[origin, i]
        unlinked = null_prior * null_emission[j]
        total = unlinked
        for i in range(states):
            linked[j, i] *= link_prior * emission[j, i]
            total += linked[j, i]
        scales[j] = np.float32(1) / total
        for i in range(states):
            linked[j, i] *= scales[j]
            forward[j + 1, i] = linked[j, i] + forward[j, i] * unlinked * scales[j] + tiny
        forward[j + 1, states] = forward[j, states] * unlinked * scales[j] + tiny

    # backward[i] is the scaled probability of the words after j, if the last link is to i.
    backward = np.ones(states + 1, np.float32)
    entering = np.empty(states, np.float32)  # that of the words from j on, if j is linked to i
    transition_counts = np.zeros_like(transition)
    for j in range(length - 1, -1, -1):
        for i in range(states):
            linked[j, i] *= backward[i]
            entering[i] = link_prior * emission[j, i] * backward[i] * scales[j]
        unlinked = null_prior * null_emission[j] * scales[j]
        for origin in range(states + 1):
            total = np.float32(0)
            weight = forward[j, origin]
            for i in range(states):
                onward = transition[origin, i] * entering[i]
                total += onward
                transition_counts[origin, i] += weight * onward
            backward[origin] = total + unlinked * backward[origin]
    return linked, transition_counts


@vector_kernel
def count_jumps(transition_counts: Array, words: Array, jump_counts: Array) -> None:
    """Adds a sentence's `transition_counts` [from, to] to `jump_counts` [word, jump]."""
    states = len(words)
    for row in range(states + 1):
        if row < states:
            origin = row
            word = words[row]
        else:
            origin = -1
            word = _START_ROW
        for i in range(states):
            jump = min(max(i - origin, -MAX_JUMP), MAX_JUMP)
            jump_counts[word, jump + MAX_JUMP] += transition_counts[row, i]

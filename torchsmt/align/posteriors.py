"""Link posteriors of one sentence pair in one direction, under Model 1 and under the HMM.

Positions of the given sentence are states i, and words of the other are observations j. Arrays are
[j, i], so that inner loops run along memory.
"""

import numpy as np

from torchsmt.ops.backend import Array, vector_kernel

MAX_JUMP = 7  # longer jumps, each way, share one probability
JUMPS = 2 * MAX_JUMP + 1


@vector_kernel
def model1_posteriors(emission: Array, null_emission: Array) -> Array:
    posterior = np.empty_like(emission)
    for j in range(len(emission)):
        scale = np.float32(1) / (emission[j].sum() + null_emission[j])
        for i in range(emission.shape[1]):
            posterior[j, i] = emission[j, i] * scale
    return posterior


@vector_kernel
def transitions(jumps: Array, words: Array) -> Array:
    """[from, to], from each position and, in the last row, from before the sentence.

    `jumps[word]` are the weights of the jumps that leave a word; row 1 is for the start.
    """
    size = len(words)
    table = np.empty((size + 1, size), np.float32)
    for row in range(size + 1):
        origin, weights = (row, jumps[words[row]]) if row < size else (-1, jumps[1])
        left, right = origin - MAX_JUMP + 1, size - origin - MAX_JUMP  # positions in each tail
        total = np.float32(0)
        for i in range(size):
            if i < left:
                table[row, i] = weights[0] / left
            elif i >= size - right:
                table[row, i] = weights[JUMPS - 1] / right
            else:
                table[row, i] = weights[i - origin + MAX_JUMP]
            total += table[row, i]
        for i in range(size):
            table[row, i] /= total
    return table


@vector_kernel
def hmm_posteriors(
    emission: Array, null_emission: Array, transition: Array, null: float
) -> tuple[Array, Array]:
    """Forward-backward. A word may come from the null word, which keeps the last position.

    Returns the link posteriors [j, i] and the expected number of each transition [from, to].
    """
    length, size = emission.shape
    stay = np.float32(null)
    move = np.float32(1 - null)
    at = np.zeros((length + 1, size + 1), np.float32)  # at[j, i]: the last link before j is to i
    linked = np.zeros((length, size), np.float32)
    scales = np.empty(length, np.float32)
    at[0, size] = 1
    for j in range(length):
        for origin in range(size + 1):
            weight = at[j, origin]
            for i in range(size):
                linked[j, i] += weight * transition[origin, i]
        total = skip = stay * null_emission[j]
        for i in range(size):
            linked[j, i] *= move * emission[j, i]
            total += linked[j, i]
        scales[j] = np.float32(1) / total
        for i in range(size):
            linked[j, i] *= scales[j]
            at[j + 1, i] = linked[j, i] + at[j, i] * skip * scales[j] + np.float32(1e-20)
        at[j + 1, size] = at[j, size] * skip * scales[j] + np.float32(1e-20)  # no denormals

    rest = np.ones(size + 1, np.float32)
    entering = np.empty(size, np.float32)
    expected = np.zeros_like(transition)
    for j in range(length - 1, -1, -1):
        for i in range(size):
            linked[j, i] *= rest[i]
            entering[i] = move * emission[j, i] * rest[i] * scales[j]
        skip = stay * null_emission[j] * scales[j]
        for origin in range(size + 1):
            total = np.float32(0)
            weight = at[j, origin]
            for i in range(size):
                flow = transition[origin, i] * entering[i]
                total += flow
                expected[origin, i] += weight * flow
            rest[origin] = total + skip * rest[origin]
    return linked, expected


@vector_kernel
def count_jumps(expected: Array, words: Array, counts: Array) -> None:
    size = len(words)
    for row in range(size + 1):
        origin, word = (row, words[row]) if row < size else (-1, 1)
        for i in range(size):
            counts[word, min(max(i - origin, -MAX_JUMP), MAX_JUMP) + MAX_JUMP] += expected[row, i]

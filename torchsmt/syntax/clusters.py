"""Word classes that maximise the likelihood of a class bigram model (Brown and others 1992).

The search is the exchange algorithm of Kneser and Ney (1993), which moves one word at a time to its
best class. It has Brown's objective, and is much faster than merging.
"""

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.hashing import pair_key, split_key
from torchsmt.ops.ragged import Ragged, positions
from torchsmt.text.vocabulary import BOS, EOS, with_sentence_ends

RARE = 0  # the class of words seen less than twice, and of unknown words
_MAX_PASSES = 12


def brown_classes(text: Ragged, vocabulary_size: int, classes: int = 100) -> Tensor:
    """[word]: `RARE`, or a class from 1 to `classes`."""
    counts = text.values.bincount(minlength=vocabulary_size)
    words = counts.argsort(descending=True, stable=True)[: int((counts >= 2).sum())]
    member = torch.full_like(counts, RARE).index_copy(0, words, positions(words) % classes + 1)
    member[[BOS, EOS]] = classes + 1
    tokens = with_sentence_ends(text).values
    pairs, weight = pair_key(tokens[:-1], tokens[1:]).unique(return_counts=True)
    first, second = split_key(pairs)
    by_second = second.argsort(stable=True)
    after = Ragged.from_rows(second, first, vocabulary_size)
    before = Ragged.from_rows(first[by_second], second[by_second], vocabulary_size)
    neighbours = (
        after.offsets,
        after.values,
        weight,
        before.offsets,
        before.values,
        weight[by_second],
    )
    call(_exchange, words, counts, *neighbours, member, classes)
    member[[BOS, EOS]] = RARE
    return member


@kernel
def _gain(count: int, more: int) -> float:
    """How n log n grows."""
    total = count + more
    return float(total * np.log(total) - (count * np.log(count) if count else 0.0)) if more else 0.0


@kernel
def _exchange(
    words: Array,
    counts: Array,
    after_offsets: Array,
    after: Array,
    after_counts: Array,
    before_offsets: Array,
    before: Array,
    before_counts: Array,
    member: Array,
    classes: int,
) -> Array:
    size = classes + 2
    bigrams = np.zeros((size, size), np.int64)
    totals = np.zeros(size, np.int64)
    for word in range(len(counts)):
        totals[member[word]] += counts[word]
        for i in range(after_offsets[word], after_offsets[word + 1]):
            bigrams[member[word], member[after[i]]] += after_counts[i]
    for _ in range(_MAX_PASSES):
        moved = 0
        for word in words:
            follows = np.zeros(size, np.int64)
            precedes = np.zeros(size, np.int64)
            doubled = 0
            for i in range(after_offsets[word], after_offsets[word + 1]):
                doubled += after_counts[i] * (after[i] == word)
                follows[member[after[i]]] += after_counts[i] * (after[i] != word)
            for i in range(before_offsets[word], before_offsets[word + 1]):
                precedes[member[before[i]]] += before_counts[i] * (before[i] != word)
            home = member[word]
            near = np.flatnonzero(follows + precedes)
            for sign in (-1, 1):  # take the word out, choose, and put it back
                if sign > 0:
                    best = -np.inf
                    for c in range(1, classes + 1):
                        gain = _gain(bigrams[c, c], follows[c] + precedes[c] + doubled)
                        gain -= 2 * _gain(totals[c], counts[word])
                        for d in near:
                            if d != c:
                                gain += _gain(bigrams[c, d], follows[d]) + _gain(
                                    bigrams[d, c], precedes[d]
                                )
                        if gain > best + 1e-9:
                            best = gain
                            member[word] = c
                c = member[word]
                for d in near:
                    bigrams[c, d] += sign * follows[d]
                    bigrams[d, c] += sign * precedes[d]
                bigrams[c, c] += sign * doubled
                totals[c] += sign * counts[word]
            moved += member[word] != home
        if moved <= len(words) // 200:
            break
    return member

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
    """Return the class of each word: `RARE`, or a number from 1 to `classes`."""
    counts = text.values.bincount(minlength=vocabulary_size)
    seen_twice = int((counts >= 2).sum())
    words = counts.argsort(descending=True, stable=True)[:seen_twice]  # commonest first

    # The words are dealt out to the classes in turn. The sentence ends have a class to themselves.
    first_classes = positions(words) % classes + 1
    word_to_class = torch.full_like(counts, RARE).index_copy(0, words, first_classes)
    word_to_class[[BOS, EOS]] = classes + 1

    tokens = with_sentence_ends(text).values
    bigrams, bigram_counts = pair_key(tokens[:-1], tokens[1:]).unique(return_counts=True)
    left, right = split_key(bigrams)  # sorted by `left`
    by_right = right.argsort(stable=True)
    successors = Ragged.from_rows(right, left, vocabulary_size)
    predecessors = Ragged.from_rows(left[by_right], right[by_right], vocabulary_size)
    call(
        _exchange,
        words,
        counts,
        successors.offsets,
        successors.values,
        bigram_counts,
        predecessors.offsets,
        predecessors.values,
        bigram_counts[by_right],
        word_to_class,
        classes,
    )
    word_to_class[[BOS, EOS]] = RARE
    return word_to_class


@kernel
def _gain(count: int, added: int) -> float:
    """Return how much n log n grows when n goes from `count` to `count + added`."""
    if not added:
        return 0.0
    total = count + added
    before = count * np.log(count) if count else 0.0
    return float(total * np.log(total) - before)


@kernel
def _exchange(
    words: Array,
    counts: Array,
    successor_offsets: Array,
    successors: Array,
    successor_counts: Array,
    predecessor_offsets: Array,
    predecessors: Array,
    predecessor_counts: Array,
    word_to_class: Array,
    classes: int,
) -> Array:
    """Move each of `words` to its best class, in `word_to_class` itself, until hardly any moves.

    Successors and predecessors are ragged, with a row for each word. In "a b a b a c", the row of
    a has the successors [b, c] with the counts [2, 1].
    """
    size = classes + 2  # with `RARE` and the class of the sentence ends
    class_bigrams = np.zeros((size, size), np.int64)
    class_counts = np.zeros(size, np.int64)
    for word in range(len(counts)):
        class_counts[word_to_class[word]] += counts[word]
        for i in range(successor_offsets[word], successor_offsets[word + 1]):
            class_bigrams[word_to_class[word], word_to_class[successors[i]]] += successor_counts[i]
    for _ in range(_MAX_PASSES):
        moved = 0
        for word in words:
            # How often each class follows and precedes the word, and the word follows itself.
            follows = np.zeros(size, np.int64)
            precedes = np.zeros(size, np.int64)
            doubled = 0
            for i in range(successor_offsets[word], successor_offsets[word + 1]):
                neighbour = successors[i]
                doubled += successor_counts[i] * (neighbour == word)
                follows[word_to_class[neighbour]] += successor_counts[i] * (neighbour != word)
            for i in range(predecessor_offsets[word], predecessor_offsets[word + 1]):
                neighbour = predecessors[i]
                precedes[word_to_class[neighbour]] += predecessor_counts[i] * (neighbour != word)
            old_class = word_to_class[word]
            adjacent_classes = np.flatnonzero(follows + precedes)
            for sign in (-1, 1):  # take the word out, choose, and put it back
                if sign > 0:
                    best_gain = -np.inf
                    for candidate in range(1, classes + 1):
                        within_class = follows[candidate] + precedes[candidate] + doubled
                        gain = _gain(class_bigrams[candidate, candidate], within_class)
                        gain -= 2 * _gain(class_counts[candidate], counts[word])
                        for other in adjacent_classes:
                            if other != candidate:
                                outgoing = _gain(class_bigrams[candidate, other], follows[other])
                                incoming = _gain(class_bigrams[other, candidate], precedes[other])
                                gain += outgoing + incoming
                        if gain > best_gain + 1e-9:
                            best_gain = gain
                            word_to_class[word] = candidate
                word_class = word_to_class[word]
                for other in adjacent_classes:
                    class_bigrams[word_class, other] += sign * follows[other]
                    class_bigrams[other, word_class] += sign * precedes[other]
                class_bigrams[word_class, word_class] += sign * doubled
                class_counts[word_class] += sign * counts[word]
            moved += word_to_class[word] != old_class
        if moved <= len(words) // 200:
            break
    return word_to_class

"""What spelling says about translation: shared stems within a language, and cognates across two."""

import unicodedata
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.ragged import Ragged

_COMPARED_LETTERS = 24


def _plain(word: str) -> str:
    letters = unicodedata.normalize("NFD", word.casefold())
    return "".join(letter for letter in letters if not "\u0300" <= letter <= "\u036f")


def stem_classes(words: Sequence[str], letters: int) -> Tensor:
    """[word]: a number shared by the words that start alike."""
    classes: dict[str, int] = {}
    stems = (_plain(word)[:letters] if word[0].isalpha() else word for word in words)
    return torch.tensor([classes.setdefault(stem, len(classes)) for stem in stems])


def spellings(words: Sequence[str]) -> Ragged:
    return Ragged.from_lists([ord(c) for c in _plain(word)[:_COMPARED_LETTERS]] for word in words)


def similarity(left: Ragged, right: Ragged, source: Tensor, target: Tensor) -> Tensor:
    """For pairs of word ids, the share of the longer word that both `spellings` have in order.

    It is 0 below one half, and for unequal words under four letters.
    """
    shares: Tensor = call(
        _shared_letters, left.values, left.offsets, right.values, right.offsets, source, target
    )
    return shares


@kernel
def _shared_letters(
    left: Array,
    left_offsets: Array,
    right: Array,
    right_offsets: Array,
    source: Array,
    target: Array,
) -> Array:
    """Longest common subsequences, bit-parallel (Crochemore and others 2001)."""
    shares = np.zeros(len(source), np.float32)
    places, current = np.zeros(0x110000, np.int64), -1  # where each letter stands in the left word
    word = left[:0]
    for pair in range(len(source)):
        if source[pair] != current:
            for letter in word:
                places[letter] = 0
            current = source[pair]
            word = left[left_offsets[current] : left_offsets[current + 1]]
            for place, letter in enumerate(word):
                places[letter] |= 1 << place
        start = right_offsets[target[pair]]
        end = right_offsets[target[pair] + 1]
        unmatched = -1
        for position in range(start, end):
            matches = unmatched & places[right[position]]
            unmatched = (unmatched + matches) | (unmatched - matches)
        common = 0
        for place in range(len(word)):
            common += 1 - ((unmatched >> place) & 1)
        longer = max(len(word), end - start, 1)
        shorter = min(len(word), end - start)
        if common == longer or (shorter >= 4 and 2 * common >= longer):
            shares[pair] = common / longer
    return shares

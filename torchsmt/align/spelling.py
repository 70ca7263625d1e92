"""What spelling says about translation: shared stems within a language, and cognates across two."""

import unicodedata
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.ragged import Ragged

_COMPARED_LETTERS = 24
_CODE_POINTS = 0x110000  # in all of Unicode


def _folded(word: str) -> str:
    """Returns the word without case and without accents."""
    letters = unicodedata.normalize("NFD", word.casefold())
    return "".join(letter for letter in letters if not "\u0300" <= letter <= "\u036f")


def stem_of(word: str, letters: int) -> str:
    """Returns the word's first letters, folded. A number or a sign is its own stem."""
    return _folded(word)[:letters] if word[0].isalpha() else word


def stem_classes(words: Sequence[str], letters: int) -> Tensor:
    """Returns a number for each word, which the words that start with the same letters share."""
    stem_to_class: dict[str, int] = {}
    word_to_class = []
    for word in words:
        stem = stem_of(word, letters)
        word_to_class.append(stem_to_class.setdefault(stem, len(stem_to_class)))
    return torch.tensor(word_to_class)


def spellings(words: Sequence[str]) -> Ragged:
    """Returns a row for each word: the code points of its first letters, folded."""
    prefixes = (_folded(word)[:_COMPARED_LETTERS] for word in words)
    return Ragged.from_lists([ord(letter) for letter in prefix] for prefix in prefixes)


def similarity(left: Ragged, right: Ragged, source: Tensor, target: Tensor) -> Tensor:
    """Returns, for pairs of word ids, the share of the longer word that both have in order.

    `left` and `right` are the `spellings` of the source and of the target vocabulary. The share is
    0 below one half, and for unequal words under four letters.
    """
    shares: Tensor = call(
        _shared_letters, left.values, left.offsets, right.values, right.offsets, source, target
    )
    return shares


@kernel
def _shared_letters(
    source_letters: Array,
    source_offsets: Array,
    target_letters: Array,
    target_offsets: Array,
    pair_source: Array,
    pair_target: Array,
) -> Array:
    """Returns `similarity` by bit-parallel longest common subsequence (Crochemore and others 2001).

    A letter's mask has bit k set if it stands at position k of the source word. In "anna", the mask
    of "a" is 0b1001 and that of "n" is 0b0110.
    """
    shares = np.zeros(len(pair_source), np.float32)
    letter_to_mask = np.zeros(_CODE_POINTS, np.int64)
    source_word = -1  # the word that the masks are of
    spelling = source_letters[:0]
    for pair in range(len(pair_source)):
        if pair_source[pair] != source_word:
            for letter in spelling:
                letter_to_mask[letter] = 0
            source_word = pair_source[pair]
            spelling = source_letters[source_offsets[source_word] : source_offsets[source_word + 1]]
            for position, letter in enumerate(spelling):
                letter_to_mask[letter] |= 1 << position
        target_start = target_offsets[pair_target[pair]]
        target_end = target_offsets[pair_target[pair] + 1]
        unmatched = -1  # all bits set; in the end, one is clear for each letter in common
        for index in range(target_start, target_end):
            matches = unmatched & letter_to_mask[target_letters[index]]
            unmatched = (unmatched + matches) | (unmatched - matches)
        common = 0
        for position in range(len(spelling)):
            common += 1 - ((unmatched >> position) & 1)
        longer = max(len(spelling), target_end - target_start, 1)
        shorter = min(len(spelling), target_end - target_start)
        if common == longer or (shorter >= 4 and 2 * common >= longer):
            shares[pair] = common / longer
    return shares

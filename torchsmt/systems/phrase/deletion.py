"""Finds the source words that the target language has no word for, such as "the" in Cherokee."""

import torch
from torch import Tensor

from torchsmt.align.links import Linked, linked_tokens
from torchsmt.ops.hashing import row_sets
from torchsmt.ops.ragged import Ragged, where
from torchsmt.text.negation import negations
from torchsmt.text.vocabulary import Vocabulary

_COMMON_SHARE = 0.001  # of the source's tokens
_LEAST_COMMON = 30  # occurrences
_OFTEN_UNLINKED = 0.4  # the share of a word's occurrences that have no link
_TELLING = 0.35  # by how much a source word may raise the chance of some target word


def deletable_words(corpus: Linked, vocabulary: Vocabulary, language: str) -> Tensor:
    """Returns, for each source word, whether it may translate as nothing.

    Such a word is common and often unlinked. It is neither a negation nor a number. And no target
    word comes with it, for the aligner also leaves words unlinked whose translation stands far off.
    """
    words = corpus.source.values
    counts = words.bincount(minlength=len(vocabulary))
    linked, _ = linked_tokens(*corpus)
    unlinked_counts = counts - words[linked.unique()].bincount(minlength=len(vocabulary))
    is_common = counts >= max(_COMMON_SHARE * len(words), _LEAST_COMMON)
    is_deletable = is_common & (unlinked_counts >= _OFTEN_UNLINKED * counts)

    negating = negations(language)
    source_sets = row_sets(corpus.source)
    target_sets = row_sets(corpus.target)
    everywhere = target_sets.values.bincount()  # [target word]: the pairs that have it
    for word in where(is_deletable).tolist():
        spelling = vocabulary.words[word].lower()
        is_needed = spelling in negating or any(map(str.isdigit, spelling))
        pairs = source_sets.value_to_row[source_sets.values == word]
        is_needed = is_needed or _largest_rise(pairs, target_sets, everywhere) >= _TELLING
        is_deletable[word] = not is_needed
    return is_deletable


def _largest_rise(pairs: Tensor, target_sets: Ragged, everywhere: Tensor) -> float:
    """Returns how much commoner a target word can be in these pairs than in the others."""
    inside = torch.bincount(target_sets.select(pairs).values, minlength=len(everywhere))
    others = len(target_sets) - len(pairs)
    if others < _LEAST_COMMON:  # the source word is in nearly every pair
        return 0.0
    return float((inside / len(pairs) - (everywhere - inside) / others).max())

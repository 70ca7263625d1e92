"""N-gram models over events that are not running text, such as the paths of a tree."""

import math

import torch
from torch import Tensor

from torchsmt.lm.model import NGramModel, NGrams, longest_suffixes
from torchsmt.ops.ngrams import Trie, number_sequences
from torchsmt.ops.ragged import Ragged, expand_ranges, offsets_of
from torchsmt.ops.segments import segment_sum


def estimate_conditional(events: Ragged, symbols: int, min_count: int = 1) -> NGramModel:
    """p(last symbol | those before it), by interpolated absolute discounting.

    Each row of `events` is a context, farthest symbol first, and then its outcome. N-grams of three
    or more symbols that are rarer than `min_count` are dropped, and their mass backs off.
    """
    row, start = expand_ranges(events.offsets[:-1], events.lengths)  # every suffix of every event
    every, seen = torch.arange(symbols), len(start)
    lengths = torch.cat([events.offsets[1:][row] - start, torch.ones_like(every)])
    tokens = torch.cat([events.values, every])
    trie, node = number_sequences(tokens, torch.cat([start, seen + every]), lengths)
    counts, suffix = node[:seen].bincount(minlength=len(trie)), longest_suffixes(trie)
    listed = counts >= min_count
    listed[trie.level(1)] = True
    if trie.depth > 1:
        listed[trie.level(2)] = counts[trie.level(2)] > 0

    probability = torch.full((len(trie),), 1 / symbols, dtype=torch.float64)
    backoff = torch.ones_like(probability)
    for length in range(1, trie.depth + 1):
        level, contexts = trie.level(length), trie.level(length - 1)
        count, context = counts[level].double(), trie.parent[level] - contexts.start
        kept = (count - _discount(counts[level])).clamp(min=0) * listed[level]
        size = contexts.stop - contexts.start
        total = segment_sum(count, context, size).clamp(min=1)
        backoff[contexts] = 1 - segment_sum(kept, context, size) / total
        lower = backoff[contexts][context] * probability[suffix[level]]
        probability[level] = kept / total[context] + lower

    needed = listed.clone()  # with the contexts of what is listed
    for length in range(trie.depth, 0, -1):
        needed[trie.parent[trie.level(length)][needed[trie.level(length)]]] = True
    renumber = offsets_of(needed)
    pruned = Trie(renumber[trie.parent[needed]], trie.word[needed], renumber[trie.levels].tolist())
    score = torch.where(listed, probability.log(), math.nan)
    return NGramModel.from_ngrams(NGrams(pruned, score[needed], backoff[needed].log(), trie.depth))


def _discount(counts: Tensor) -> float:
    """Ney's estimate, from how many counts are 1 and 2."""
    once, twice = int((counts == 1).sum()), int((counts == 2).sum())
    return once / (once + 2 * twice) if once and twice else 0.5

"""Interpolated modified Kneser-Ney estimation (Chen and Goodman 1998), with KenLM's conventions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.lm.model import NGramModel, NGrams, longest_suffixes
from torchsmt.ops.ngrams import Trie, number_ngrams
from torchsmt.ops.ragged import Ragged, offsets_of
from torchsmt.ops.segments import segment_sum
from torchsmt.progress import log
from torchsmt.settings import bounded
from torchsmt.text.vocabulary import BOS, with_sentence_ends

_FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)


@dataclass(frozen=True)
class LanguageModelSettings:
    order: int = bounded(5, 1, 32)
    min_count: int = bounded(1, 1)  # n-grams of three or more words that are rarer are dropped


def discounts(counts: Tensor, what: str) -> Tensor:
    """What modified Kneser-Ney takes from each count, from how many counts are 1, 2, 3 and 4."""
    n = counts.clamp(max=5).bincount(minlength=6).tolist()
    amounts: tuple[float, ...] = ()
    if all(n[1:4]):
        y = n[1] / (n[1] + 2 * n[2])
        amounts = tuple(k - (k + 1) * y * n[k + 1] / n[k] for k in (1, 2, 3))
    if not amounts or min(amounts) <= 0:
        log.warning("Too little data to estimate discounts for %s: using 0.5, 1 and 1.5.", what)
        amounts = _FALLBACK_DISCOUNTS
    return torch.tensor([0.0, *amounts], dtype=torch.float64)[counts.clamp(max=3)]


def estimate(text: Ragged, vocabulary_size: int, settings: LanguageModelSettings) -> NGramModel:
    """A model over all word ids below `vocabulary_size`; those not in `text` score as unknown."""
    trie, raw = _count(text, vocabulary_size, settings.order)
    suffix = longest_suffixes(trie)
    counts = _adjust(trie, raw, suffix, settings.order)
    keep = raw >= settings.min_count
    keep[: trie.levels[min(3, trie.depth + 1)]] = True

    probability = torch.full((len(trie),), 1 / (vocabulary_size - 1), dtype=torch.float64)
    backoff = torch.ones_like(probability)
    for length in range(1, trie.depth + 1):
        level, contexts = trie.level(length), trie.level(length - 1)
        count, context = counts[level], trie.parent[level] - contexts.start
        kept = (count - discounts(count, f"{length}-grams")) * keep[level]
        size = contexts.stop - contexts.start
        total = segment_sum(count.double(), context, size).clamp(min=1)
        backoff[contexts] = 1 - segment_sum(kept, context, size) / total
        lower = backoff[contexts][context] * probability[suffix[level]]
        probability[level] = kept / total[context] + lower
    probability[1 + BOS] = 1  # never predicted

    renumber = offsets_of(keep)
    pruned = Trie(renumber[trie.parent[keep]], trie.word[keep], renumber[trie.levels].tolist())
    ngrams = NGrams(pruned, probability[keep].log(), backoff[keep].log(), settings.order)
    return NGramModel.from_ngrams(ngrams)


def _count(text: Ragged, vocabulary_size: int, order: int) -> tuple[Trie, Tensor]:
    words = torch.arange(vocabulary_size)  # each once on its own, so that all have a unigram
    rows = Ragged.cat(
        [with_sentence_ends(text), Ragged.from_lengths(words, torch.ones_like(words))]
    )
    trie, nodes = number_ngrams(rows, order)
    counts = nodes.flatten().bincount(minlength=len(trie))
    counts[trie.level(1)] -= 1
    return trie, counts


def _adjust(trie: Trie, raw: Tensor, suffix: Tensor, order: int) -> Tensor:
    """Below the top order, count distinct preceding words, unless the n-gram opens a sentence."""
    first_word = trie.word.clone()
    for length in range(2, trie.depth + 1):
        first_word[trie.level(length)] = first_word[trie.parent[trie.level(length)]]
    counts = torch.where(first_word == BOS, raw, suffix.bincount(minlength=len(trie)))
    if trie.depth == order:
        counts[trie.level(order)] = raw[trie.level(order)]
    counts[1 + BOS] = 0
    return counts

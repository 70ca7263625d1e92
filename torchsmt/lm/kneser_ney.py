"""Interpolated modified Kneser-Ney estimation (Chen and Goodman 1998), with KenLM's conventions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.jobs.scratch import Scratch
from torchsmt.lm.counts import Smoothing, count_events, interpolate
from torchsmt.lm.model import NGramModel
from torchsmt.ops.ragged import Ragged, where
from torchsmt.progress import log
from torchsmt.settings import bounded
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import with_sentence_ends

_FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)


@dataclass(frozen=True)
class LanguageModelSettings:
    order: int = bounded(5, 1, 32)
    min_count: int = bounded(1, 1)  # n-grams of three or more words that are rarer are dropped


def discounts(histogram: Tensor, what: str) -> Tensor:
    """What is taken from counts of 0, 1, 2, and 3 or more, given how many are 1, 2, 3 and 4."""
    n = histogram.tolist()
    amounts: tuple[float, ...] = ()
    if all(n[1:4]):
        y = n[1] / (n[1] + 2 * n[2])
        amounts = tuple(k - (k + 1) * y * n[k + 1] / n[k] for k in (1, 2, 3))
    if not amounts or min(amounts) <= 0:
        log.warning("Too little data to estimate discounts for %s: using 0.5, 1 and 1.5.", what)
        amounts = _FALLBACK_DISCOUNTS
    return torch.tensor([0.0, *amounts], dtype=torch.float64)


def estimate(
    text: Ragged,
    vocabulary_size: int,
    settings: LanguageModelSettings,
    scratch: Scratch | None = None,
) -> NGramModel:
    """A model over all word ids below `vocabulary_size`; those not in `text` score as unknown."""
    scratch = scratch or Scratch()
    order = settings.order
    shards = scratch.shards(text.lengths, 100 + 40 * order)
    spills = scratch.spill(_count, ((text.select(rows), max(order, 2)) for rows in shards))
    smoothing = Smoothing(discounts, settings.min_count, of_text=True)
    return interpolate(scratch, spills, vocabulary_size, order, smoothing)


def _count(text: Ragged, width: int) -> Bundle:
    framed = with_sentence_ends(text)
    words = framed.values.int()
    place = framed.value_to_column
    columns = [words.roll(back).masked_fill(place < back, -1) for back in reversed(range(width))]
    return count_events(torch.stack(columns, dim=1)[where(place > 0)])

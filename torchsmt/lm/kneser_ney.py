"""Interpolated modified Kneser-Ney estimation (Chen and Goodman 1998), with KenLM's conventions."""

import torch
from torch import Tensor

from torchsmt.jobs.scratch import Scratch
from torchsmt.lm.counts import Discounting, count_events, interpolate
from torchsmt.lm.model import NGramModel
from torchsmt.lm.settings import LanguageModelSettings
from torchsmt.ops.ragged import Ragged, where
from torchsmt.progress import log
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import with_sentence_ends

_FALLBACK_DISCOUNTS = (0.5, 1.0, 1.5)


def modified_discounts(histogram: Tensor, name: str) -> Tensor:
    """Returns what is taken from counts of 0, 1, 2, and 3 or more.

    `histogram[k]` is how many counts are k. `name` says in a warning what was counted.
    """
    n = histogram.tolist()  # n and y are Chen and Goodman's names
    discounts: tuple[float, ...] = ()
    if all(n[1:4]):
        y = n[1] / (n[1] + 2 * n[2])
        discounts = tuple(k - (k + 1) * y * n[k + 1] / n[k] for k in (1, 2, 3))
    if not discounts or min(discounts) <= 0:
        log.warning("Too little data to estimate discounts for %s: using 0.5, 1 and 1.5.", name)
        discounts = _FALLBACK_DISCOUNTS
    return torch.tensor([0.0, *discounts], dtype=torch.float64)


def estimate(
    text: Ragged,
    vocabulary_size: int,
    settings: LanguageModelSettings,
    scratch: Scratch | None = None,
) -> NGramModel:
    """Returns a model over the ids below `vocabulary_size`. Any not in `text` score as unknown."""
    scratch = scratch or Scratch()
    order = settings.order
    width = max(order, 2)
    shards = scratch.shards(text.lengths, bytes_per_word=100 + 40 * order)
    spills = scratch.spill(_count_shard, ((text.select(rows), width) for rows in shards))
    discounting = Discounting(modified_discounts, settings.min_count, is_text=True)
    return interpolate(scratch, spills, vocabulary_size, order, discounting)


def _count_shard(text: Ragged, width: int) -> Bundle:
    """Returns the counts of one shard's events: each word, and each sentence end, in its context.

    At width 3, the sentence `a b` has the events [-1, <s>, a], [<s>, a, b] and [a, b, </s>].
    """
    framed = with_sentence_ends(text)
    words = framed.values.int()  # [token]
    position = framed.value_to_column  # [token]: in its sentence
    columns = [
        words.roll(distance).masked_fill(position < distance, -1)  # the word so far to the left
        for distance in reversed(range(width))
    ]
    events = torch.stack(columns, dim=1)  # [token, width]
    events = events[where(position > 0)]  # the start of a sentence is never predicted
    return count_events(events)

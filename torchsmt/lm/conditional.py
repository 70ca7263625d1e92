"""N-gram models over events that are not running text, such as the paths of a tree."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchsmt.jobs.scratch import Scratch
from torchsmt.lm.counts import Smoothing, count_events, interpolate
from torchsmt.lm.model import NGramModel
from torchsmt.ops.ragged import Ragged
from torchsmt.storage.files import Bundle


def estimate_conditional(
    shards: Iterable[Ragged],
    symbols: int,
    order: int,
    min_count: int = 1,
    scratch: Scratch | None = None,
) -> NGramModel:
    """p(last symbol | those before it), by interpolated absolute discounting.

    Each row of a shard is a context, farthest symbol first, and then its outcome. N-grams of three
    or more symbols that are rarer than `min_count` are dropped, and their mass backs off.
    """
    scratch = scratch or Scratch()
    spills = scratch.spill(_count, ((events, max(order, 2)) for events in shards))
    return interpolate(scratch, spills, symbols, order, Smoothing(_discounts, min_count, False))


def _count(events: Ragged, width: int) -> Bundle:
    padded = torch.full((len(events), width), -1)
    row = events.value_to_row
    padded[row, events.value_to_column + width - events.lengths[row]] = events.values.long()
    return count_events(padded)


def _discounts(histogram: Tensor, what: str) -> Tensor:
    """Ney's estimate, from how many counts are 1 and 2."""
    once, twice = histogram[1:3].tolist()
    amount = once / (once + 2 * twice) if once and twice else 0.5
    return torch.tensor([0.0, amount, amount, amount], dtype=torch.float64)

"""N-gram models over events that are not running text, such as the paths of a tree."""

from collections.abc import Iterable

import torch
from torch import Tensor

from torchsmt.jobs.scratch import Scratch
from torchsmt.lm.counts import Discounting, count_events, interpolate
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
    """Returns a model of p(last symbol | those before it), by interpolated absolute discounting.

    Each row of a shard is a context, farthest symbol first, and then its outcome. N-grams of three
    or more symbols that are rarer than `min_count` are dropped, and their mass backs off.
    """
    scratch = scratch or Scratch()
    width = max(order, 2)
    spills = scratch.spill(_count_shard, ((events, width) for events in shards))
    discounting = Discounting(_absolute_discounts, min_count, is_text=False)
    return interpolate(scratch, spills, symbols, order, discounting)


def _count_shard(events: Ragged, width: int) -> Bundle:
    """Returns the counts of one shard's events."""
    return count_events(_padded_on_the_left(events, width))


def _padded_on_the_left(events: Ragged, width: int) -> Tensor:
    """Returns the events as [event, width]. At width 3, the row [7, 9] becomes [-1, 7, 9]."""
    padded = torch.full((len(events), width), -1)
    symbol_to_row = events.value_to_row
    symbol_to_column = events.value_to_column + width - events.lengths[symbol_to_row]
    padded[symbol_to_row, symbol_to_column] = events.values.long()
    return padded


def _absolute_discounts(histogram: Tensor, name: str) -> Tensor:
    """Returns Ney's one discount for all counts above 0, from how many counts are 1 and 2."""
    once, twice = histogram[1:3].tolist()
    discount = once / (once + 2 * twice) if once and twice else 0.5
    return torch.tensor([0.0, discount, discount, discount], dtype=torch.float64)

"""Items that name their group, or another item: regrouping them, and following their pointers."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.segments import stable_sort


def grouped(values: Tensor, value_to_group: Tensor, groups: int) -> Ragged:
    """Returns a row for each group: [a, b, c] in the groups [1, 0, 1] give [[b], [a, c]]."""
    sorted_groups, order = stable_sort(value_to_group)
    return Ragged.from_rows(values.index_select(0, order), sorted_groups, groups)


def members_of(item_to_group: Tensor, groups: int) -> Ragged:
    """Returns the items of each group. Those of group -1 are in none."""
    items = where(item_to_group >= 0)
    return grouped(items, item_to_group[items], groups)


def looked_up(values: Tensor, places: Tensor, missing: int = -1) -> Tensor:
    """Returns the value at each place, or `missing` for the place -1. There may be no values."""
    return torch.cat([values, values.new_full((1,), missing)])[places]


def first_in_row(rows: Ragged, missing: int = -1) -> Tensor:
    return looked_up(rows.values, torch.where(rows.lengths > 0, rows.offsets[:-1], -1), missing)


def first_where(rows: Ragged, mask: Tensor, missing: int = -1) -> Tensor:
    """Returns the first value in each row for which the mask holds."""
    return first_in_row(rows.keep(mask), missing)


def any_in_row(rows: Ragged, mask: Tensor) -> Tensor:
    """Returns for each row whether the mask holds for any of its values."""
    return rows.keep(mask).lengths > 0


def side_by_side(parts: Sequence[Ragged]) -> Ragged:
    """Returns for each i the rows i of all the parts, end to end."""
    rows = positions(parts[0].lengths)
    picks = rows[:, None] + len(rows) * torch.arange(len(parts), device=rows.device)
    groups = Ragged.from_lengths(picks.flatten(), torch.full_like(rows, len(parts)))
    return Ragged.cat(parts).join(groups)


def singletons(values: Tensor) -> Ragged:
    """Returns a row for each value."""
    return Ragged(values, torch.arange(len(values) + 1, device=values.device))


def marked(items: Tensor, count: int) -> Tensor:
    """Returns a mask of `count` items that holds for those named. An item -1 is ignored."""
    mask = items.new_zeros(count + 1, dtype=torch.bool)
    mask[items] = True
    return mask[:-1]


def last_in_chain(pointer: Tensor) -> Tensor:
    """Follows each item's pointers until one points at itself: [1, 2, 2, 3] gives [2, 2, 2, 3].

    Each step doubles the distance covered.
    """
    while not torch.equal(further := pointer[pointer], pointer):
        pointer = further
    return pointer


def places_in(keys: Tensor, wanted: Tensor) -> Tensor:
    """Returns the first place in `keys` of each wanted key, or -1."""
    if len(keys) == 0:
        return torch.full_like(wanted, -1)
    keys, order = stable_sort(keys)
    place = torch.searchsorted(keys, wanted.contiguous()).clamp(max=len(keys) - 1)
    return torch.where(keys[place] == wanted, order[place], -1)

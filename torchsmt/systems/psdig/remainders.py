"""What is left of a subtree once a crossing rule above it has taken some of its top's children.

In "sitzt auf einer Bank", a rule for "sitzt auf einer" enters "Bank". The remainder is "Bank"
without the children "auf" and "einer". Any use at "Bank" that needs neither of them translates it,
with no slots for them.
"""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.ops.groups import any_in_row, members_of, places_in
from torchsmt.ops.hashing import distinct_rows, pair_key, row_digests
from torchsmt.ops.ragged import Ragged, where
from torchsmt.syntax.trees import Trees


@dataclass(frozen=True)
class Remainders:
    node: Tensor  # [remainder]
    taken: Ragged  # [remainder][child of its node]
    left_by: Tensor  # [use]: its remainder, or -1
    copied_use: Tensor  # [copy]: a use that can translate a remainder
    copy_to_remainder: Tensor

    def lacks(self, remainder: Tensor, node: Tensor) -> Tensor:
        """Returns whether each node is taken from the remainder of its row, which may be -1."""
        return _is_taken(self.taken, remainder, node)


def find_remainders(
    trees: Trees, members: Ragged, first_top: Tensor, last_top: Tensor, entered: Tensor
) -> Remainders:
    """The arguments have a row for each use."""
    crossing = where(entered >= 0)
    taken = members.select(crossing)
    taken = taken.keep(trees.head[taken.values] == entered[crossing][taken.value_to_row])
    first, crossing_to_remainder = distinct_rows([row_digests(taken)])
    taken = taken.select(first)
    node = entered[crossing[first]]

    rooted = members_of(first_top.masked_fill(first_top != last_top, -1), len(trees.head))
    candidates = rooted.select(node)
    use = candidates.values
    remainder = candidates.value_to_row
    own = members.select(use)
    clashes = any_in_row(own, _is_taken(taken, remainder[own.value_to_row], own.values))
    fitting = where(~clashes & ~_is_taken(taken, remainder, entered[use]))
    left_by = torch.full_like(entered, -1).index_copy(0, crossing, crossing_to_remainder)
    return Remainders(node, taken, left_by, use[fitting], remainder[fitting])


def _is_taken(taken: Ragged, remainder: Tensor, node: Tensor) -> Tensor:
    keys = pair_key(taken.value_to_row + 1, taken.values + 1)
    return places_in(keys, pair_key(remainder + 1, node + 1)) >= 0

"""Rules in place on a batch of source graphs."""

from dataclasses import dataclass, fields, replace
from enum import IntEnum
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmt.ops.groups import any_in_row, first_in_row, places_in
from torchsmt.ops.hashing import pair_key
from torchsmt.ops.ragged import Ragged, where
from torchsmt.ops.records import Records
from torchsmt.syntax.graphs import Graphs
from torchsmt.text.strings import EMPTY


class Pieces(NamedTuple):
    """The columns of the target nodes of options. Within an option, parents come first."""

    lemma: Tensor
    tag: Tensor
    relation: Tensor  # not that of an option's first piece, which is the option's own `relation`
    features: Tensor  # as the rule most often saw them
    parent: Tensor  # within the option, or -1
    source: Tensor  # the node that it translates, or -1

    def stacked(self) -> Tensor:
        return torch.stack(self, dim=1)


class Slots(NamedTuple):
    """The columns of the source nodes that hang from options, and are translated by others."""

    child: Tensor
    piece: Tensor  # that it hangs from, or -1 if the option writes nothing
    dictated: Tensor  # the relation that it must have, or the empty string
    barred: Tensor  # a bit for each function that it must not have

    def stacked(self) -> Tensor:
        return torch.stack(self, dim=1)


class RelationFrom(IntEnum):
    """Where the relation above an option comes from."""

    RULE = 0
    TABLE = 1  # of what relations become
    DEFAULT = 2  # the source's own, or else an adjunct's
    ABOVE = 3  # the option above dictates it


@dataclass(frozen=True)
class Options(Records):
    """One record an option. Lemmas, tags, relations, features and literals are strings."""

    members: Ragged  # the source nodes that it translates, root first
    dropped: Ragged  # like `members`: 1 if nothing of the target stands for it
    seen_features: Ragged  # like `members`: those that the rule most often saw
    piece_rows: Ragged  # [option][piece, column]
    slot_rows: Ragged  # [option][slot, column]
    channel: Tensor  # [option, 2]: log P(source | target) and log P(target | source)
    lexical: Tensor  # [option, 2]
    relation_score: Tensor
    relation: Tensor  # above its first piece; empty while that is open
    relation_from: Tensor
    function: Tensor  # the bit of that relation's function, if there may be only one of it
    context: Tensor  # the lemma that the source parent must have become, or empty
    reach: Tensor  # what its rule holds above the root: 0 nothing, 1 the relation, 2 the parent
    count: Tensor  # of its rule in training; 0 for a default
    literal: Tensor  # the words that its one piece must be written as, or empty
    origin: Tensor
    is_users: Tensor  # 1 for a rule of the user's

    @staticmethod
    def of(graphs: Graphs, members: Ragged, pieces: Ragged, **columns: Any) -> "Options":
        """The columns that are not given are zero. A member's children hang from its piece."""
        zero = torch.zeros_like(members.lengths)
        relations = pieces.with_values(Pieces(*pieces.values.unbind(1)).relation)
        defaults: dict[str, Any] = {field.name: zero for field in fields(Options)} | {
            "members": members,
            "dropped": members.with_values(torch.zeros_like(members.values)),
            "seen_features": members.with_values(torch.zeros_like(members.values)),
            "piece_rows": pieces,
            "slot_rows": Ragged.empty(zero),
            "channel": zero.new_zeros((len(zero), 2), dtype=torch.float32),
            "lexical": zero.new_zeros((len(zero), 2), dtype=torch.float32),
            "relation_score": zero.float(),
            "relation": first_in_row(relations, EMPTY),
        }
        options = Options(**(defaults | columns))
        hanging, holder = children_outside(graphs, members)
        blank = torch.zeros_like(holder)
        slots = Slots(hanging.values, options.attachments()[holder], blank, blank)
        return options.with_slots(hanging.with_values(slots.stacked()))

    @property
    def root(self) -> Tensor:
        return self.members.values[self.members.offsets[:-1]]

    @property
    def pieces(self) -> Pieces:
        return Pieces(*self.piece_rows.values.unbind(1))

    @property
    def slots(self) -> Slots:
        return Slots(*self.slot_rows.values.unbind(1))

    def with_slots(self, slot_rows: Ragged) -> "Options":
        return replace(self, slot_rows=slot_rows)

    def member_pieces(self) -> Tensor:
        """Returns for each member the first piece that translates it, or -1."""
        source = self.pieces.source
        keys = pair_key(self.piece_rows.value_to_row, source + 1)
        row = places_in(keys, pair_key(self.members.value_to_row, self.members.values + 1))
        return torch.where(row >= 0, row - self.piece_rows.offsets[self.members.value_to_row], -1)

    def attachments(self) -> Tensor:
        """Returns for each member the piece that stands in its place, or -1 if there is none."""
        writes = (self.piece_rows.lengths > 0)[self.members.value_to_row]
        return torch.where(writes, self.member_pieces().clamp(min=0), -1)

    def translating(self, is_kept: Tensor) -> "Options":
        """Returns those that give each of the kept source nodes a piece, and the user's."""
        is_lost = is_kept[self.members.values] & (self.member_pieces() < 0)
        return self.select(where(~any_in_row(self.members, is_lost) | (self.is_users > 0)))


def children_outside(graphs: Graphs, members: Ragged) -> tuple[Ragged, Tensor]:
    """Returns the children of each row's nodes that are not in it, and the member above each."""
    below = graphs.children.select(members.values)
    child_to_member = below.value_to_row
    row = members.value_to_row[child_to_member]
    is_outside = (members.padded(-1)[row] != below.values[:, None]).all(1)
    children = Ragged(below.values, below.offsets[members.offsets])
    return children.keep(is_outside), child_to_member[is_outside]

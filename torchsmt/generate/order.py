"""Which of two units of a node comes first: a child against one of the node's words, or another
child."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.features.hashed import HashedLogistic, Templates
from torchsmt.generate.wording import HEAD
from torchsmt.ops.groups import members_of
from torchsmt.ops.ragged import expand_ranges, positions, where
from torchsmt.syntax.graphs import Graphs, Nodes
from torchsmt.syntax.trees import name_id
from torchsmt.text.strings import EMPTY, Strings

_SLICE = 400_000


class Unit(NamedTuple):
    """The columns of a [unit, attribute] tensor. Strings are given by their `name_id`."""

    relation: Tensor  # of a word: its role, and whether it follows the head
    kind: Tensor
    tag: Tensor  # 0 for a word
    lemma: Tensor  # of a function word: the word. 0 for the head.
    features: Tensor
    size: Tensor  # 1 to 4, for subtrees of 1, 2, 4 and 8 nodes or more
    position: Tensor  # of the source word that its node translates, or -1
    source_relation: Tensor
    source_lemma: Tensor

    @staticmethod
    def of(units: Tensor) -> "Unit":
        return Unit(*units.unbind(1))


class OrderedPairs(NamedTuple):
    """Units as training saw them."""

    first: Tensor
    second: Tensor
    parent: Tensor


def node_units(nodes: Nodes, origin: Tensor) -> Tensor:
    """`origin` is as in `PackedGraphs`."""
    position, *of_source = origin.unbind(1)
    names = nodes.relation, nodes.kind, nodes.tag, nodes.lemma, nodes.features, *of_source
    ids = nodes.strings.numbers(name_id, torch.stack(names).flatten()).view(len(names), -1)
    size = 1 + (nodes.size >= 2) + (nodes.size >= 4) + (nodes.size >= 8)
    return torch.stack([*ids[:5], size, position, *ids[5:]], dim=1)


def word_units(
    strings: Strings, word: Tensor, role: Tensor, follows_head: Tensor, position: Tensor
) -> Tensor:
    kind = strings.numbers(name_id, role)
    lemma = strings.numbers(name_id, strings.map(str.lower, word * (role != strings[HEAD])))
    zero = torch.zeros_like(kind)
    return torch.stack(
        Unit(kind + follows_head, kind, zero, lemma, zero, zero, position, kind, zero), 1
    )


def ordered_pairs(graphs: Graphs, origin: Tensor | None = None) -> OrderedPairs:
    """Returns all pairs of units of one node that hold a child."""
    strings = graphs.strings
    if origin is None:
        origin = graphs.parent.new_tensor([-1, EMPTY, EMPTY]).repeat(len(graphs), 1)
    nodes = node_units(graphs, origin)
    word = positions(graphs.owner)
    role = graphs.role.masked_fill(graphs.role == EMPTY, strings[HEAD])
    follows_head = word > graphs.word[graphs.owner]
    words = word_units(strings, graphs.words.form, role, follows_head, origin[graphs.owner, 0])

    # A node stands among its parent's units at the place of its own word.
    units = torch.cat([words, nodes])
    in_order = torch.cat([word, graphs.word]).argsort(stable=True)
    families = members_of(torch.cat([graphs.owner, graphs.parent])[in_order], len(graphs))
    unit = in_order[families.values]
    family = families.value_to_row
    following = positions(unit) + 1
    first, second = expand_ranges(following, families.offsets[family + 1] - following)
    asked = where(torch.maximum(unit[first], unit[second]) >= len(words))
    units = units.int()  # half the memory
    return OrderedPairs(
        units[unit[first[asked]]], units[unit[second[asked]]], nodes.int()[family[first[asked]]]
    )


class UnitOrder(HashedLogistic):
    """Knows the target language alone."""

    @staticmethod
    def templates(a: Unit, b: Unit, parent: Unit) -> Templates:
        return [
            (a.kind, b.kind),
            (a.relation, b.relation),
            (a.relation, b.relation, parent.tag),
            (a.kind, b.kind, a.tag, b.tag),
            (a.relation, b.relation, a.tag, b.tag, parent.tag),
            (a.kind, b.kind, a.size, b.size),
            (a.relation, a.lemma, b.kind),
            (a.kind, b.relation, b.lemma),
            (a.relation, a.lemma, b.relation, b.tag),
            (a.relation, a.tag, b.relation, b.lemma),
            (a.kind, a.lemma, b.kind, b.lemma),
            (a.relation, b.relation, parent.lemma),
            (a.relation, b.relation, parent.features),
            (a.kind, b.kind, parent.kind, parent.tag),
            (a.kind, a.features, b.relation),
            (a.relation, b.kind, b.features),
            (a.relation, a.lemma, b.relation, parent.lemma),
            (a.relation, b.relation, b.lemma, parent.lemma),
        ]

    @classmethod
    def learn(cls, pairs: OrderedPairs) -> Tensor:
        first, second, parent = (units.split(_SLICE) for units in pairs)
        slices = [
            *zip(first, second, parent, strict=True),
            *zip(second, first, parent, strict=True),
        ]
        batches = (cls.templates(*map(Unit.of, units)) for units in slices)
        return HashedLogistic.fit(batches, torch.arange(2 * len(pairs.first)) < len(pairs.first))

    def precedes(self, first: Unit, second: Unit, parent: Unit) -> Tensor:
        """Returns the log odds that `first` comes first. Swapping the two changes only the sign."""
        forwards = self.forward(self.templates(first, second, parent))
        backwards = self.forward(self.templates(second, first, parent))
        return (forwards - backwards) / 2


class TransferOrder(UnitOrder):
    """Knows how the two units stood in the source, and what they were there."""

    @staticmethod
    def templates(a: Unit, b: Unit, parent: Unit) -> Templates:
        is_known = (a.position >= 0) & (b.position >= 0)
        way = (b.position - a.position).sign() * is_known
        sides = [(u.position - parent.position).sign() * (u.position >= 0) for u in (a, b)]
        return [
            (way,),
            (way, a.kind, b.kind),
            (way, a.kind, b.kind, *sides),
            (way, a.relation, b.relation),
            (way, a.kind, b.kind, a.tag, b.tag, parent.tag),
            (way, a.kind, b.kind, a.size, b.size),
            (way, a.source_relation, b.source_relation, a.kind, b.kind),
            (way, a.source_relation, a.relation, b.kind),
            (way, b.source_relation, b.relation, a.kind),
            (way, a.kind, a.lemma, b.kind),
            (way, b.kind, b.lemma, a.kind),
            (way, a.kind, a.source_lemma, b.kind),
            (way, b.kind, b.source_lemma, a.kind),
            (way, a.kind, a.lemma, b.kind, b.lemma),
            (way, a.relation, b.relation, parent.lemma),
        ]

"""Sees to it that no f-structure gets two values for a function that may have only one.

Each such function is a bit. An option settles, for each child that its rule does not name, which of
them it may take: none that a piece or a named child has, and of the rest those that it is likelier
to have than its siblings are. Children are then transferred independently, and always unify.
"""

from dataclasses import replace
from functools import lru_cache

import torch
from torch import Tensor

from torchsmt.generate.choices import Chosen
from torchsmt.ops.groups import any_in_row, grouped, marked, places_in
from torchsmt.ops.hashing import distinct_rows, pair_key, recombine
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.syntax.fstructures import UNIQUE, function_of
from torchsmt.syntax.graphs import Graphs
from torchsmt.systems.transfer.options import Options, RelationFrom
from torchsmt.systems.transfer.tables import Tables
from torchsmt.text.strings import EMPTY

_RELATIONS_TRIED = 3
_LAST_RESORT = "Advmod"  # an adjunct unifies with anything


@lru_cache(maxsize=1 << 14)
def _bit(relation: str) -> int:
    function = function_of(relation)
    return 1 << UNIQUE.index(function) if function in UNIQUE else 0


def dictating(options: Options, named: Ragged) -> Options:
    """`named` has the slots that the rules name: each a child, a piece and a relation."""
    child, piece, relation = named.values.unbind(1)
    rows = options.slot_rows
    slot = places_in(
        pair_key(rows.value_to_row, options.slots.child), pair_key(named.value_to_row, child)
    )
    slots = options.slots._replace(
        piece=options.slots.piece.index_copy(0, slot, piece),
        dictated=options.slots.dictated.index_copy(0, slot, relation),
    )
    return options.with_slots(rows.with_values(slots.stacked()))


def unified(options: Options, graphs: Graphs, tables: Tables) -> Options:
    """Returns the options that can unify, each in a copy for each relation that it may have."""
    options = _with_functions_granted(options, graphs, tables)
    is_open = (options.relation == EMPTY) & (options.piece_rows.lengths > 0)
    settled = options.select(where(~is_open))
    settled = replace(settled, function=graphs.strings.numbers(_bit, settled.relation))
    return Options.cat(
        [settled, _with_relations(options.select(where(is_open)), options, graphs, tables)]
    )


def _relations(graphs: Graphs, tables: Tables, node: Tensor, tag: Tensor) -> tuple[Chosen, Tensor]:
    """Returns what the nodes' relations may become, and for which nodes that is only a copy."""
    chosen = tables.relations(graphs, node, tag, _RELATIONS_TRIED)
    unseen = chosen.missing(len(node))
    chosen = chosen.including(Chosen.certain(unseen, graphs.kind[node[unseen]]))
    return chosen, marked(unseen, len(node))


def _with_functions_granted(options: Options, graphs: Graphs, tables: Tables) -> Options:
    """Leaves out the options that clash in themselves, or leave a child none of its relations.

    A simple option stays all the same, so that no f-structure is left without a transfer. So does
    a rule of the user's.
    """
    strings = graphs.strings
    pieces = options.pieces
    slots = options.slots
    rows = options.slot_rows
    first_piece = options.piece_rows.offsets
    holder = first_piece[rows.value_to_row] + slots.piece  # [slot]
    is_named = slots.dictated != EMPTY

    # A *claim* is a holder, a function and a score. What the rule itself holds comes first.
    inner = where(pieces.parent >= 0)
    inner_holder = (first_piece[options.piece_rows.value_to_row] + pieces.parent)[inner]
    fixed_holder = torch.cat([inner_holder, holder[is_named]])
    fixed_relation = torch.cat([pieces.relation[inner], slots.dictated[is_named]])
    likely, _ = _relations(graphs, tables, positions(graphs.tag), graphs.tag)
    free = where(~is_named)
    wishes = likely.by_row(len(graphs)).select(slots.child[free])
    wish_to_slot = free[wishes.value_to_row]
    claimed = torch.cat([fixed_holder, holder[wish_to_slot]])
    bit = strings.numbers(_bit, torch.cat([fixed_relation, likely.outcome[wishes.values]]))
    score = torch.cat([torch.ones_like(fixed_holder).float(), likely.score[wishes.values]])
    is_granted = (recombine([claimed, bit], score) == positions(bit)) | (bit == 0)

    fixed = len(fixed_holder)
    granted = segment_sum((bit * is_granted)[fixed:], wish_to_slot, len(holder))
    barred = ~granted * ~is_named
    is_stranded = ~is_named & ~marked(wish_to_slot[is_granted[fixed:]], len(holder))
    piece_to_option = options.piece_rows.value_to_row
    clashes = marked(piece_to_option[fixed_holder[~is_granted[:fixed]]], len(options))
    is_simple = (options.count != 1) & (first_piece.diff() == 1) & ~any_in_row(rows, is_named)
    is_simple |= options.is_users > 0
    options = options.with_slots(rows.with_values(slots._replace(barred=barred).stacked()))
    return options.select(where(~clashes & (is_simple | ~any_in_row(rows, is_stranded))))


def _with_relations(options: Options, above: Options, graphs: Graphs, tables: Tables) -> Options:
    """`above` are the options that may dictate relations."""
    strings = graphs.strings
    root = options.root
    tag = options.pieces.tag[options.piece_rows.offsets[:-1]]
    chosen, is_copy = _relations(graphs, tables, root, tag)
    source = torch.where(is_copy[chosen.row], RelationFrom.DEFAULT, RelationFrom.TABLE)
    function = strings.numbers(_bit, chosen.outcome)

    demanding = where(~marked(chosen.row[function == 0], len(root)))
    adjuncts = Chosen.certain(demanding, torch.full_like(demanding, strings[_LAST_RESORT]))

    slots = above.slots
    named = where(slots.dictated != EMPTY)
    named = named[distinct_rows([slots.child[named], slots.dictated[named]])[0]]
    dictated = grouped(slots.dictated[named], slots.child[named], len(graphs)).select(root)
    obeying = Chosen.certain(dictated.value_to_row, dictated.values)

    every = Chosen.cat([chosen, adjuncts, obeying])
    sources = [
        source,
        torch.full_like(demanding, RelationFrom.DEFAULT),
        torch.full_like(obeying.row, RelationFrom.ABOVE),
    ]
    return replace(
        options.select(every.row),
        relation=every.outcome,
        relation_score=every.score,
        relation_from=torch.cat(sources),
        function=torch.cat([function, function.new_zeros(len(every) - len(chosen))]),
    )

"""Scores where a slot stands among the other units of a wording, for each thing that may fill it.

The fillers of a slot that have one relation and one tag are a *kind*, for which the best of them
stands. A *placing* is a kind in the slot of one wording, and a *comparison* is a placing and
another unit of that wording.

A placing is compared exactly with the wording's own words. Against another slot it is compared with
that slot's first kind, less half of what the two first kinds score. The sum over both slots is then
exact unless both have a later kind.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchsmt.generate.grammar import GenerationGrammar
from torchsmt.generate.order import Unit, UnitOrder, node_units, word_units
from torchsmt.generate.packed import PackedGraphs
from torchsmt.generate.wording import HEAD, Wordings
from torchsmt.ops.groups import first_where
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import Ragged, expand_ranges, offsets_of, positions, where
from torchsmt.ops.records import take
from torchsmt.ops.segments import segment_max, segment_sum
from torchsmt.search.ordering import Layout, OrderTemplates, unit_positions
from torchsmt.text.strings import EMPTY

ORDER, TRANSFER_ORDER, MOVEMENTS, FORBIDDEN = range(4)  # the values of an order


class OrderModels(NamedTuple):
    target: UnitOrder
    transfer: UnitOrder | None = None
    grammar: GenerationGrammar | None = None


class Placement:
    def __init__(self, graphs: PackedGraphs, wordings: Wordings, models: OrderModels) -> None:
        self.layout = layout = Layout(wordings.words, graphs.slots.select(wordings.node))
        self.is_head = wordings.roles.values == graphs.nodes.strings[HEAD]  # [word]

        filler_to_slot = graphs.fillers.value_to_row
        child = graphs.stand_in[graphs.fillers.values]  # [filler]
        traits = [filler_to_slot, graphs.nodes.relation[child], graphs.nodes.tag[child]]
        kind_to_filler, self.filler_to_kind = distinct_rows(traits)
        kinds = Ragged.from_rows(
            child[kind_to_filler], filler_to_slot[kind_to_filler], len(graphs.fillers)
        )

        # From here on, a slot is one of the layout's.
        slot = layout.slots.values
        self.placing_to_slot, kind = expand_ranges(kinds.offsets[slot], kinds.lengths[slot])
        self.first_placing = offsets_of(kinds.lengths[slot])  # [slot + 1]
        self.first_kind = kinds.offsets[graphs.slots.offsets[wordings.node]]  # [wording]
        self.regret = graphs.filler_regret[kind_to_filler[kind]]  # [placing]
        wording = layout.slot_to_use[self.placing_to_slot]  # [placing]
        unit_count = (layout.words + layout.slots.lengths)[wording]
        self.first_comparison = offsets_of(unit_count)  # [placing + 1]
        self.placing, self.unit = expand_ranges(torch.zeros_like(wording), unit_count)

        # Units are numbered as the words and then the nodes.
        wording = wording[self.placing]  # [comparison]
        words = len(self.is_head)
        first_kinds = kinds.values[kinds.offsets[slot]]
        other = torch.cat([positions(self.is_head), words + first_kinds])
        other = other[layout.index(wording, self.unit)]
        own = words + kinds.values[kind][self.placing]
        is_silent = pad(graphs.nodes.lemma == EMPTY, (words, 0))
        is_void = is_silent[own] | is_silent[other] | (own == other)
        is_void = is_void | (self.unit == layout.slot_unit[self.placing_to_slot[self.placing]])
        self.is_with_word = other < words
        units = _units(graphs, wordings, self.is_head)
        # [comparison, 2, value]: with the other unit first, and with the slot first.
        self.values = _compared(units, other, own, words + wordings.node[wording], models)
        self.values = self.values.masked_fill(is_void[:, None, None], 0)

    def templates(self, weights: Tensor, orders: int, margin: float) -> OrderTemplates:
        """Returns the best orders of each wording, with each slot filled to suit its place."""
        layout = self.layout
        gains = _weighted(self.values, weights)  # [comparison, 2]

        # Two slots: the best of the comparisons that either has with the other.
        cell = self._of_first_kind(self.placing) + self.unit
        hopeful = gains - self.regret[self.placing, None]
        best = torch.stack([segment_max(way, cell, len(cell)) for way in hopeful.unbind(1)], dim=1)
        pairs = where(layout.unit >= layout.words[layout.slot_to_use[layout.slot]])
        later = layout.slot[pairs]
        earlier = later - layout.slot_unit[later] + layout.unit[pairs]
        first_cell = self.first_comparison[self.first_placing]  # [slot + 1]
        of_later = best[first_cell[later] + layout.unit[pairs]]
        of_earlier = best[first_cell[earlier] + layout.slot_unit[later]].flip(1)
        by_pair = gains.new_zeros((len(layout.slot), 2))
        by_pair[pairs] = torch.maximum(of_later, of_earlier)
        return layout.place(by_pair, self._by_gap(gains), orders, margin)

    def totals(self, templates: OrderTemplates) -> Ragged:
        """Returns [template][kind, value], for the kinds of all its slots in a row."""
        layout = self.layout
        first_placing = self.first_placing[layout.slots.offsets]  # [wording + 1]
        placings = first_placing.diff()[templates.use]
        row_to_template, placing = expand_ranges(first_placing[templates.use], placings)
        row, comparison = expand_ranges(
            self.first_comparison[placing], self.first_comparison.diff()[placing]
        )
        position = unit_positions(templates.units)
        start = take(templates.units.offsets, row_to_template)  # [row]
        own_position = take(position, start + take(layout.slot_unit[self.placing_to_slot], placing))
        other_position = take(position, take(start, row) + take(self.unit, comparison))
        slot_is_first = take(own_position, row) < other_position
        values = self._shares().flatten(0, 1).index_select(0, 2 * comparison + slot_is_first)
        return Ragged.from_lengths(segment_sum(values, row, len(placing)), placings)

    def least_forbidden(self, templates: OrderTemplates, totals: Ragged) -> Tensor:
        """Returns [template]: its forbidden orders, with each slot filled to suit its place."""
        slots = self.layout.slots
        slot_to_template, slot = expand_ranges(
            slots.offsets[templates.use], slots.lengths[templates.use]
        )
        kinds = self.first_placing.diff()[slot]
        row_to_slot, _ = expand_ranges(torch.zeros_like(kinds), kinds)
        least = -segment_max(-totals.values[:, FORBIDDEN], row_to_slot, len(slot))
        return segment_sum(least, slot_to_template, len(templates))

    def _of_first_kind(self, placing: Tensor) -> Tensor:
        """Returns where the comparisons of the first placing in the same slot start."""
        of_slots = self.first_comparison[self.first_placing]
        return of_slots[self.placing_to_slot].index_select(0, placing)

    def _shares(self) -> Tensor:
        """Returns `values`, with those of two slots shared out between them."""
        of_first_kinds = self.values.index_select(0, self._of_first_kind(self.placing) + self.unit)
        of_first_kinds[:, :, FORBIDDEN] = self.values[:, :, FORBIDDEN]  # never below zero
        return self.values - of_first_kinds / 2 * ~self.is_with_word[:, None, None]

    def _by_gap(self, gains: Tensor) -> Tensor:
        """Returns the score of each slot's best kind in each gap between its wording's words."""
        layout = self.layout
        wording = layout.slot_to_use[self.placing_to_slot]  # [placing]
        words = layout.words[wording]
        dense = Ragged.from_lengths(gains[where(self.is_with_word)], words).padded(0)
        words_before = pad(dense[:, :, 0].cumsum(1), (1, 0))  # [placing, gap]
        words_after = pad(dense[:, :, 1].flip(1).cumsum(1).flip(1), (0, 1))
        placing, gap = expand_ranges(torch.zeros_like(words), words + 1)
        score = (words_before + words_after)[placing, gap] - self.regret[placing]

        # No child stands inside a head of several words, such as a glossary's term.
        is_head = pad(self.is_head, (1, 1))
        word = layout.target.offsets[wording[placing]] + gap
        is_inside = is_head[word] & is_head[word + 1] & (gap > 0) & (gap < words[placing])
        cell = layout.gap_offsets[self.placing_to_slot[placing]] + gap
        gaps = int(layout.gap_offsets[-1])
        return segment_max(score.masked_fill(is_inside, -math.inf), cell, gaps)


def _weighted(values: Tensor, weights: Tensor) -> Tensor:
    """Returns the weighted sum over the last dimension, rounded alike whatever the batch."""
    total = values.new_zeros(values.shape[:-1])
    for column, weight in zip(values.unbind(-1), weights, strict=True):
        total = total + column * weight
    return total


def _units(graphs: PackedGraphs, wordings: Wordings, is_head: Tensor) -> Tensor:
    words = wordings.words
    word = positions(is_head)
    word_to_wording = words.value_to_row
    follows_head = word > first_where(words.with_values(word), is_head)[word_to_wording]
    position = graphs.origin[wordings.node[word_to_wording], 0]
    strings = graphs.nodes.strings
    of_words = word_units(strings, words.values, wordings.roles.values, follows_head, position)
    return torch.cat([of_words, node_units(graphs.nodes, graphs.origin)])


def _compared(
    units: Tensor, first: Tensor, second: Tensor, parent: Tensor, models: OrderModels
) -> Tensor:
    """Returns [comparison, 2, value], for the two units in this order and in the other."""
    distinct, unit_to_distinct = distinct_rows(units.unbind(1))
    triple = [unit_to_distinct[column] for column in (first, second, parent)]
    asked, comparison_to_asked = distinct_rows(triple)
    columns = units[distinct].T.contiguous()  # [attribute, unit]
    a, b, above = (Unit(*columns.index_select(1, column[asked])) for column in triple)

    def both_ways(model: UnitOrder) -> Tensor:
        odds = model.precedes(a, b, above)
        return logsigmoid(torch.stack([odds, -odds], dim=1))

    order = both_ways(models.target)
    values = order.new_zeros((len(asked), 2, 4))
    values[:, :, ORDER] = order
    if models.transfer:
        values[:, :, TRANSFER_ORDER] = both_ways(models.transfer)
    # A movement is of two constituents, or of one and its head, but not of a function word.
    is_counted = (torch.minimum(a.position, b.position) >= 0) & ((a.tag != 0) | (a.lemma == 0))
    values[:, 0, MOVEMENTS] = is_counted & (a.position > b.position)
    values[:, 1, MOVEMENTS] = is_counted & (a.position < b.position)
    if models.grammar:
        values[:, 0, FORBIDDEN] = models.grammar.forbids_order(a, b, above)
        values[:, 1, FORBIDDEN] = models.grammar.forbids_order(b, a, above)
    return values.index_select(0, comparison_to_asked)

"""Orders children among fixed words, and lays the results out as a forest.

A *use* has a sequence of words and some *slots* for children. Its *units* are the words and then
the slots, and a *template* is one order of them. The slots are inserted one by one, and each
insertion is scored against all units before it.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmt.ops.ragged import Ragged, expand_ranges, offsets_of, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.search.forest import Forest


@dataclass(frozen=True)
class Templates(Records):
    use: Tensor
    units: Ragged  # in output order; a use's unit u is its word u, or its slot u - words
    score: Tensor  # of the placement alone


class Layout:
    """A *pair* is a slot and an earlier unit of its use. A *gap* is a slot and a place among the
    words."""

    def __init__(self, target: Ragged, slots: Ragged) -> None:
        self.target = target
        self.slots = slots
        self.slot_to_use = slots.value_to_row
        self.words = target.lengths
        self.slot_unit = self.words[self.slot_to_use] + slots.value_to_column
        self.offsets = offsets_of(self.slot_unit)
        self.slot, self.unit = expand_ranges(torch.zeros_like(self.slot_unit), self.slot_unit)
        self.gap_offsets = offsets_of(self.words[self.slot_to_use] + 1)

    def index(self, use: Tensor, unit: Tensor) -> Tensor:
        """Of a unit, among the words of all uses followed by the slots of all uses."""
        as_slot = len(self.target.values) + self.slots.offsets[use] + unit - self.words[use]
        return torch.where(unit < self.words[use], self.target.offsets[use] + unit, as_slot)

    def split(self, templates: Templates) -> tuple[Tensor, Tensor]:
        """For each unit of each template: whether it is a word, and its index among words or
        slots."""
        index = self.index(templates.use[templates.units.value_to_row], templates.units.values)
        is_word = index < len(self.target.values)
        return is_word, torch.where(is_word, index, index - len(self.target.values))

    def totals(self, templates: Templates, by_pair: Tensor, by_gap: Tensor | None = None) -> Tensor:
        """[template, feature]: sums of [pair, who is first, feature] values, and then of [gap,
        feature]."""
        units = templates.units
        count = len(templates)
        first = units.offsets[units.value_to_row]
        rank = torch.empty_like(first).index_copy(0, first + units.values, positions(first))
        row, slot = expand_ranges(
            self.slots.offsets[templates.use], self.slots.lengths[templates.use]
        )
        own = rank[units.offsets[row] + self.slot_unit[slot]]
        which, pair = expand_ranges(self.offsets[slot], self.slot_unit[slot])
        slot_first = own[which] < rank[units.offsets[row[which]] + self.unit[pair]]
        totals = segment_sum(by_pair[pair, slot_first.long()], row[which], count)
        if by_gap is None:
            return totals
        words_before = offsets_of(self.split(templates)[0])
        gap = self.gap_offsets[slot] + words_before[own] - words_before[units.offsets[row]]
        return torch.cat([totals, segment_sum(by_gap[gap], row, count)], dim=1)

    def place(
        self, by_pair: Tensor, by_gap: Tensor | None, orders: int, margin: float = math.inf
    ) -> Templates:
        """Beam search over insertions. `by_pair` is [pair, 2], for the unit first and the slot
        first."""
        words = self.words
        use = positions(self.words)
        slot_count = self.slots.lengths
        by_pair = pad(by_pair, (0, 0, 0, 1))  # padding units look up the last row
        column = torch.arange(int(words.max()), device=use.device)
        order = torch.where(column < words[:, None], column, -1)  # [hypothesis, unit]
        score = by_pair.new_zeros(len(use))
        done = []
        for step in range(int(slot_count.max()) + 1):
            ready = where(slot_count[use] == step)
            going = where(slot_count[use] > step)
            done.append(Templates(use[ready], Ragged.from_padded(order[ready]), score[ready]))
            use = use[going]
            order = order[going]
            score = score[going]
            slot = self.slots.offsets[use] + step
            width = order.shape[1]
            real = order >= 0
            place = torch.arange(width + 1, device=use.device)
            both = by_pair[torch.where(real, self.offsets[slot, None] + order, -1)]
            before = pad(both[:, :, 0].cumsum(1), (1, 0))
            total = score[:, None] + before + pad(both[:, :, 1].flip(1).cumsum(1).flip(1), (0, 1))
            if by_gap is not None:
                gap = pad((real & (order < words[use, None])).cumsum(1), (1, 0))
                total = total + by_gap[self.gap_offsets[slot, None] + gap]
            total = total.masked_fill(place > (words[use] + step)[:, None], -math.inf).flatten()
            best = segment_top_k(
                total, use.repeat_interleave(width + 1), len(words), orders, margin
            )
            row = best // (width + 1)
            at = (best % (width + 1))[:, None]
            use = use[row]
            score = total[best]
            moved = pad(order[row], (0, 1), value=-1).gather(1, place - (place > at).long())
            order = torch.where(place == at, (words[use] + step)[:, None], moved)
        return Templates.cat(done)


class Chains:
    """A template with k slots becomes k + 1 binary edges, its *links*. The first writes the words
    before the first slot, and each other takes one child and writes the words after it."""

    def __init__(self, layout: Layout, templates: Templates) -> None:
        self.layout = layout
        self.templates = templates
        is_word, index = layout.split(templates)
        self.slots = layout.slots.lengths[templates.use]
        self.template, self.place = expand_ranges(torch.zeros_like(self.slots), self.slots + 1)
        link = offsets_of(~is_word)[1:] + templates.units.value_to_row  # [unit]
        words = where(is_word)
        slots = where(~is_word)
        self.words = Ragged.from_rows(index[words], link[words], len(self.place))
        children = layout.slots.values[index[slots]]
        self.child = torch.full_like(self.place, -1).index_copy(0, link[slots], children)

    def forest(
        self,
        use_owner: Tensor,
        use_scores: Tensor,
        phase: Tensor,
        sentence: Tensor,
        roots: Tensor,
        skips: Tensor | None = None,
    ) -> tuple[Forest, Tensor]:
        """The forest, whose edges are labelled by link, and the owner that each of its nodes
        serves.

        *Owners* are what uses translate and slots name. Each has a `sentence`, and a `phase` above
        those of its children. A column (first link, last link, owner) of `skips` lets one owner
        fill a run of slots.
        """
        use = self.templates.use[self.template]
        link = positions(self.place)
        owners = len(phase)
        owner = use_owner[use]
        steps = int(self.slots.max()) + 1
        head = torch.where(self.place == self.slots[self.template], owner, owners + link)
        level = torch.cat([phase * steps + steps - 1, phase[owner] * steps + self.place])
        start, end, child = torch.stack([link, link, self.child])
        if skips is not None:
            start, end, child = torch.cat([torch.stack([start, end, child]), skips], dim=1)
        tails = torch.stack([torch.where(self.place[start] > 0, owners + start - 1, -1), child], 1)
        scores = (use_scores[use] + self.templates.score[self.template]) * (self.place == 0)
        serves = torch.cat([positions(phase), owner])
        words = self.words.with_values(self.layout.target.values[self.words.values]).select(end)
        forest, number = Forest.arranged(
            level, sentence[serves], roots, head[end], tails, words, scores[end, None]
        )
        return replace(forest, label=end[forest.label]), serves.index_copy(0, number, serves)

    def read(self, links: Ragged) -> tuple[Ragged, Ragged]:
        """The templates of derivations given by their links, and their words as indices in output
        order."""
        opening = links.keep(self.place[links.values] == 0)
        return opening.with_values(self.template[opening.values]), self.words.join(links)

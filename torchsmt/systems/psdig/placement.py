"""Puts each rule's words and children in order. Such an ordered use of a rule is a *template*.

The *units* of a use are its target words and then its slots. The slots are inserted one by one, in
source order, and each insertion is scored against all units before it.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid, pad

from torchsmt.ops.ragged import Ragged, expand_ranges, offsets_of, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.systems.psdig.matching import Uses
from torchsmt.systems.psdig.order_models import OrderModels, gap_keys

PLACEMENT_NAMES = {"order": 0.3, "swaps": 0.05, "labelled_gap": 0.1, "gap": 0.1}
_FIRM = 1000.0  # outweighs any number of swaps


@dataclass(frozen=True)
class Templates(Records):
    use: Tensor
    units: Ragged  # in output order; a use's unit u is its word u, or its slot u - words
    score: Tensor  # of the placement alone


class Pairs:
    """Every slot against each earlier unit of its use, and against each gap between its words."""

    def __init__(self, uses: Uses) -> None:
        self.uses, rules, slots = uses, uses.rules, uses.slots
        self.slot_to_use, self.words = slots.value_to_row, rules.target.lengths
        self.slot_unit = self.words[self.slot_to_use] + slots.value_to_column
        self.offsets = offsets_of(self.slot_unit)
        self.slot, self.unit = expand_ranges(torch.zeros_like(self.slot_unit), self.slot_unit)

        # A word speaks for its anchor, and shares one vote with the other words of that anchor.
        anchors = rules["anchors"]
        member = rules["members"].offsets[anchors.value_to_row] + anchors.values
        sharing = segment_sum(torch.ones_like(member), member, len(rules["members"].values))[member]
        nodes = torch.cat([rules["members"].values[member], slots.values])
        votes = torch.cat([1 / sharing, torch.ones_like(slots.values)])
        use = self.slot_to_use[self.slot]
        as_slot = len(member) + slots.offsets[use] + self.unit - self.words[use]
        index = torch.where(self.unit < self.words[use], anchors.offsets[use] + self.unit, as_slot)
        self.other, self.child, self.vote = nodes[index], slots.values[self.slot], votes[index]
        self.gap_offsets = offsets_of(self.words[self.slot_to_use] + 1)

    def swaps(self) -> Tensor:
        """[pair, 2]: minus the departures from source order, if the unit is first and if the slot
        is."""
        in_order = self.other < self.child
        return torch.stack([~in_order, in_order], dim=1) * -self.vote[:, None]

    def attachment_unit(self) -> Tensor:
        """[slot]: the word linked to the child's parent, or else the rule's head word."""
        rules, links = self.uses.rules, self.uses.rules["links"].select(self.slot_to_use)
        own = links.values[:, 0] == self.uses.slot_parent[links.value_to_row]
        head: Tensor = rules["head"][self.slot_to_use]
        nearness = -(links.values[:, 1] - head[links.value_to_row]).abs().float()
        best = segment_top_k(
            nearness.masked_fill(~own, -math.inf), links.value_to_row, len(links), 1
        )
        return head.index_copy(0, links.value_to_row[best], links.values[best, 1])


class LearnedOrder:
    """The values of `PLACEMENT_NAMES`: the first two for each pair, the others for each gap."""

    def __init__(self, pairs: Pairs, models: OrderModels) -> None:
        self.pairs, uses = pairs, pairs.uses
        odds = models.order.precedes(uses.trees, pairs.other, pairs.child)
        order = logsigmoid(torch.stack([odds, -odds], dim=1)) * pairs.vote[:, None]
        self.by_pair = torch.stack([order, pairs.swaps()], dim=2)  # [pair, who is first, feature]
        slot, gap = expand_ranges(torch.zeros_like(pairs.slot_unit), pairs.gap_offsets.diff())
        rule = uses.rules["key"][pairs.slot_to_use[slot]]
        seen = models.times_seen(
            gap_keys(rule, uses.slot_parent[slot], uses.trees, uses.slots.values[slot], gap)
        ).T
        self.by_gap = (
            (seen + 0.5) / (segment_sum(seen, slot, len(pairs.slot_unit))[slot] + 0.5)
        ).log()

    def place(self, weights: Tensor, orders: int, margin: float) -> Templates:
        by_pair = self.by_pair[:, :, 0] * weights[0] + self.by_pair[:, :, 1] * weights[1]
        by_gap = self.by_gap[:, 0] * weights[2] + self.by_gap[:, 1] * weights[3]
        return _insert(self.pairs, by_pair, by_gap, orders, margin)

    def values(self, templates: Templates) -> Tensor:
        """[template, feature]"""
        pairs, units, count = self.pairs, templates.units, len(templates)
        first = units.offsets[units.value_to_row]
        rank = torch.empty_like(first).index_copy(0, first + units.values, positions(first))
        is_word = units.values < pairs.words[templates.use][units.value_to_row]
        words_before = offsets_of(is_word)
        slots = pairs.uses.slots
        row, slot = expand_ranges(slots.offsets[templates.use], slots.lengths[templates.use])
        own = rank[units.offsets[row] + pairs.slot_unit[slot]]
        gap = pairs.gap_offsets[slot] + words_before[own] - words_before[units.offsets[row]]
        which, pair = expand_ranges(pairs.offsets[slot], pairs.slot_unit[slot])
        slot_first = own[which] < rank[units.offsets[row[which]] + pairs.unit[pair]]
        by_pair = segment_sum(self.by_pair[pair, slot_first.long()], row[which], count)
        return torch.cat([by_pair, segment_sum(self.by_gap[gap], row, count)], dim=1)


def place_by_direction(pairs: Pairs, to_the_right: Tensor) -> Templates:
    """The paper's one order: each child on its likelier side of the word that it attaches to, and
    otherwise as near to the source order as can be."""
    is_parent = (pairs.unit == pairs.attachment_unit()[pairs.slot]) & (
        pairs.unit < pairs.words[pairs.slot_to_use[pairs.slot]]
    )
    right = to_the_right[pairs.slot]
    by_pair = pairs.swaps() - _FIRM * (torch.stack([~right, right], dim=1) & is_parent[:, None])
    return _insert(pairs, by_pair, by_pair.new_zeros(int(pairs.gap_offsets[-1])), 1, math.inf)


def _insert(pairs: Pairs, by_pair: Tensor, by_gap: Tensor, orders: int, margin: float) -> Templates:
    """Beam search over insertions. `by_pair` is [pair, 2], for the unit first and the slot
    first."""
    slots, words, use = pairs.uses.slots, pairs.words, positions(pairs.words)
    column = torch.arange(int(words.max()), device=use.device)
    order = torch.where(column < words[:, None], column, -1)  # [hypothesis, unit], padded
    score, done, slot_count = by_pair.new_zeros(len(use)), [], slots.lengths
    for step in range(int(slot_count.max()) + 1):
        ready = slot_count[use] == step
        done.append(
            Templates(
                use[where(ready)], Ragged.from_padded(order[where(ready)]), score[where(ready)]
            )
        )
        use, order, score = (column[where(~ready)] for column in (use, order, score))
        slot, width = slots.offsets[use] + step, order.shape[1]
        real, place = order >= 0, torch.arange(width + 1, device=use.device)
        both = (
            by_pair[(pairs.offsets[slot, None] + order) * real] * real[:, :, None]
            if len(by_pair)
            else by_pair.new_zeros((*order.shape, 2))
        )
        before = pad(both[:, :, 0].cumsum(1), (1, 0))
        after = pad(both[:, :, 1].flip(1).cumsum(1).flip(1), (0, 1))
        gap = pad((real & (order < words[use, None])).cumsum(1), (1, 0))
        total = score[:, None] + before + after + by_gap[pairs.gap_offsets[slot, None] + gap]
        total = total.masked_fill(place > (words[use] + step)[:, None], -math.inf).flatten()
        best = segment_top_k(total, use.repeat_interleave(width + 1), len(words), orders, margin)
        row, at = best // (width + 1), (best % (width + 1))[:, None]
        use, score = use[row], total[best]
        moved = pad(order[row], (0, 1), value=-1).gather(1, place - (place > at).long())
        order = torch.where(place == at, (words[use] + step)[:, None], moved)
    return Templates.cat(done)


def unit_indices(uses: Uses, templates: Templates) -> tuple[Tensor, Tensor]:
    """For each unit of each template: whether it is a word, and its index among all words or
    slots."""
    units, target = templates.units, uses.rules.target
    use = templates.use[units.value_to_row]
    beyond = units.values - target.lengths[use]
    is_word = beyond < 0
    return is_word, torch.where(
        is_word, target.offsets[use] + units.values, uses.slots.offsets[use] + beyond
    )

"""Scores the ways to put a rule's words and children in order."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmt.ops.ragged import expand_ranges
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.search.ordering import Layout, Templates
from torchsmt.systems.psdig.matching import Uses
from torchsmt.systems.psdig.order_models import OrderModels, gap_keys

PLACEMENT_NAMES = {"order": 0.3, "swaps": 0.05, "labelled_gap": 0.1, "gap": 0.1}
_FIRM = 1000.0  # outweighs any number of swaps


class Pairs(Layout):
    def __init__(self, uses: Uses) -> None:
        self.uses = uses
        rules = uses.rules
        slots = uses.slots
        super().__init__(rules.target, slots)
        # A word speaks for its anchor, and shares one vote with the other words of that anchor.
        anchors = rules["anchors"]
        member = rules["members"].offsets[anchors.value_to_row] + anchors.values
        sharing = segment_sum(torch.ones_like(member), member, len(rules["members"].values))[member]
        nodes = torch.cat([rules["members"].values[member], slots.values])
        votes = torch.cat([1 / sharing, torch.ones_like(slots.values)])
        index = self.index(self.slot_to_use[self.slot], self.unit)
        self.other = nodes[index]
        self.child = slots.values[self.slot]
        self.vote = votes[index]

    def swaps(self) -> Tensor:
        """[pair, 2]: minus the departures from source order, if the unit is first and if the slot
        is."""
        in_order = self.other < self.child
        return torch.stack([~in_order, in_order], dim=1) * -self.vote[:, None]

    def attachment_unit(self) -> Tensor:
        """[slot]: the word linked to the child's parent, or else the rule's head word."""
        rules = self.uses.rules
        links = self.uses.rules["links"].select(self.slot_to_use)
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
        self.pairs = pairs
        uses = pairs.uses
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
        return self.pairs.place(by_pair, by_gap, orders, margin)

    def values(self, templates: Templates) -> Tensor:
        """[template, feature]"""
        return self.pairs.totals(templates, self.by_pair, self.by_gap)


def place_by_direction(pairs: Pairs, to_the_right: Tensor) -> Templates:
    """The paper's one order: each child on its likelier side of the word that it attaches to, and
    otherwise as near to the source order as can be."""
    is_parent = (pairs.unit == pairs.attachment_unit()[pairs.slot]) & (
        pairs.unit < pairs.words[pairs.slot_to_use[pairs.slot]]
    )
    right = to_the_right[pairs.slot]
    by_pair = pairs.swaps() - _FIRM * (torch.stack([~right, right], dim=1) & is_parent[:, None])
    return pairs.place(by_pair, None, orders=1)

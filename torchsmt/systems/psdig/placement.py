"""Scores the ways to put a rule's words and children in order.

The terms are those of `search.ordering`. A use's *units* are its target words and then its slots. A
*pair* is a slot and an earlier unit, and a *template* is one order of all the units. A use with two
words and two slots has the units 0 to 3, and its pairs are (2, 0), (2, 1), (3, 0), (3, 1), (3, 2).
"""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmt.ops.ragged import expand_ranges
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.search.ordering import Layout, OrderTemplates
from torchsmt.systems.psdig.matching import Uses
from torchsmt.systems.psdig.order_models import OrderModels, gap_keys

PLACEMENT_NAMES = {"order": 0.3, "swaps": 0.05, "labelled_gap": 0.1, "gap": 0.1}
_GAP_SMOOTHING = 0.5  # added to a gap's count, and to the total of its slot
_WRONG_SIDE_COST = 1000.0  # outweighs any number of swaps


class UnitPairs(Layout):
    """The pairs of all uses, with the two source nodes whose order each pair stands for.

    A slot stands for its child. A target word stands for its anchor, and shares one vote with the
    other words of that anchor. Words with the anchors [0, 1, 1] have the votes [1, 1/2, 1/2].
    """

    def __init__(self, uses: Uses) -> None:
        self.uses = uses
        slots = uses.slots
        super().__init__(uses.rules.target, slots)

        members = uses.rules["members"]
        anchors = uses.rules["anchors"]
        word_to_member = members.offsets[anchors.value_to_row] + anchors.values
        words_per_member = segment_sum(
            torch.ones_like(word_to_member), word_to_member, len(members.values)
        )
        word_votes = 1 / words_per_member[word_to_member]

        # These two have the words of all uses, and then the slots of all uses.
        nodes = torch.cat([members.values[word_to_member], slots.values])
        votes = torch.cat([word_votes, torch.ones_like(slots.values)])
        pair_to_unit = self.index(self.slot_to_use[self.slot], self.unit)

        self.unit_node = nodes[pair_to_unit]  # [pair]
        self.slot_node = slots.values[self.slot]  # [pair]
        self.vote = votes[pair_to_unit]  # [pair]

    def swaps(self) -> Tensor:
        """Returns [pair, 2]: minus the pair's vote for the order that departs from the source's.

        Column 0 is for the unit first, and column 1 for the slot first.
        """
        unit_is_first = self.unit_node < self.slot_node  # in the source
        is_swap = torch.stack([~unit_is_first, unit_is_first], dim=1)
        return is_swap * -self.vote[:, None]

    def attachment_unit(self) -> Tensor:
        """Returns, for each slot, the place of the target word that its child attaches to.

        Of the words linked to the child's parent, that is the nearest to the rule's head word. If
        there is none, it is the head word.
        """
        rules = self.uses.rules
        head_place: Tensor = rules["head"][self.slot_to_use]  # [slot]
        links = rules["links"].select(self.slot_to_use)  # [slot]: the links of its rule
        link_to_slot = links.value_to_row

        is_from_parent = links.values[:, 0] == self.uses.slot_parent[link_to_slot]
        distance = (links.values[:, 1] - head_place[link_to_slot]).abs().float()
        link_scores = (-distance).masked_fill(~is_from_parent, -math.inf)
        best_links = segment_top_k(link_scores, link_to_slot, len(links), 1)
        return head_place.index_copy(0, link_to_slot[best_links], links.values[best_links, 1])


class LearnedOrder:
    """The values of `PLACEMENT_NAMES`: the first two for each pair, the others for each gap."""

    def __init__(self, pairs: UnitPairs, models: OrderModels) -> None:
        self.pairs = pairs
        self.by_pair = _pair_features(pairs, models)  # [pair, who is first, feature]
        self.by_gap = _gap_features(pairs, models)  # [gap, feature]

    def place(self, weights: Tensor, orders: int, margin: float) -> OrderTemplates:
        """Returns each use's best templates: at most `orders`, and within `margin` of its best."""
        pair_scores = self.by_pair[:, :, 0] * weights[0] + self.by_pair[:, :, 1] * weights[1]
        gap_scores = self.by_gap[:, 0] * weights[2] + self.by_gap[:, 1] * weights[3]
        return self.pairs.place(pair_scores, gap_scores, orders, margin)

    def values(self, templates: OrderTemplates) -> Tensor:
        """Returns the templates' feature values as [template, feature]."""
        return self.pairs.totals(templates, self.by_pair, self.by_gap)


def _pair_features(pairs: UnitPairs, models: OrderModels) -> Tensor:
    """Returns the features `order` and `swaps` as [pair, who is first, feature]."""
    unit_first_odds = models.order.precedes(pairs.uses.trees, pairs.unit_node, pairs.slot_node)
    log_odds = torch.stack([unit_first_odds, -unit_first_odds], dim=1)  # [pair, who is first]
    order = logsigmoid(log_odds) * pairs.vote[:, None]
    return torch.stack([order, pairs.swaps()], dim=2)


def _gap_features(pairs: UnitPairs, models: OrderModels) -> Tensor:
    """Returns the features `labelled_gap` and `gap` as [gap, feature].

    Each is the log of a gap's smoothed share among the gaps of its slot.
    """
    uses = pairs.uses
    gaps_per_slot = pairs.gap_offsets.diff()
    gap_to_slot, gap_number = expand_ranges(torch.zeros_like(pairs.slot_unit), gaps_per_slot)
    rule_key = uses.rules["key"][pairs.slot_to_use[gap_to_slot]]
    parent_place = uses.slot_parent[gap_to_slot]
    child = uses.slots.values[gap_to_slot]
    keys = gap_keys(rule_key, parent_place, uses.trees, child, gap_number)  # [2, gap]

    counts = models.times_seen(keys).T  # [gap, 2]
    slot_totals = segment_sum(counts, gap_to_slot, len(gaps_per_slot))  # [slot, 2]
    share = (counts + _GAP_SMOOTHING) / (slot_totals[gap_to_slot] + _GAP_SMOOTHING)
    return share.log()


def place_by_direction(pairs: UnitPairs, to_the_right: Tensor) -> OrderTemplates:
    """Returns the paper's one template for each use.

    Each child goes on its likelier side of the word that it attaches to, which `to_the_right` gives
    for each slot. Otherwise the order is as near to the source order as can be.
    """
    is_attachment = pairs.unit == pairs.attachment_unit()[pairs.slot]  # [pair]
    is_word = pairs.unit < pairs.words[pairs.slot_to_use[pairs.slot]]
    is_parent_word = is_attachment & is_word

    goes_right = to_the_right[pairs.slot]
    is_other_side = torch.stack([~goes_right, goes_right], dim=1)  # [pair, who is first]
    is_wrong_side = is_other_side & is_parent_word[:, None]
    pair_scores = pairs.swaps() - _WRONG_SIDE_COST * is_wrong_side
    return pairs.place(pair_scores, None, orders=1)

"""Groups the nodes of aligned graphs into the smallest units that a rule may translate."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.ops.groups import last_in_chain, looked_up, marked, places_in
from torchsmt.ops.ragged import positions, where
from torchsmt.systems.transfer.alignment import Aligned


class Groups(NamedTuple):
    """Nodes that no rule may part. A group is named by its highest source node."""

    source: Tensor  # [source node]
    target: Tensor  # [target node], or -1 for one that no rule writes
    translated: Tensor  # [target node]: the source node whose place and features it takes, or -1


def neighbour_groups(aligned: Aligned) -> Groups:
    """Each pair of partners is a group, and so is each other source node.

    A node without a partner joins a neighbour's group if it has a link into that: so one node may
    become several, and several one. A target node without any link goes with the first aligned
    child that it has, and else with its parent.
    """
    source, target = aligned.source, aligned.target
    left, right = aligned.links.unbind(1)
    source_group = _joined(source.parent, left, aligned.source_partner[right], aligned.partner < 0)
    # The highest node names the group.
    node = positions(source_group)
    source_group = node.scatter_reduce(0, source_group, node, "amin")[source_group]

    has_partner = aligned.source_partner >= 0
    anchor = _joined(target.parent, right, aligned.partner[left], ~has_partner)
    is_unlinked = ~marked(right, len(target))
    node = positions(anchor)
    child = places_in(target.parent.masked_fill(~has_partner, -1), node)
    neighbour = torch.where(child >= 0, child, torch.where(target.parent >= 0, target.parent, node))
    anchor = last_in_chain(torch.where(is_unlinked, neighbour, anchor))
    anchored = aligned.source_partner[anchor]
    target_group = torch.where(anchored >= 0, source_group[anchored], -1)
    return Groups(source_group, target_group, aligned.source_partner)


def _joined(parent: Tensor, node: Tensor, other: Tensor, is_free: Tensor) -> Tensor:
    """Returns for each node of one side the neighbour that it joins, or else itself.

    For each link, `node` is its end on this side, and `other` the partner of its far end.
    """
    is_neighbour = (other >= 0) & ((parent[node] == other) | (parent[other] == node))
    links = where(is_free[node] & is_neighbour)
    joined = looked_up(other[links], places_in(node[links], positions(parent)))
    return torch.where(joined >= 0, joined, positions(parent))

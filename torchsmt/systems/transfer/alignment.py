"""Aligns the nodes of pairs of graphs, by the links of their words and by a dictionary."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.groups import marked, places_in
from torchsmt.ops.hashing import distinct_rows, pair_key, split_key
from torchsmt.ops.ragged import where
from torchsmt.rules.keyed import KeyedRows
from torchsmt.syntax.graphs import MODIFIERS, Graphs
from torchsmt.text.strings import EMPTY

_RELIABLE = 0.1  # the Model 1 probability, both ways, at which the dictionary adds a link


@dataclass(frozen=True)
class Aligned:
    """Both sides have the same `Strings`."""

    source: Graphs
    target: Graphs
    partner: Tensor  # [source node]: a target node or -1, one to one
    links: Tensor  # [link, 2], sorted: the partners, and all other nodes whose words are linked

    @cached_property
    def source_partner(self) -> Tensor:
        """[target node]: a source node or -1."""
        node = where(self.partner >= 0)
        return torch.full_like(self.target.parent, -1).index_copy(0, self.partner[node], node)

    @cached_property
    def is_dropped(self) -> Tensor:
        """[source node]: whether it has no link."""
        return ~marked(self.links[:, 0], len(self.source))


def align_graphs(source: Graphs, target: Graphs, links: Tensor, dictionary: KeyedRows) -> Aligned:
    """`links` are [link, 2], between words.

    Linked content words are partners first, the highest nodes before the others. The dictionary
    then pairs nodes that are still free, and last the two roots are paired if both are.
    """
    left, right = links.unbind(1)
    is_content = (source.role[left] == EMPTY) & (target.role[right] == EMPTY)
    linked = pair_key(source.owner[left], target.owner[right])[is_content].unique()
    left, right = split_key(torch.cat([linked, _listed_pairs(source, target, dictionary)]))
    partner = call(_greedy_partners, left, right, len(source), len(target))
    partner = _with_heads(source, target, partner)
    are_free = (partner[source.roots] < 0) & ~marked(partner, len(target))[target.roots]
    partner[source.roots[are_free]] = target.roots[are_free]
    node = where(partner >= 0)
    all_links = torch.cat([linked, pair_key(node, partner[node])]).unique()
    return Aligned(source, target, partner, torch.stack(split_key(all_links), dim=1))


def _listed_pairs(source: Graphs, target: Graphs, dictionary: KeyedRows) -> Tensor:
    """Returns the key of each source node with the first target node of a reliable entry."""
    strings = source.strings
    node, entry = dictionary.rows(strings.digest(source.lemma))
    is_reliable = (dictionary.numbers[entry] > math.log(_RELIABLE)).all(1)
    node = node[is_reliable]
    wanted = pair_key(source.node_to_sentence[node], dictionary.text(strings, entry[is_reliable]))
    image = places_in(pair_key(target.node_to_sentence, target.lemma), wanted)
    return pair_key(node, image)[image >= 0]


@kernel
def _greedy_partners(left: Array, right: Array, left_count: int, right_count: int) -> Array:
    """Returns each left node's partner or -1. A pair is taken if both its nodes are still free."""
    partner = np.full(left_count, -1, np.int64)
    is_taken = np.zeros(right_count, np.bool_)
    for pair in range(len(left)):
        if partner[left[pair]] < 0 and not is_taken[right[pair]]:
            partner[left[pair]] = right[pair]
            is_taken[right[pair]] = True
    return partner


def _with_heads(source: Graphs, target: Graphs, partner: Tensor) -> Tensor:
    """Moves a noun's partner up from a modifier to its unaligned head.

    "Tennisball" is often linked to "tennis" alone. Once its partner is "ball", "tennis" belongs to
    the same mapping as a further node.
    """
    strings = source.strings
    noun = strings["NOUN"]
    node = where((partner >= 0) & (source.tag == noun))
    head = target.parent[partner[node]]
    above = source.parent[node]
    is_free_head = (head >= 0) & ~marked(partner, len(target))[head] & (target.tag[head] == noun)
    has_own_head = (above >= 0) & (partner[above] < 0) & (source.tag[above] == noun)
    is_modifier = strings.among(target.relation[partner[node]], MODIFIERS)
    lifted = where(is_modifier & is_free_head & ~has_own_head)
    lifted = lifted[distinct_rows([head[lifted]])[0]]
    return partner.index_copy(0, node[lifted], head[lifted])

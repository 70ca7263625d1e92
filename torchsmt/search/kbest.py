"""The k best derivations of a forest that differ in their words. Exact.

Every node collects its k best distinct yields, level by level. That alone would cost k items for
each edge, so a pass builds only items that can end within some slack of the best derivation. A
sentence that comes up short is run again with more slack.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmt.ops.hashing import SCRAMBLE, best_of_equals, mix
from torchsmt.ops.ragged import Ragged, expand_ranges, offsets_of, positions, where
from torchsmt.ops.records import Chart, Records
from torchsmt.ops.segments import segment_max, segment_sum, segment_top_k
from torchsmt.search.forest import Forest

_EDGES_PER_DERIVATION = 4  # the first pass admits this many edges for each derivation wanted
_ROUNDING = 1.001  # sums of regrets round differently upwards and downwards


@dataclass(frozen=True)
class Derivations(Records):
    """Sorted by sentence, best first."""

    sentence: Tensor
    edges: Ragged  # tails before heads, so that their words spell the yield


@dataclass(frozen=True)
class _Derivations(Records):
    """Derivations of nodes. A yield is known by its polynomial hash, which concatenates."""

    edge: Tensor
    children: Tensor  # [item, arity]
    regret: Tensor
    digest: Tensor
    power: Tensor  # the hash's base to the yield's length
    size: Tensor  # edges in the derivation


def k_best(forest: Forest, scores: Tensor, k: int, ordered: bool = True) -> Derivations:
    """Up to k derivations a sentence. Ties go to the earlier edge.

    Unless `ordered`, yields that differ only in the order of their words are the same.
    """
    edge_regret, node_regret = forest.regrets(scores.detach())
    slack = edge_regret + node_regret[forest.head]
    sentence = forest.edge_to_sentence
    count = len(forest.roots)
    pending = torch.ones_like(forest.roots, dtype=torch.bool)
    budget = _EDGES_PER_DERIVATION * k
    found = []
    while True:
        ranked = segment_top_k(
            torch.where(pending[sentence], -slack, -math.inf), sentence, count, budget
        )
        whole = segment_sum(torch.ones_like(ranked), sentence[ranked], count) < budget
        limit = torch.where(whole, math.inf, segment_max(slack[ranked], sentence[ranked], count))
        room = (limit * _ROUNDING)[forest.node_to_sentence] - node_regret
        edges = where(pending[sentence] & (slack < math.inf) & (edge_regret <= room[forest.head]))
        chart = _fill_chart(forest, edges, edge_regret, room, k, ordered)
        owner, item = expand_ranges(chart.start[forest.roots], chart.count[forest.roots])
        certain = (chart.items.regret[item] <= limit[owner]).long()
        done = whole | (segment_sum(certain, owner, count) >= k)
        finished = where(done[owner])
        found.append(Derivations(owner[finished], _unfold(chart.items, item[finished])))
        pending = pending & ~done
        budget = budget * 2
        if not bool(pending.any()):
            merged = Derivations.cat(found)
            return merged.select(merged.sentence.argsort(stable=True))


def _fill_chart(
    forest: Forest, edges: Tensor, regret: Tensor, room: Tensor, k: int, ordered: bool
) -> Chart[_Derivations]:
    """Each node's k best distinct items among those with a regret of at most `room[node]`."""
    zero = forest.head.new_zeros(1)
    children = zero.new_zeros((1, forest.tails.shape[1]))
    chart = Chart(
        _Derivations(zero, children, regret.new_zeros(1), zero, zero + 1, zero), len(room)
    )
    digest, power = (_hash_rows if ordered else _hash_bags)(forest.words.select(edges))
    head = forest.head[edges]
    tails = forest.tails[edges]
    local = positions(edges)
    for nodes, stretch in forest.levels(head):
        edge = local[stretch]
        zero = torch.zeros_like(edge)
        items = _Derivations(
            edge, tails[stretch][:, :0], regret[edges[stretch]], zero, zero + 1, zero + 1
        )
        for slot, tail in enumerate(tails.unbind(1)):
            if slot > 1:  # or the items of a wide edge would multiply with every tail
                items = items.select(_best(items, items.edge, len(edges), k))
            items = _attach(items, chart, tail[items.edge], room[head[items.edge]])
        node = head[items.edge] - nodes.start
        items = replace(
            items,
            edge=edges[items.edge],
            digest=items.digest * power[items.edge] + digest[items.edge],
            power=items.power * power[items.edge],
        )
        kept = _best(items, node, nodes.stop - nodes.start, k)
        chart.add(nodes, items.select(kept), node[kept])
    return chart


def _best(items: _Derivations, owner: Tensor, owners: int, k: int) -> Tensor:
    distinct = best_of_equals([owner, items.digest], -items.regret) == positions(owner)
    return segment_top_k(torch.where(distinct, -items.regret, -math.inf), owner, owners, k)


def _attach(
    items: _Derivations, chart: Chart[_Derivations], tail: Tensor, room: Tensor
) -> _Derivations:
    """Extend each partial item by every item of its next tail that there is room for."""
    row, child = expand_ranges(chart.start[tail], chart.count[tail])
    regret = items.regret[row] + chart.items.regret[child]
    fits = where(regret <= room[row])
    left = items.select(row[fits])
    child = child[fits]
    power = chart.items.power[child]
    return _Derivations(
        edge=left.edge,
        children=torch.cat([left.children, child[:, None]], dim=1),
        regret=regret[fits],
        digest=left.digest * power + chart.items.digest[child],
        power=left.power * power,
        size=left.size + chart.items.size[child],
    )


def _hash_rows(words: Ragged) -> tuple[Tensor, Tensor]:
    digest = words.offsets.new_zeros(len(words))
    power = digest + 1
    for word in words.padded(-1).unbind(1):
        digest = torch.where(word >= 0, digest * SCRAMBLE + word + 1, digest)
        power = torch.where(word >= 0, power * SCRAMBLE, power)
    return digest, power


def _hash_bags(words: Ragged) -> tuple[Tensor, Tensor]:
    digest = segment_sum(mix(words.values + 1, 0, 0), words.value_to_row, len(words))
    return digest, torch.ones_like(digest)


def _unfold(items: _Derivations, item: Tensor) -> Ragged:
    """The edges under each item, in post-order. One step for each level of depth."""
    offsets = offsets_of(items.size[item])
    edges = item.new_empty(int(offsets[-1]))
    start = offsets[:-1]
    while len(item):
        edges[start + items.size[item] - 1] = items.edge[item]
        children = items.children[item]  # [item, arity]
        size = items.size[children]
        real = where(children.flatten() > 0)
        start = (start[:, None] + size.cumsum(1) - size).flatten()[real]
        item = children.flatten()[real]
    return Ragged(edges, offsets)

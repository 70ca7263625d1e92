"""The k best derivations of a forest that differ in their words. Exact.

Every node collects its k best distinct yields, level by level. That alone would cost k items for
each edge, so a pass builds only items that can end within some slack of the best derivation. A
sentence that comes up short is run again with more slack.

Scores are kept as regrets (see `Forest.regrets`). An item's regret is the sum of those of its
edges, and an edge's *slack* is the regret of the best whole derivation that uses it.
"""

import math
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.hashing import SCRAMBLE, mix, recombine
from torchsmt.ops.ragged import Ragged, expand_ranges, offsets_of, positions, where
from torchsmt.ops.records import Chart, Records
from torchsmt.ops.segments import segment_argmax, segment_max, segment_sum, segment_top_k
from torchsmt.search.forest import Forest

_EDGES_PER_DERIVATION = 4  # the first pass admits this many edges for each derivation wanted
_ROUNDING = 1.001  # sums of regrets round differently upwards and downwards
_STEPS_UNSEEN = 8  # of the backtrace, between two looks at whether it has ended


@dataclass(frozen=True)
class Derivations(Records):
    """Derivations of whole sentences, sorted by sentence and then best first."""

    sentence: Tensor  # [derivation]
    edges: Ragged  # [derivation][edge], tails before heads, so that their words spell the yield


@dataclass(frozen=True)
class _Items(Records):
    """Derivations of nodes. A yield is known by its polynomial hash, which concatenates.

    With the base B, the words (4, 7) have the digest (4 + 1) * B + (7 + 1) and the power B * B.
    A yield x followed by a yield y has the digest `x.digest * y.power + y.digest`.
    """

    edge: Tensor  # [item], the topmost of the derivation
    children: Tensor  # [item, arity], the chart's item for each tail
    regret: Tensor  # [item]
    digest: Tensor  # [item]
    power: Tensor  # [item], the hash's base raised to the yield's length
    size: Tensor  # [item], the number of edges in the derivation


def k_best(
    forest: Forest, scores: Tensor, k: int, ordered: bool = True, only_best: Tensor | None = None
) -> Derivations:
    """Returns up to k derivations a sentence. Ties go to the earlier edge.

    Unless `ordered`, yields that differ only in the order of their words are the same. The
    sentences of the mask `only_best` get one derivation.
    """
    if k == 1:
        return _best(forest, scores.detach())
    edge_regret, node_regret = forest.regrets(scores.detach())
    slack = edge_regret + node_regret[forest.head]  # [edge]
    edge_to_sentence = forest.edge_to_sentence
    is_pending = torch.ones_like(forest.roots, dtype=torch.bool)  # [sentence]
    edge_budget = _EDGES_PER_DERIVATION * k
    results = []
    if only_best is not None:
        best = _best(forest, scores.detach())
        results.append(best.select(where(only_best[best.sentence])))
        is_pending = ~only_best
    while True:
        slack_limit, admits_all = _slack_limits(slack, edge_to_sentence, is_pending, edge_budget)
        max_regret = (slack_limit * _ROUNDING)[forest.node_to_sentence] - node_regret  # [node]
        is_admitted = is_pending[edge_to_sentence] & (slack < math.inf)
        is_admitted = is_admitted & (edge_regret <= max_regret[forest.head])
        chart = _fill_chart(forest, where(is_admitted), edge_regret, max_regret, k, ordered)
        derivations, is_done = _finished_sentences(chart, forest.roots, slack_limit, admits_all, k)
        results.append(derivations)
        is_pending = is_pending & ~is_done
        edge_budget = edge_budget * 2
        if not bool(is_pending.any()):
            merged = Derivations.cat(results)
            return merged.select(merged.sentence.argsort(stable=True))


def _best(forest: Forest, scores: Tensor) -> Derivations:
    """Returns the one best derivation of each sentence that has any. An item is then a node."""
    inside = forest.inside(scores)
    node_count = len(inside)
    edge = segment_argmax(forest.edge_inside(scores, inside), forest.head, node_count)
    # A node without edges names the edge after the last, which gets only absent tails.
    tails = pad(forest.tails, (0, 0, 0, 1), value=-1).index_select(0, edge)
    children = pad(tails + 1, (0, 0, 1, 0))  # item 0 is the absent tail, and item n + 1 is node n
    size = children.new_zeros(node_count + 1)
    if use_kernel(scores):
        call(_count_edges, children, size)
    else:
        for nodes, _ in forest.edge_levels:
            items = slice(nodes.start + 1, nodes.stop + 1)
            size[items] = size[children[items]].sum(1) + 1
    sentence = where(inside[forest.roots] > -math.inf)
    edges = _backtrace(pad(edge, (1, 0)), children, size, forest.roots[sentence] + 1)
    return Derivations(sentence, edges)


@kernel
def _count_edges(children: Array, size: Array) -> Array:
    """Fills `size` with the number of edges under each item. Children come before parents."""
    for item in range(1, len(size)):
        size[item] = 1
        for slot in range(children.shape[1]):
            size[item] += size[children[item, slot]]
    return size


def _slack_limits(
    slack: Tensor, edge_to_sentence: Tensor, is_pending: Tensor, edge_budget: int
) -> tuple[Tensor, Tensor]:
    """Returns for each sentence the slack that admits `edge_budget` edges, and if it has fewer.

    If it has, the limit is inf. A sentence that is not pending counts as having no edges.
    """
    sentence_count = len(is_pending)
    priority = torch.where(is_pending[edge_to_sentence], -slack, -math.inf)  # [edge]
    ranked = segment_top_k(priority, edge_to_sentence, sentence_count, edge_budget)
    ranked_count = segment_sum(torch.ones_like(ranked), edge_to_sentence[ranked], sentence_count)
    admits_all = ranked_count < edge_budget
    largest_slack = segment_max(slack[ranked], edge_to_sentence[ranked], sentence_count)
    return torch.where(admits_all, math.inf, largest_slack), admits_all


def _finished_sentences(
    chart: Chart[_Items], roots: Tensor, slack_limit: Tensor, admits_all: Tensor, k: int
) -> tuple[Derivations, Tensor]:
    """Returns the derivations of the sentences that need no further pass, and a mask of those.

    A derivation within the limit is certain, as no better one can have been left out.
    """
    item_to_sentence, root_items = expand_ranges(chart.start[roots], chart.count[roots])
    is_certain = chart.items.regret[root_items] <= slack_limit[item_to_sentence]
    certain_count = segment_sum(is_certain.long(), item_to_sentence, len(roots))
    is_done = admits_all | (certain_count >= k)  # [sentence]
    finished = where(is_done[item_to_sentence])
    edges = _backtrace(
        chart.items.edge, chart.items.children, chart.items.size, root_items[finished]
    )
    return Derivations(item_to_sentence[finished], edges), is_done


def _fill_chart(
    forest: Forest, edges: Tensor, edge_regret: Tensor, max_regret: Tensor, k: int, ordered: bool
) -> Chart[_Items]:
    """Returns each node's k best distinct items over `edges`, of regret up to `max_regret[node]`.

    While an item is being built, its `edge` is an index into `edges`.
    """
    chart = Chart(_absent_tail_item(forest, edge_regret), len(max_regret))
    hash_words = _hash_sequences if ordered else _hash_bags
    words_digest, words_power = hash_words(forest.words.select(edges))
    head = forest.head[edges]
    tails = forest.tails[edges]
    edge_indices = positions(edges)
    for nodes, level_edges in forest.levels(head):
        if level_edges.start == level_edges.stop:
            continue
        items = _childless_items(
            edge_indices[level_edges], tails[level_edges], edge_regret[edges[level_edges]]
        )
        for slot, tail in enumerate(tails.unbind(1)):
            if slot > 1:  # or the items of a wide edge would multiply with every tail
                items = items.select(_best_distinct(items, items.edge, len(edges), k))
            items = _attach_tail(items, chart, tail[items.edge], max_regret[head[items.edge]])
        item_to_node = head[items.edge] - nodes.start
        # The edge's words follow those of its tails.
        items = replace(
            items,
            edge=edges[items.edge],
            digest=items.digest * words_power[items.edge] + words_digest[items.edge],
            power=items.power * words_power[items.edge],
        )
        kept = _best_distinct(items, item_to_node, nodes.stop - nodes.start, k)
        chart.add(nodes, items.select(kept), item_to_node[kept])
    return chart


def _absent_tail_item(forest: Forest, edge_regret: Tensor) -> _Items:
    """Returns the chart's item 0, which has no edges, no words and no regret."""
    zero = forest.head.new_zeros(1)
    arity = forest.tails.shape[1]
    return _Items(
        edge=zero,
        children=zero.new_zeros((1, arity)),
        regret=edge_regret.new_zeros(1),
        digest=zero,
        power=zero + 1,
        size=zero,
    )


def _childless_items(edge: Tensor, tails: Tensor, regret: Tensor) -> _Items:
    """Returns one partial item for each edge, with no children and no words yet."""
    zeros = torch.zeros_like(edge)
    return _Items(
        edge=edge,
        children=tails[:, :0],
        regret=regret,
        digest=zeros,
        power=zeros + 1,
        size=zeros + 1,
    )


def _best_distinct(items: _Items, item_to_group: Tensor, group_count: int, k: int) -> Tensor:
    """Returns the indices of each group's k items of least regret that differ in their yields."""
    item_to_best = recombine([item_to_group, items.digest], -items.regret)
    is_best = item_to_best == positions(item_to_group)
    scores = torch.where(is_best, -items.regret, -math.inf)
    return segment_top_k(scores, item_to_group, group_count, k)


def _attach_tail(items: _Items, chart: Chart[_Items], tail: Tensor, max_regret: Tensor) -> _Items:
    """Returns each partial item extended by every item of its next tail, up to `max_regret`."""
    pair_to_item, child = expand_ranges(chart.start[tail], chart.count[tail])  # [pair]
    regret = items.regret[pair_to_item] + chart.items.regret[child]
    kept = where(regret <= max_regret[pair_to_item])
    partial = items.select(pair_to_item[kept])
    child = child[kept]
    child_power = chart.items.power[child]
    return _Items(
        edge=partial.edge,
        children=torch.cat([partial.children, child[:, None]], dim=1),
        regret=regret[kept],
        digest=partial.digest * child_power + chart.items.digest[child],
        power=partial.power * child_power,
        size=partial.size + chart.items.size[child],
    )


def _hash_sequences(words: Ragged) -> tuple[Tensor, Tensor]:
    """Returns the digest and the power of each row of words, as `_Items` defines them."""
    digest = words.offsets.new_zeros(len(words))
    power = digest + 1
    for word in words.padded(-1).unbind(1):
        digest = torch.where(word >= 0, digest * SCRAMBLE + word + 1, digest)
        power = torch.where(word >= 0, power * SCRAMBLE, power)
    return digest, power


def _hash_bags(words: Ragged) -> tuple[Tensor, Tensor]:
    """Returns a digest of each row that ignores order, and a power of 1 so that digests add up."""
    word_digests = mix(words.values + 1, 0, 0)
    digest = segment_sum(word_digests, words.value_to_row, len(words))
    return digest, torch.ones_like(digest)


def _backtrace(edge: Tensor, children: Tensor, size: Tensor, tops: Tensor) -> Ragged:
    """Returns the edges under each of the items `tops`, in post-order.

    An item of size 4 with children of sizes 2 and 1 gives them the places 0-1 and 2 of its row,
    and writes its edge at place 3. So each place goes down from its top, a step at a time into the
    child that holds it, until it is an item's last.
    """
    offsets = offsets_of(size[tops])
    if use_kernel(size):
        return Ragged(edge[call(_post_order, children, size, tops, offsets)], offsets)
    row, place = expand_ranges(torch.zeros_like(tops), offsets.diff())
    item = tops[row]
    while not torch.equal(size[item] - 1, place):
        for _ in range(_STEPS_UNSEEN):
            below = children.index_select(0, item)  # [place, arity]
            below_size = size[below]
            is_passed = below_size.cumsum(1) <= place[:, None]
            passed = is_passed.sum(1, keepdim=True)
            # A place that passes all children stays with its item.
            item = torch.cat([below, item[:, None]], dim=1).gather(1, passed)[:, 0]
            place = place - (below_size * is_passed).sum(1) * ~is_passed[:, -1]
    return Ragged(edge[item], offsets)


@kernel
def _post_order(children: Array, size: Array, tops: Array, offsets: Array) -> Array:
    """Returns the item at each place of `_backtrace`. It fills each row from its end."""
    items = np.empty(offsets[-1], np.int64)
    for row, top in enumerate(tops):
        items[offsets[row + 1] - 1] = top
        for place in range(offsets[row + 1] - 1, offsets[row] - 1, -1):
            end = place - size[items[place]]
            for child in children[items[place]]:
                end += size[child]
                if child > 0:
                    items[end] = child
    return items

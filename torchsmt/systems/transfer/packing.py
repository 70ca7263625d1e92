"""Turns the transfer forest into the packed graphs that the generator takes.

Edges with the same option and the same tails build the same target nodes, whatever stands above
them. They are one *use*, which is worded and ordered once.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmt.generate.packed import PackedGraphs
from torchsmt.ops.groups import first_in_row, grouped, last_in_chain, marked, members_of, singletons
from torchsmt.ops.hashing import distinct_rows, mix, recombine
from torchsmt.ops.ragged import Ragged, expand_ranges, offsets_of, positions, where
from torchsmt.ops.segments import segment_top_k
from torchsmt.search.forest import Forest
from torchsmt.syntax.graphs import Nodes
from torchsmt.systems.transfer.inputs import Inputs
from torchsmt.systems.transfer.options import Options, Pieces
from torchsmt.systems.transfer.tables import Tables
from torchsmt.text.strings import EMPTY, Strings


@dataclass(frozen=True)
class Packing:
    """Packed graphs, and how transfer made them. The tops are the last nodes, and have no use."""

    graphs: PackedGraphs
    uses: Options
    node_to_use: Tensor  # -1 for a top
    first_node: Tensor  # [use]
    source: Tensor  # [node]: the source node that it translates, or -1
    filler_to_use: Tensor  # -1 for a filler inside one use
    filler_fluency: Tensor  # the graph model's log probability of the use, there


@dataclass(frozen=True)
class _Fillers:
    """The slots of the packed nodes, and what may fill them."""

    slots: Ragged  # [node][slot]
    nodes: Ragged  # [slot][filler], best first
    edge: Tensor  # [filler]: of the forest, or -1 for a further piece of the slot's own use

    def of_edges(self, values: Tensor, inner: int = 0) -> Tensor:
        """Returns the value of each filler's edge, or `inner` if it has none."""
        return torch.where(self.edge >= 0, values[self.edge], inner)


def pack(forest: Forest, options: Options, inputs: Inputs, tables: Tables, most: int) -> Packing:
    """Keeps the `most` best uses at each source node, by the best transfer that holds them."""
    source = inputs.graphs
    forest = _pruned(forest, options, len(source), most)
    edge_regret, node_regret = forest.regrets(forest.features[:, 0])
    slack = edge_regret + node_regret[forest.head]
    best = _best_of_use(forest, slack)
    first, edge_to_use = distinct_rows([best])
    use_to_edge = best[first]
    uses = options.select(forest.label[use_to_edge])

    pieces, node_to_use, first_node = _pieces(uses, len(forest.roots))
    is_top = node_to_use < 0
    above = torch.where(pieces.parent >= 0, first_node[node_to_use] + pieces.parent, -1)
    by_regret = edge_regret.argsort(stable=True)
    item_to_edges = grouped(by_regret, forest.head[by_regret], len(forest.node_level))
    slot_to_use = uses.slot_rows.value_to_row
    items = forest.tails[use_to_edge[slot_to_use], uses.slot_rows.value_to_column]
    fillers = _fillers(
        above,
        holders=torch.cat([first_node[slot_to_use] + uses.slots.piece.clamp(min=0), where(is_top)]),
        edges=item_to_edges.select(torch.cat([items, forest.roots])),
        edge_to_node=first_node[edge_to_use],
    )

    regret = slack[use_to_edge][node_to_use] * ~is_top
    filler_regret = fillers.of_edges(edge_regret)
    nodes = _best_neighbours(source.strings, pieces, fillers, regret, filler_regret)
    literal = uses.literal[node_to_use] * ~is_top
    features = tables.node_features(source, nodes, pieces.source, literal, inputs.is_kept)
    choices = features.by_row(len(nodes)).with_values(features.outcome)
    likeliest = first_in_row(choices, EMPTY)
    root = torch.cat([uses.root[node_to_use[~is_top]], source.roots])  # [node], in the source
    graphs = PackedGraphs(
        nodes=replace(nodes, features=likeliest),
        features=features,
        literal=literal,
        origin=source.origin_of(pieces.source),
        sentence=source.node_to_sentence[root],
        group=_groups(root, above, pieces.source, is_top),
        regret=regret,
        tops=where(is_top),
        slots=fillers.slots,
        fillers=fillers.nodes,
        filler_score=fillers.of_edges(forest.features[:, 0]),
        filler_regret=filler_regret,
    )
    filler_to_use = fillers.of_edges(edge_to_use, -1)
    fluency = fillers.of_edges(forest.features[:, 1])
    return Packing(graphs, uses, node_to_use, first_node, pieces.source, filler_to_use, fluency)


def _fillers(above: Tensor, holders: Tensor, edges: Ragged, edge_to_node: Tensor) -> _Fillers:
    """Each node that has a piece `above` it fills a slot of that. Each of the `holders` has a
    further slot, which takes a row of `edges`."""
    inner = where(above >= 0)
    slots = members_of(torch.cat([above[inner], holders]), len(above))
    nodes = Ragged.cat([singletons(inner), edges.with_values(edge_to_node[edges.values])])
    edge = nodes.with_values(torch.cat([torch.full_like(inner, -1), edges.values]))
    numbered = slots.with_values(positions(slots.values))
    return _Fillers(numbered, nodes.select(slots.values), edge.select(slots.values).values)


def _best_of_use(forest: Forest, slack: Tensor) -> Tensor:
    """Returns for each edge the best edge of its use."""
    return recombine([forest.label, mix(*forest.tails.unbind(1), 0)], -slack)


def _pruned(forest: Forest, options: Options, source_nodes: int, most: int) -> Forest:
    """Each item's best edge stays too, so that no kept use lacks a filler."""
    edge_regret, node_regret = forest.regrets(forest.features[:, 0])
    slack = edge_regret + node_regret[forest.head]
    best = _best_of_use(forest, slack)
    ranked = (-slack).masked_fill(best != positions(best), -math.inf)
    best_uses = segment_top_k(ranked, options.root[forest.label], source_nodes, most)
    is_kept = marked(best_uses, len(best))[best]
    is_kept[segment_top_k(-edge_regret, forest.head, len(forest.node_level), 1)] = True
    return forest.restrict(where(is_kept)).trim()


def _pieces(uses: Options, tops: int) -> tuple[Pieces, Tensor, Tensor]:
    """Returns the nodes, the use of each, and each use's first. A deletion gets an empty one."""
    rows = uses.piece_rows
    counts = rows.lengths.clamp(min=1)
    node_to_use, row = expand_ranges(rows.offsets[:-1], counts)
    row = row.masked_fill(rows.lengths[node_to_use] == 0, -1)
    row, node_to_use = (torch.cat([own, own.new_full((tops,), -1)]) for own in (row, node_to_use))
    empty = rows.values.new_tensor([[EMPTY, EMPTY, EMPTY, EMPTY, -1, -1]])
    pieces = Pieces(*torch.cat([rows.values, empty])[row].T.contiguous())
    is_first = (pieces.parent < 0) & (row >= 0)
    relation = torch.where(is_first, uses.relation[node_to_use], pieces.relation)
    return pieces._replace(relation=relation), node_to_use, offsets_of(counts)[:-1]


def _best_neighbours(
    strings: Strings, pieces: Pieces, fillers: _Fillers, regret: Tensor, filler_regret: Tensor
) -> Nodes:
    """A node's parent is its nearest ancestor with a lemma, in the best graph that has the node."""
    filling = fillers.nodes
    holder = fillers.slots.value_to_row[filling.value_to_row]  # [filler]
    best = segment_top_k(-regret[holder] - filler_regret, filling.values, len(regret), 1)
    node = positions(regret)
    parent = node.index_copy(0, filling.values[best], holder[best])  # a top is its own
    parent = last_in_chain(torch.where(pieces.lemma == EMPTY, parent, node))[parent]
    parent = parent.masked_fill(pieces.lemma[parent] == EMPTY, -1)
    children = fillers.slots.with_values(filling.values[filling.offsets[:-1]])
    return Nodes(
        strings, pieces.lemma, pieces.tag, pieces.relation, pieces.features, parent, children
    )


def _groups(root: Tensor, above: Tensor, source: Tensor, is_top: Tensor) -> Tensor:
    """Rivals are the first pieces at one source node, or further ones in the same place there."""
    depth = torch.zeros_like(root)
    ancestor = above
    while bool((ancestor >= 0).any()):
        depth = depth + (ancestor >= 0)
        ancestor = torch.where(ancestor >= 0, above[ancestor], -1)
    return distinct_rows([root, depth.masked_fill(is_top, -1), source * (depth > 0)])[1]

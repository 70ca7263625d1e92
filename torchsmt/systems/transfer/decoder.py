"""The search for rules that cover a graph, under a vertical n-gram model. Its result is a forest.

It goes top down, level by level. A source node is solved once for each distinct *request*, which is
the paper's memoisation.
"""

import math
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmt.ops.groups import marked, members_of, places_in
from torchsmt.ops.hashing import distinct_rows, pair_key, recombine
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_top_k
from torchsmt.search.forest import Forest
from torchsmt.syntax.graphs import Graphs
from torchsmt.systems.transfer.graph_model import GraphModel
from torchsmt.systems.transfer.options import Options, RelationFrom
from torchsmt.text.strings import EMPTY

_CLOSE = 2  # nats of the graph model, by which a context may well lift an estimate


@dataclass(frozen=True)
class Transfers:
    """An edge is an option. Its tails are in the order of the option's slots."""

    forest: Forest  # with two features: the edge's score, and the graph model's log probability
    is_cut: Tensor  # [sentence]: whether a beam cut something close to its best transfer


@dataclass(frozen=True)
class _Requests(Records):
    """A source node, to be translated below a target node that is already chosen."""

    menu: Tensor  # the options that it may take
    state: Tensor  # of the graph model, there
    lemma: Tensor  # of the source parent's translation, if any option has that as its context
    barred: Tensor
    estimated_score: Tensor  # of the best derivation through it, less that of the best of all
    edge: Tensor  # that asks, or -1 for a root
    column: Tensor


@dataclass(frozen=True)
class _Edges(Records):
    head: Tensor
    option: Tensor
    score: Tensor
    fluency: Tensor


class GraphDecoder:
    """A *menu* is the options at one node whose relation is dictated alike, or not at all."""

    def __init__(self, graphs: Graphs, options: Options, model: GraphModel) -> None:
        self.graphs = graphs
        self.options = options
        self.model = model
        self.pieces = model.encode(graphs.strings, options, graphs.parent[options.root] < 0)

        dictated = options.relation * (options.relation_from == RelationFrom.ABOVE)
        key = pair_key(options.root, dictated)
        first, self.option_to_menu = distinct_rows([key])
        self.menu_to_node = options.root[first]
        self.root_menus = places_in(key[first], pair_key(graphs.roots, graphs.roots * 0))

        slots = options.slots
        rows = options.slot_rows
        menu = places_in(key[first], pair_key(slots.child, slots.dictated))
        piece = options.piece_rows.offsets[rows.value_to_row] + slots.piece
        lemma = options.pieces.lemma[piece] * (slots.piece >= 0)
        contexts = pair_key(options.root, options.context)
        lemma = lemma * (places_in(contexts, pair_key(slots.child, lemma)) >= 0)
        self.slots = rows.with_values(torch.stack([menu, slots.piece, lemma, slots.barred], dim=1))

    def decode(self, local: Tensor, weight: Tensor, options: int, contexts: int) -> Transfers:
        """`local` scores the options, and `weight` is the graph model's.

        A menu keeps its best `options`, or all if that is 0. Beyond its best `contexts`, a node is
        solved without history.
        """
        graphs = self.graphs
        estimate, regret = self._estimates(local, weight)
        close = _CLOSE * weight.abs()
        menus, is_cut = self._shortlists(regret, options or len(local), close)
        zero = torch.zeros_like(graphs.roots)
        start = zero + self.model.model.start_state
        waiting = _Requests(
            self.root_menus, start, zero, zero, zero.float(), zero - 1, positions(zero)
        )
        nodes, edges, answers = [], [], []
        node_count = edge_count = 0
        for depth in range(int(graphs.depth.max()) + 1):
            is_due = graphs.depth[self.menu_to_node[waiting.menu]] == depth
            asked = waiting.select(where(is_due))
            items, request_to_item, overflowing = self._memoize(asked, contexts, close)
            answers.append(torch.stack([asked.edge, asked.column, node_count + request_to_item]))
            item, option = self._fitting(items, menus)
            fluency, states = self.model(items.state[item], self.pieces.select(option))
            score = local[option] + weight * fluency
            hope = items.estimated_score[item] + score - estimate[option] - regret[option]
            below = self._requests(items.state[item], option, states, hope, edge_count)
            waiting = _Requests.cat([waiting.select(where(~is_due)), below])

            nodes.append(self.menu_to_node[items.menu])
            edges.append(_Edges(node_count + item, option, score, fluency))
            is_cut = is_cut | marked(graphs.node_to_sentence[overflowing], len(zero))
            node_count += len(items)
            edge_count += len(item)
        forest = self._forest(torch.cat(nodes), _Edges.cat(edges), torch.cat(answers, dim=1))
        return Transfers(forest, is_cut)

    def _estimates(self, local: Tensor, weight: Tensor) -> tuple[Tensor, Tensor]:
        """Returns each option's score without history, and what it loses to its menu's best."""
        fluency, _ = self.model(torch.zeros_like(self.option_to_menu), self.pieces)
        score = local + weight * fluency
        menus = self.slots.with_values(self.slots.values[:, 0])
        forest, _ = Forest.arranged(
            node_level=-self.graphs.depth[self.menu_to_node],
            node_to_sentence=self.graphs.node_to_sentence[self.menu_to_node],
            roots=self.root_menus,
            head=self.option_to_menu,
            tails=menus.padded(-1, max(int(menus.lengths.max()), 1)),
            words=Ragged.empty(score),
            features=score[:, None],
        )
        inside = forest.inside(forest.features[:, 0])
        regret = inside[forest.head] - forest.edge_inside(forest.features[:, 0], inside)
        return score, torch.empty_like(score).index_copy(0, forest.label, regret)

    def _shortlists(self, regret: Tensor, most: int, close: Tensor) -> tuple[Ragged, Tensor]:
        """Returns the options that each menu keeps, and the sentences that lose a close one.

        One that fits any request always stays.
        """
        menu = self.option_to_menu
        menus = len(self.menu_to_node)
        is_picky = (self.options.context != EMPTY) | (self.options.function != 0)
        safe = segment_top_k(-regret.masked_fill(is_picky, math.inf), menu, menus, 1)
        is_kept = marked(torch.cat([segment_top_k(-regret, menu, menus, most), safe]), len(menu))
        losing = self.graphs.node_to_sentence[self.menu_to_node[menu[~is_kept & (regret < close)]]]
        is_cut = marked(losing, len(self.root_menus))
        return members_of(menu.masked_fill(~is_kept, -1), menus), is_cut

    def _memoize(
        self, asked: _Requests, contexts: int, close: Tensor
    ) -> tuple[_Requests, Tensor, Tensor]:
        """Returns the distinct requests, the one for each, and where a close one was cut."""
        node = self.menu_to_node[asked.menu]
        score = asked.estimated_score
        best = recombine([node, asked.state, asked.lemma], score)
        ranked = score.masked_fill(best != positions(best), -math.inf)
        is_kept = marked(segment_top_k(ranked, node, len(self.graphs), contexts), len(best))[best]
        asked = replace(asked, state=asked.state * is_kept, lemma=asked.lemma * is_kept)
        best = recombine([asked.menu, asked.state, asked.lemma, asked.barred], score)
        first, request_to_item = distinct_rows([best])
        return asked.select(best[first]), request_to_item, node[~is_kept & (score > -close)]

    def _fitting(self, items: _Requests, menus: Ragged) -> tuple[Tensor, Tensor]:
        """Returns each pair of an item and an option that agrees with it."""
        offered = menus.select(items.menu)
        item = offered.value_to_row
        option = offered.values
        context = self.options.context[option]
        agrees = (context == EMPTY) | (context == items.lemma[item])
        fitting = where(agrees & (self.options.function[option] & items.barred[item] == 0))
        return item[fitting], option[fitting]

    def _requests(
        self, above: Tensor, option: Tensor, states: Ragged, hope: Tensor, first_edge: int
    ) -> _Requests:
        """The children of a deleted node hang from what it would have hung from."""
        slots = self.slots.select(option)
        edge = slots.value_to_row
        menu, piece, lemma, barred = slots.values.unbind(1)
        place = torch.where(piece >= 0, states.offsets[edge] + piece, len(states.values) + edge)
        state = torch.cat([states.values, above])[place]
        column = slots.value_to_column
        return _Requests(menu, state, lemma, barred, hope[edge], first_edge + edge, column)

    def _forest(self, node: Tensor, edges: _Edges, answers: Tensor) -> Forest:
        """`answers` is [3, request]: its edge, its column and its item. The roots come first."""
        sentences = len(self.root_menus)
        edge, column, item = answers[:, sentences:]
        tails = node.new_full((len(edges), max(int(self.slots.lengths.max()), 1)), -1)
        tails[edge, column] = item
        forest, _ = Forest.arranged(
            node_level=-self.graphs.depth[node],
            node_to_sentence=self.graphs.node_to_sentence[node],
            roots=answers[2, :sentences],
            head=edges.head,
            tails=tails,
            words=Ragged.empty(edges.head),
            features=torch.stack([edges.score, edges.fluency], dim=1),
        )
        return replace(forest, label=edges.option[forest.label])

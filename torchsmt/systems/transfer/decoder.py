"""The optimal search for rules that cover a graph, under a vertical n-gram model."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor

from torchsmt.lm.model import NGramModel
from torchsmt.ops.hashing import distinct_rows, recombine
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.search.forest import Forest
from torchsmt.search.kbest import k_best
from torchsmt.syntax.graphs import Graph
from torchsmt.systems.transfer.graph_model import LEAF, relation_symbol
from torchsmt.systems.transfer.options import Option
from torchsmt.text.vocabulary import UNKNOWN, OpenVocabulary

_NO_LEMMA = -1


@dataclass(frozen=True)
class Transfers:
    """Sorted by sentence, best first."""

    sentence: list[int]
    options: list[list[int]]
    graph_model: Tensor  # the log probability of each
    cut: set[int]  # the sentences in which the beam cut


@dataclass(frozen=True)
class _Requests(Records):
    """A source node, to be translated below a target node that is already chosen."""

    node: Tensor
    state: Tensor  # of the graph model, there
    lemma: Tensor  # of the source parent's translation, which a context must agree with
    merit: Tensor
    edge: Tensor  # that asks, or -1 for a root
    column: Tensor


class GraphDecoder:
    """Top down, level by level. A node is solved once for each distinct context: the
    memoisation."""

    def __init__(
        self,
        graphs: Sequence[Graph],
        options: Sequence[Option],
        model: NGramModel,
        symbols: OpenVocabulary,
        known: int,
        relations: bool = True,
    ) -> None:
        """The model knows the first `known` symbols, and sees `relations` or only lemmas."""
        self.model, self.known, device = model, known, model.automaton.arc_score.device
        first = [0, *accumulate(map(len, graphs))]
        depths: list[int] = []
        for graph, start in zip(graphs, first, strict=False):
            for parent in graph.parents:
                depths.append(depths[start + parent] + 1 if parent >= 0 else 0)
        self.depth, self.roots = (
            torch.tensor(depths, device=device),
            torch.tensor(first[:-1], device=device),
        )
        self.node_to_sentence = Ragged(self.depth, torch.tensor(first, device=device)).value_to_row
        pieces, slots, heads, built, names = [], [], [], [], dict[object, int]()
        for option in options:
            hanging = option.slots(graphs[option.sentence])
            inner = {piece for _, piece in hanging} | {piece.parent for piece in option.pieces}
            is_root = option.members[0] == 0
            pieces.append(
                [
                    (
                        symbols.add(p.lemma),
                        -1
                        if (is_root and i == 0) or not relations
                        else symbols.add(relation_symbol(p.relation)),
                        p.parent,
                        i not in inner,
                    )
                    for i, p in enumerate(option.pieces)
                ]
            )
            slots.append([(first[option.sentence] + child, piece) for child, piece in hanging])
            context = symbols.add(option.context) if option.context else _NO_LEMMA
            heads.append((first[option.sentence] + option.members[0], context))
            # Derivations that build the same nodes count as one, however they cut the graph up.
            facts: list[object] = [
                (p.lemma, p.source, p.source < 0 and p.features) for p in option.pieces
            ]
            facts += [(p.source, p.relation) for p in option.pieces if p.relation]
            facts += [(child, relation) for child, _, relation in option.placed]
            built.append([names.setdefault(fact, len(names)) for fact in facts])
        self.built = Ragged.from_lists(built, device)
        self.pieces, self.slots = (
            Ragged.from_tuples(pieces, 4, device),
            Ragged.from_tuples(slots, 2, device),
        )
        node, self.context = torch.tensor(heads, device=device).unbind(1)
        node, order = node.sort(stable=True)
        self.options_at = Ragged.from_rows(order, node, len(depths))

    def decode(self, local: Tensor, weight: Tensor, contexts: int, k: int) -> Transfers:
        """`local` scores the options. Beyond its best `contexts`, a node is solved without
        history."""
        roots, zero = self.roots, torch.zeros_like(self.roots)
        waiting = _Requests(
            roots,
            zero + self.model.start_state,
            zero + _NO_LEMMA,
            local.new_zeros(len(roots)),
            zero - 1,
            positions(roots),
        )
        nodes, edges, answers, cut = [], [], [], []
        node_count = edge_count = 0
        for depth in range(int(self.depth.max()) + 1):
            due = self.depth[waiting.node] == depth
            asked, waiting = waiting.select(where(due)), waiting.select(where(~due))
            items, which, overflow = self._memoize(asked, contexts)
            answers.append(torch.stack([asked.edge, asked.column, node_count + which]))
            offered = self.options_at.select(items.node)
            item, option = offered.value_to_row, offered.values
            agrees = where(
                (self.context[option] == _NO_LEMMA) | (self.context[option] == items.lemma[item])
            )
            item, option = item[agrees], option[agrees]
            fluency, states = self._read(items.state[item], option)
            score = local[option] + weight * fluency
            waiting = _Requests.cat(
                [waiting, self._requests(items.select(item), option, states, score, edge_count)]
            )
            nodes.append(items.node)
            edges.append((node_count + item, option, fluency, score))
            cut.append(overflow)
            node_count, edge_count = node_count + len(items), edge_count + len(item)

        node, (edge, column, answer) = torch.cat(nodes), torch.cat(answers, dim=1)
        head, option, fluency, score = (torch.cat(parts) for parts in zip(*edges, strict=True))
        tails = head.new_full((edge_count, max(int(self.slots.lengths.max()), 1)), -1)
        tails[edge[len(roots) :], column[len(roots) :]] = answer[len(roots) :]
        words = self.built.select(option)
        forest, _ = Forest.arranged(
            -self.depth[node],
            self.node_to_sentence[node],
            answer[: len(roots)],
            head,
            tails,
            words,
            score[:, None],
        )
        best = k_best(forest, forest.features[:, 0], k, ordered=False)
        used = best.edges.with_values(forest.label[best.edges.values])
        totals = segment_sum(fluency[used.values], used.value_to_row, len(used))
        cut_sentences = set(self.node_to_sentence[torch.cat(cut)].tolist())
        return Transfers(
            best.sentence.tolist(),
            used.with_values(option[used.values]).tolist(),
            totals,
            cut_sentences,
        )

    def _memoize(self, asked: _Requests, contexts: int) -> tuple[_Requests, Tensor, Tensor]:
        """The distinct requests, the one that answers each request, and the nodes where the beam
        cut."""
        best = recombine([asked.node, asked.state, asked.lemma], asked.merit)
        merit = asked.merit.masked_fill(best != positions(best), -math.inf)
        kept = torch.zeros_like(best, dtype=torch.bool).index_fill(
            0, segment_top_k(merit, asked.node, len(self.depth), contexts), True
        )[best]
        asked = replace(
            asked, state=asked.state * kept, lemma=asked.lemma.masked_fill(~kept, _NO_LEMMA)
        )
        rows, which = distinct_rows([asked.node, asked.state, asked.lemma])
        return asked.select(rows), which, asked.node[where(~kept)]

    def _read(self, state: Tensor, option: Tensor) -> tuple[Tensor, Ragged]:
        """The graph model's score of each option below each state, and the state at each of its
        pieces."""
        pieces = self.pieces.select(option)
        edge, (lemma, relation, parent, is_leaf) = pieces.value_to_row, pieces.values.unbind(1)
        symbols = torch.stack([relation, lemma], dim=1)
        symbols = symbols.masked_fill(symbols >= self.known, UNKNOWN)
        states, scores = state[edge], self.model.automaton.arc_score.new_zeros(len(edge))
        for place in range(int(pieces.lengths.max()) if len(pieces) else 0):  # parents come first
            rows = where(pieces.value_to_column == place)
            above = states[rows] if place == 0 else states[rows - place + parent[rows]]
            scores[rows], states[rows] = self.model(above, Ragged.from_padded(symbols[rows]))
        leaves = where(is_leaf > 0)
        scores = scores.index_add(
            0, leaves, self.model.step(states[leaves], torch.full_like(leaves, LEAF))[0]
        )
        return segment_sum(scores, edge, len(option)), pieces.with_values(
            torch.stack([states, lemma], dim=1)
        )

    def _requests(
        self, above: _Requests, option: Tensor, at_pieces: Ragged, score: Tensor, first_edge: int
    ) -> _Requests:
        """The children of a deleted node hang from what it would have hung from."""
        slots = self.slots.select(option)
        edge, (child, piece) = slots.value_to_row, slots.values.unbind(1)
        passed = torch.stack([above.state, torch.full_like(above.state, _NO_LEMMA)], dim=1)
        row = torch.where(piece >= 0, at_pieces.offsets[edge] + piece, len(at_pieces.values) + edge)
        state, lemma = torch.cat([at_pieces.values, passed])[row].unbind(1)
        return _Requests(child, state, lemma, score[edge], first_edge + edge, slots.value_to_column)

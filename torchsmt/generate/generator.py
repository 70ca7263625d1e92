"""The generator: the k best sentences for packed rival graphs.

Each node gets a few wordings, and each wording a few orders of the node's slots. The n-gram model
then chooses among wordings, orders and fillers in one forest.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsmt.features.contract import Edges
from torchsmt.features.forest_pass import ForestPass, chain_edges
from torchsmt.features.loglinear import weighted_sum
from torchsmt.generate.grammar import GenerationGrammar
from torchsmt.generate.order import UnitOrder, ordered_pairs
from torchsmt.generate.packed import PackedGraphs
from torchsmt.generate.placement import FORBIDDEN, OrderModels, Placement
from torchsmt.generate.setting import describe
from torchsmt.generate.wording import WordForms, Wordings
from torchsmt.ops.groups import marked
from torchsmt.ops.ragged import Ragged, expand_ranges, where
from torchsmt.ops.segments import segment_max, segment_sum, segment_top_k
from torchsmt.search.cube import CONTEXT_FREE_DISCOUNT, Beam, NGramScorer, intersect
from torchsmt.search.kbest import k_best
from torchsmt.search.ordering import ChainEdges, Chains, OrderTemplates
from torchsmt.settings import bounded
from torchsmt.storage.files import Bundle
from torchsmt.syntax.graphs import Graphs

_FIRM = 100.0  # the price of an order that the grammar forbids, while orders are searched
_ORDER_MARGIN = 3  # this and the next are in units of `Scores.unit`
_BEAM_MARGIN = 20


@dataclass(frozen=True)
class GeneratorSettings:
    wordings: int = bounded(6, 1)  # for each node
    rivals: int = bounded(24, 1)  # wordings of all the nodes that translate one source node
    orders: int = bounded(3, 1)  # for each wording
    beam: int = bounded(20, 1)
    candidates: int = bounded(60, 1)


class Scores(NamedTuple):
    """What the search adds up, besides the scores of fillers."""

    wordings: Tensor  # [wording]
    order_weights: Tensor  # of the four values of an order
    ngrams: NGramScorer
    word_ids: Tensor  # of the wordings' words, as `ngrams` reads them
    unit: float  # of margins: the size of the weights of the n-gram and order models


@dataclass(frozen=True)
class Realizations:
    """Sorted by sentence, best first."""

    sentence: Tensor
    wordings: Ragged  # one for each node of its graph
    fillers: Ragged  # one for each slot of those nodes
    words: Ragged  # places in the words of all wordings
    order: Tensor  # [realization, 4]: the values of its order


class _Edges(NamedTuple):
    """Of the forest: the first piece of each chain, and each other piece with each filler."""

    chain: ChainEdges
    filler: Tensor  # -1 for a first piece
    order: Tensor  # [edge, 4]


class Generator(nn.Module):
    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.lexicon = WordForms(bundle.part("lexicon"))
        self.order = UnitOrder(bundle["order"])
        self.transfer_order: UnitOrder | None = None
        self.grammar: GenerationGrammar | None = None  # what it licenses ranks above all else

    @staticmethod
    def learn(graphs: Graphs) -> Bundle:
        order = UnitOrder.learn(ordered_pairs(graphs))
        return Bundle.of(lexicon=WordForms.learn(graphs), order=order)

    def wordings(self, graphs: PackedGraphs, most: int) -> Wordings:
        nodes = describe(graphs.nodes)
        wordings: Wordings = self.lexicon(graphs, nodes, most)
        return self.grammar(graphs, nodes, wordings) if self.grammar else wordings

    @staticmethod
    def shortlist(graphs: PackedGraphs, wordings: Wordings, scores: Scores, most: int) -> Tensor:
        """Returns the most promising wordings of each group of rivals, and each node's best."""
        node = wordings.node
        nodes = len(graphs.nodes)
        words = wordings.words.with_values(scores.ngrams.model_ids(scores.word_ids))
        fluency, _ = scores.ngrams.read(torch.zeros_like(node), words.ranges())
        estimate = scores.wordings + CONTEXT_FREE_DISCOUNT * fluency
        regret = graphs.regret[node] + segment_max(estimate, node, nodes)[node] - estimate
        promising = segment_top_k(-regret, graphs.group[node], nodes, most)
        return where(
            marked(torch.cat([promising, segment_top_k(estimate, node, nodes, 1)]), len(node))
        )

    @torch.no_grad()
    def forward(
        self,
        graphs: PackedGraphs,
        wordings: Wordings,
        scores: Scores,
        k: int,
        settings: GeneratorSettings,
        only_best: Tensor | None = None,  # [sentence], as in `k_best`
        steering: tuple[ForestPass, Edges] | None = None,  # with an edge for each wording
    ) -> Realizations:
        models = OrderModels(self.order, self.transfer_order, self.grammar)
        placement = Placement(graphs, wordings, models)
        firm_weights = scores.order_weights.clone()
        firm_weights[FORBIDDEN] = -_FIRM
        unit = scores.unit or math.inf
        templates = placement.templates(firm_weights, settings.orders, _ORDER_MARGIN * unit)
        totals = placement.totals(templates)
        if self.grammar:
            optimal = _optimal(wordings, templates, placement.least_forbidden(templates, totals))
            templates = templates.select(optimal)
            totals = totals.select(optimal)

        chains = Chains(placement.layout, templates)
        edges = _edges(graphs, placement, chains, totals, scores)
        forest, node_to_owner = chains.forest_of(
            edges.chain,
            wordings.node,
            graphs.phases(),
            graphs.sentence,
            graphs.tops,
            scores.word_ids,
        )
        lifeline = _lifeline(graphs, wordings, chains, edges, scores)[forest.label]
        beam = Beam(settings.beam, settings.candidates, _BEAM_MARGIN * unit)
        group = graphs.group[node_to_owner]
        items = intersect(forest, forest.features[:, 0], group, scores.ngrams, beam, lifeline)
        if steering:
            forest_pass, rules = steering
            last_piece = edges.chain.last_piece
            best = forest_pass.k_best(
                items, lambda edge: chain_edges(chains, rules, last_piece[edge]), k, only_best
            )
            edge = best.edges.values
        else:
            best = k_best(items, items.features[:, 0], k, only_best=only_best)
            edge = items.label[best.edges.values]

        chosen, words = chains.read(best.edges.with_values(edges.chain.last_piece[edge]))
        filler = edges.filler[edge]
        return Realizations(
            sentence=best.sentence,
            wordings=chosen.with_values(templates.use[chosen.values]),
            fillers=best.edges.with_values(filler).keep(filler >= 0),
            words=words,
            order=segment_sum(edges.order[edge], best.edges.value_to_row, len(best)),
        )


def _optimal(wordings: Wordings, templates: OrderTemplates, forbidden: Tensor) -> Tensor:
    """Returns each node's templates with the fewest repairs. Repairs are a last resort."""
    merit = -forbidden - wordings.repairs.lengths[templates.use]
    node = wordings.node[templates.use]
    return where(merit == segment_max(merit, node, int(node.max()) + 1)[node])


def _edges(
    graphs: PackedGraphs, placement: Placement, chains: Chains, totals: Ragged, scores: Scores
) -> _Edges:
    opening = where(chains.place == 0)
    taking = where(chains.place > 0)
    slot = chains.child[taking]
    edge_to_taking, filler = expand_ranges(
        graphs.fillers.offsets[slot], graphs.fillers.lengths[slot]
    )
    template = chains.template[taking[edge_to_taking]]
    kind = placement.filler_to_kind[filler] - placement.first_kind[chains.templates.use[template]]
    order = totals.values.index_select(0, totals.offsets[template] + kind)
    filling_score = graphs.filler_score[filler] + weighted_sum(order, scores.order_weights)

    none = torch.full_like(opening, -1)
    piece = torch.cat([opening, taking[edge_to_taking]])
    child = torch.cat([none, graphs.fillers.values[filler]])
    score = torch.cat([scores.wordings[chains.templates.use], filling_score])
    order = torch.cat([order.new_zeros((len(opening), order.shape[1])), order])
    return _Edges(ChainEdges(piece, piece, child, score), torch.cat([none, filler]), order)


def _lifeline(
    graphs: PackedGraphs, wordings: Wordings, chains: Chains, edges: _Edges, scores: Scores
) -> Tensor:
    """Returns a mask of the edges of one whole derivation of each sentence's best graph."""
    templates = chains.templates
    node = wordings.node[templates.use]
    score = templates.score + scores.wordings[templates.use]
    score = score.masked_fill(graphs.regret[node] > 0, -math.inf)
    is_chosen = marked(segment_top_k(score, node, len(graphs.nodes), 1), len(templates))
    is_first = marked(graphs.fillers.offsets[:-1], len(graphs.fillers.values))
    takes_first = is_first[edges.filler] | (edges.filler < 0)
    return is_chosen[chains.template[edges.chain.last_piece]] & takes_first

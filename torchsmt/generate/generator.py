"""The generator: the k best sentences for a graph, or jointly for several rival graphs.

Each node gets a few wordings, each wording a few orders of the node's children, and the n-gram
model chooses among them in one forest. Rival graphs share the subtrees that they have in common.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torchsmt.features.builtin import LanguageModel
from torchsmt.features.loglinear import weighted_sum
from torchsmt.generate.grammar import GenerationGrammar
from torchsmt.generate.order import (
    UnitOrder,
    learn_unit_order,
    node_unit,
    subtree_sizes,
    word_unit,
)
from torchsmt.generate.wording import HEAD, Setting, WordForms, Wording, settings_of
from torchsmt.ops.ragged import Ragged, where
from torchsmt.ops.segments import segment_max, segment_sum
from torchsmt.search.cube import Beam, intersect
from torchsmt.search.kbest import k_best
from torchsmt.search.ordering import Chains, Layout, OrderTemplates
from torchsmt.settings import bounded
from torchsmt.storage.files import Bundle
from torchsmt.syntax.graphs import Analysis, Concept, Graph
from torchsmt.text.vocabulary import OpenVocabulary

_FIRM = 100.0  # the price of an order that the grammar forbids, while orders are searched
_NO_UNIT = 0, 0, 0, 0, 0, 0, -1


@dataclass(frozen=True)
class GeneratorSettings:
    wordings: int = bounded(6, 1)  # for each node
    orders: int = bounded(4, 1)  # for each wording
    beam: int = bounded(30, 1)
    candidates: int = bounded(100, 1)


class Weights(NamedTuple):
    own: Tensor  # for wording, features, repairs and order
    language_model: Tensor
    word: Tensor  # for each word written
    movement: Tensor | float = 0.0  # for each two constituents that leave their source order


@dataclass(frozen=True)
class Realizations:
    """Sorted by sentence, best first."""

    sentence: Tensor
    graph: list[int]  # which of the sentence's graphs
    words: Ragged
    values: Tensor  # [realization, 5]: what `Weights.own` weighs, and then movements
    parts: list[list[tuple[Concept, Wording]]]  # the nodes as they were worded
    word_to_part: Ragged  # like `words`
    is_head: Ragged

    repairs: list[list[str]]

    def columns(self) -> dict[str, Tensor]:
        return {"generator": self.values[:, :4], "movements": self.values[:, 4:]}


class _Use(NamedTuple):
    owner: int
    concept: Concept | None  # None for the choice of a whole graph
    wording: Wording
    children: tuple[int, ...]
    feature_score: float
    bonus: float = 0.0
    graph: int = -1


class Generator(nn.Module):
    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.lexicon = WordForms(bundle.part("lexicon"))
        self.order = UnitOrder(bundle["order"])
        self.grammar: GenerationGrammar | None = (
            None  # if set, what it licenses ranks above all else
        )

    @staticmethod
    def learn(sentences: Sequence[tuple[Sequence[str], Analysis]]) -> Bundle:
        """From each sentence's words and analysis."""
        return Bundle.of(lexicon=WordForms.learn(sentences), order=learn_unit_order(sentences))

    def wordings(
        self, concept: Concept, setting: Setting, most: int
    ) -> list[tuple[Wording, float]]:
        """The best wordings over the node's possible features, with the log probability of
        those."""
        found = [
            (wording, score)
            for features, score in concept.options or [(concept.features, 0.0)]
            for wording in self.lexicon.wordings(
                Concept(*concept[:3], features, literal=concept.literal), setting, most
            )
        ]
        distinct: dict[tuple[str, ...], tuple[Wording, float]] = {}
        for wording, score in sorted(
            found, key=lambda f: 2 * len(f[0].repairs) - f[0].score - f[1]
        ):
            distinct.setdefault(wording.words, (wording, score))
        return list(distinct.values())[:most]

    @torch.no_grad()
    def forward(
        self,
        graphs: Sequence[Sequence[tuple[Graph, float]]],
        k: int,
        vocabulary: OpenVocabulary,
        model: LanguageModel,
        weights: Weights,
        settings: GeneratorSettings,
    ) -> Realizations:
        """`graphs` has each sentence's rivals, with scores that count towards the choice."""
        device, plan = weights.own.device, _Plan(self, graphs, settings.wordings)
        uses = plan.uses
        target = Ragged.from_lists(
            (list(map(vocabulary.add, use.wording.words)) for use in uses), device
        )
        layout = Layout(target, Ragged.from_lists((use.children for use in uses), device))
        owner, owners = (
            target.values.new_tensor(column)
            for column in ([use.owner for use in uses], plan.owners)
        )
        values = weights.own.new_tensor(
            [(u.wording.score, u.feature_score, len(u.wording.repairs), u.bonus) for u in uses]
        )
        by_pair = self._pair_values(layout, plan, owner, owners)
        scale = float(weights.language_model.abs() + weights.own[3].abs())
        gains = (
            by_pair[:, :, 0] * weights.own[3]
            + by_pair[:, :, 1] * weights.movement
            - _FIRM * by_pair[:, :, 2]
        )
        templates = layout.place(gains, None, settings.orders, 3 * scale or torch.inf)
        if self.grammar:
            templates = _optimal(
                templates,
                layout.totals(templates, by_pair)[:, 2],
                values[:, 2],
                owner,
                weights.own[2],
            )

        scores = (
            weighted_sum(values[:, :3], weights.own[:3])
            + values[:, 3]
            + weights.word * target.lengths
        )
        chains = Chains(layout, templates)
        forest, serves = chains.forest(
            owner, scores, owners[:, 0], owners[:, 1], owner.new_tensor(plan.roots)
        )
        beam = Beam(settings.beam, settings.candidates, 20 * scale or torch.inf)
        items = intersect(
            forest, forest.features[:, 0], serves, model.reader(weights.language_model), beam
        )
        best = k_best(items, items.features[:, 0], k)
        chosen, words = chains.read(best.edges.with_values(items.label[best.edges.values]))

        distinct, which = chosen.values.unique(return_inverse=True)
        order = layout.totals(templates.select(distinct), by_pair)[which]
        used = chosen.with_values(templates.use[chosen.values])
        totals = segment_sum(
            torch.cat([values[used.values, :3], order], dim=1), used.value_to_row, len(used)
        )
        return _realizations(uses, best.sentence, used, words, target, totals)

    def _pair_values(self, layout: Layout, plan: "_Plan", owner: Tensor, owners: Tensor) -> Tensor:
        """[pair, who is first, 3]: the log probability, whether it is a movement, and whether it is
        forbidden."""
        units = torch.cat(
            [owner.new_tensor(plan.word_units).view(-1, 7), owners[layout.slots.values, 2:]]
        )
        use = layout.slot_to_use[layout.slot]
        other, child = (
            units[layout.index(use, layout.unit)],
            units[len(layout.target.values) + layout.slot],
        )
        first, second, parent = other[:, :6], child[:, :6], owners[owner[use], 2:8]
        odds = self.order.precedes(first, second, parent)
        forbidden = odds.new_zeros((len(odds), 2))
        if self.grammar:
            ways = (
                self.grammar.forbids_order(first, second, parent),
                self.grammar.forbids_order(second, first, parent),
            )
            forbidden = torch.stack(ways, dim=1).float()
        known = torch.minimum(other[:, 6], child[:, 6]) >= 0
        moved = (
            torch.stack([other[:, 6] > child[:, 6], other[:, 6] < child[:, 6]], dim=1)
            & known[:, None]
        )
        return torch.stack([logsigmoid(torch.stack([odds, -odds], dim=1)), moved, forbidden], dim=2)


def _optimal(
    templates: OrderTemplates, forbidden: Tensor, repairs: Tensor, owner: Tensor, weight: Tensor
) -> OrderTemplates:
    """For each node, only the templates with the fewest repairs: the default grammar is a last
    resort."""
    merit, owner = -forbidden - repairs[templates.use], owner[templates.use]
    best = merit == segment_max(merit, owner, int(owner.max()) + 1)[owner]
    return replace(templates, score=templates.score + (_FIRM + weight) * forbidden).select(
        where(best)
    )


def _realizations(
    uses: Sequence[_Use],
    sentence: Tensor,
    used: Ragged,
    words: Ragged,
    target: Ragged,
    totals: Tensor,
) -> Realizations:
    parts, graph, places = [], [], []
    for row, written in zip(
        used.tolist(), words.with_values(target.value_to_row[words.values]).tolist(), strict=True
    ):
        graph.append(uses[row[0]].graph)  # the choice of the graph opens the derivation
        parts.append(
            [(concept, uses[use].wording) for use in row if (concept := uses[use].concept)]
        )
        place = {use: number for number, use in enumerate(row[1:])}
        places.append([place[use] for use in written])
    is_head = words.values.new_tensor([role == HEAD for use in uses for role in use.wording.roles])
    spelled, heads = (
        words.with_values(column[words.values]) for column in (target.values, is_head)
    )
    # `totals`: wording, features, repairs of nodes, order, movements, forbidden orders
    repairs = [
        [repair for _, wording in own for repair in wording.repairs]
        + ["an order that the grammar lacks"] * round(count)
        for own, count in zip(parts, totals[:, 5].tolist(), strict=True)
    ]
    values = totals[:, :5].index_add(1, sentence.new_tensor([2]), totals[:, 5:])
    return Realizations(
        sentence,
        graph,
        spelled,
        values,
        parts,
        Ragged.from_lists(places, sentence.device),
        heads,
        repairs,
    )


class _Plan:
    """The distinct subtrees of each sentence's graphs, which own the uses."""

    def __init__(
        self, generator: Generator, graphs: Sequence[Sequence[tuple[Graph, float]]], most: int
    ) -> None:
        self.uses: list[_Use] = []
        self.owners: list[tuple[int, ...]] = []  # phase, sentence, the unit, its source position
        self.roots: list[int] = []
        self.word_units: list[tuple[int, ...]] = []
        for sentence, rivals in enumerate(graphs):
            known: dict[tuple[Concept, Setting, tuple[int, ...]], int] = {}
            tops = []
            for graph, _ in rivals:
                owner, settings, sizes = [0] * len(graph), settings_of(graph), subtree_sizes(graph)
                for node in reversed(range(len(graph))):
                    concept, children = (
                        graph.nodes[node],
                        tuple(owner[child] for child in graph.children[node]),
                    )
                    if (key := (concept, settings[node], children)) not in known:
                        known[key] = self._own(
                            sentence, children, (*node_unit(concept, sizes[node]), concept.position)
                        )
                        relations = [graph.nodes[child].relation for child in graph.children[node]]
                        for wording, score in generator.wordings(concept, settings[node], most):
                            if generator.grammar:
                                more = generator.grammar.repairs(
                                    concept, settings[node], relations, *wording[:2]
                                )
                                wording = wording._replace(repairs=(*wording.repairs, *more))
                            self._use(
                                _Use(known[key], concept, wording, children, score),
                                concept.position,
                            )
                    owner[node] = known[key]
                tops.append(owner[0])
            self.roots.append(self._own(sentence, tops, _NO_UNIT))
            for number, (top, (_, score)) in enumerate(zip(tops, rivals, strict=True)):
                self.uses.append(
                    _Use(self.roots[-1], None, Wording((), (), 0.0, ()), (top,), 0.0, score, number)
                )

    def _use(self, use: _Use, position: int) -> None:
        self.uses.append(use)
        head = use.wording.roles.index(HEAD)
        for place, (word, role) in enumerate(zip(*use.wording[:2], strict=True)):
            self.word_units.append(
                (*word_unit(role, word, place > head), position if place == head else -1)
            )

    def _own(self, sentence: int, children: Sequence[int], unit: tuple[int, ...]) -> int:
        self.owners.append(
            (max((self.owners[child][0] + 1 for child in children), default=0), sentence, *unit)
        )
        return len(self.owners) - 1

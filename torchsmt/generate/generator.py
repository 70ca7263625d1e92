"""The generator: the k best sentences for a graph, or jointly for several rival graphs.

Each node gets a few wordings, each wording a few orders of the node's children, and the n-gram
model chooses among them in one forest. Rival graphs share the subtrees that they have in common.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn
from torch.nn.functional import logsigmoid

from torchsmt.features.builtin import LanguageModel
from torchsmt.features.loglinear import weighted_sum
from torchsmt.generate.order import (
    Unit,
    UnitOrder,
    learn_unit_order,
    node_unit,
    subtree_sizes,
    word_unit,
)
from torchsmt.generate.wording import HEAD, Lexicon, Setting, Wording, settings_of
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_sum
from torchsmt.search.cube import Beam, intersect
from torchsmt.search.kbest import k_best
from torchsmt.search.ordering import Chains, Layout
from torchsmt.settings import bounded
from torchsmt.storage.files import Bundle
from torchsmt.syntax.graphs import Analysis, Concept, Graph
from torchsmt.text.vocabulary import OpenVocabulary

OUTPUTS = {"wording": 0.1, "features": 0.1, "repairs": -0.05, "order": 0.1}
_NO_UNIT: Unit = 0, 0, 0, 0, 0, 0


@dataclass(frozen=True)
class GeneratorSettings:
    wordings: int = bounded(6, 1)  # for each node
    orders: int = bounded(4, 1)  # for each wording
    beam: int = bounded(30, 1)
    candidates: int = bounded(100, 1)


class Weights(NamedTuple):
    own: Tensor  # for `OUTPUTS`
    language_model: Tensor
    word: Tensor  # for each word written


@dataclass(frozen=True)
class Realizations:
    """Sorted by sentence, best first."""

    sentence: Tensor
    graph: list[int]  # which of the sentence's graphs
    words: Ragged
    values: Tensor  # [realization, output]
    parts: list[list[tuple[Concept, Wording]]]  # the nodes as they were worded
    word_to_part: Ragged  # like `words`
    is_head: Ragged

    def repairs(self, row: int) -> list[str]:
        return [repair for _, wording in self.parts[row] for repair in wording.repairs]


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
        self.lexicon = Lexicon(bundle.part("lexicon"))
        self.order = UnitOrder(bundle["order"])

    @staticmethod
    def learn(sentences: Sequence[tuple[Sequence[str], Analysis]]) -> Bundle:
        """From each sentence's words and analysis."""
        return Bundle.of(lexicon=Lexicon.learn(sentences), order=learn_unit_order(sentences))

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
            target.values.new_tensor([use.owner for use in uses]),
            target.values.new_tensor(plan.owners),
        )
        units = torch.cat(
            [target.values.new_tensor(plan.word_units).view(-1, 6), owners[layout.slots.values, 2:]]
        )
        use = layout.slot_to_use[layout.slot]
        child = units[len(target.values) + layout.slot]
        odds = self.order.precedes(
            units[layout.index(use, layout.unit)], child, owners[owner[use], 2:]
        )
        by_pair = logsigmoid(torch.stack([odds, -odds], dim=1))
        scale = float(weights.language_model.abs() + weights.own[3].abs())
        templates = layout.place(
            by_pair * weights.own[3], None, settings.orders, 3 * scale or torch.inf
        )

        values = weights.own.new_tensor(
            [(u.wording.score, u.feature_score, len(u.wording.repairs), u.bonus) for u in uses]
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
        order = layout.totals(templates.select(distinct), by_pair[:, :, None])[which]
        used = chosen.with_values(templates.use[chosen.values])
        totals = segment_sum(
            torch.cat([values[used.values, :3], order], dim=1), used.value_to_row, len(used)
        )
        return _realizations(uses, plan, best.sentence, used, words, target, totals)


def _realizations(
    uses: Sequence[_Use],
    plan: "_Plan",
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
    return Realizations(
        sentence, graph, spelled, totals, parts, Ragged.from_lists(places, sentence.device), heads
    )


class _Plan:
    """The distinct subtrees of each sentence's graphs, which own the uses."""

    def __init__(
        self, generator: Generator, graphs: Sequence[Sequence[tuple[Graph, float]]], most: int
    ) -> None:
        self.uses: list[_Use] = []
        self.owners: list[tuple[int, ...]] = []  # phase, sentence, and the subtree as a unit
        self.roots: list[int] = []
        self.word_units: list[Unit] = []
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
                        known[key] = self._own(sentence, children, node_unit(concept, sizes[node]))
                        for wording, score in generator.wordings(concept, settings[node], most):
                            self.uses.append(_Use(known[key], concept, wording, children, score))
                            head = wording.roles.index(HEAD)
                            self.word_units += map(
                                word_unit,
                                wording.roles,
                                wording.words,
                                (i > head for i in range(len(wording.roles))),
                            )
                    owner[node] = known[key]
                tops.append(owner[0])
            self.roots.append(self._own(sentence, tops, _NO_UNIT))
            for number, (top, (_, score)) in enumerate(zip(tops, rivals, strict=True)):
                self.uses.append(
                    _Use(self.roots[-1], None, Wording((), (), 0.0, ()), (top,), 0.0, score, number)
                )

    def _own(self, sentence: int, children: Sequence[int], unit: Unit) -> int:
        self.owners.append(
            (max((self.owners[child][0] + 1 for child in children), default=0), sentence, *unit)
        )
        return len(self.owners) - 1

"""A system that analyses, transfers the graph, and generates."""

from abc import abstractmethod
from bisect import bisect_left
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor

from torchsmt.features.builtin import LANGUAGE_MODEL, WORD_PENALTY, Column, LanguageModel
from torchsmt.features.contract import Edges, Feature
from torchsmt.features.loglinear import weighted_sum
from torchsmt.generate.generator import Generator, Realizations, Weights
from torchsmt.learning.needs import Need
from torchsmt.lm.model import NGramModel
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_sum
from torchsmt.rules.table import RuleTable
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.storage.parts import Parts
from torchsmt.syntax.graphs import Concept, Graph
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.contract import System, Traits
from torchsmt.systems.decoding import RERANKED, rerankers
from torchsmt.systems.transfer.decoder import GraphDecoder, Transfers
from torchsmt.systems.transfer.derivations import Placed, as_said, describe
from torchsmt.systems.transfer.options import Input, Option
from torchsmt.systems.transfer.tables import Tables
from torchsmt.text.vocabulary import OpenVocabulary

GRAPH_MODEL = "GraphModel"
MOVEMENTS = "Movements"
ANCHOR = 1.0  # the n-best lists show few graphs, so they say little about distant weights


class GraphModel(Feature):
    """A vertical n-gram model of the target graph, which the decoder walks itself."""

    meaning = "fluency of the target graph"
    outputs = {"log_probability": 0.1}

    def __init__(self, model: NGramModel, known: int, sees_relations: bool) -> None:
        """The model knows the first `known` symbols."""
        super().__init__()
        self.model, self.known, self.sees_relations = model, known, sees_relations


def generator_scores(repairs: float) -> Column:
    outputs = {"wording": 0.1, "features": 0.1, "repairs": repairs, "order": 0.1}
    return Column("generator", outputs, "probability of the wording and the order, and repairs")


def movements(weight: float) -> Column:
    return Column("movements", {"count": weight}, "constituents that leave their source order")


class TransferSystem(System):
    """A subclass finds the options and names the features."""

    traits = Traits(works_in_python=True)
    of_options: ClassVar[Mapping[str, Sequence[str]]]  # each feature's fields of an option's values
    of_sentences: ClassVar[Sequence[str]]

    def __init__(self, parts: Parts, settings: Any, rules: Bundle) -> None:
        """`rules` has `table`, `graph_model` and the `Tables`."""
        super().__init__(parts, settings)
        self.table = RuleTable(rules.part("table"))
        self.tables = Tables(rules)
        self.generator = Generator(parts["generator"])

    @classmethod
    def needs(cls, settings: Any) -> Need:
        return Need.TREES

    @abstractmethod
    def find_options(self, sentences: Sequence[Sentence]) -> tuple[list[Input], list[Option]]:
        """Each sentence's analysis, and the rules that apply to it."""

    def generator_weights(self) -> Weights:
        of = self.scorer.weights_of
        movement = of(MOVEMENTS)[0] if MOVEMENTS in self.scorer.columns else 0.0
        return Weights(of("Generator"), of(LANGUAGE_MODEL)[0], -of(WORD_PENALTY)[0], movement)

    @abstractmethod
    def notes(self, source: Input, repairs: list[str], cut: bool) -> list[str]:
        """What a hypothesis has to report."""

    def rule_count(self) -> int:
        return len(self.table)

    def searches_with(self, name: str, feature: Feature) -> bool:
        return name in (GRAPH_MODEL, *self.of_options, *self.of_sentences, LANGUAGE_MODEL)

    def transfer(
        self, sentences: Sequence[Sentence], inputs: Sequence[Input], options: Sequence[Option]
    ) -> tuple[Transfers, Tensor]:
        """The best ways to cover each graph, and their [transfer, feature] vectors."""
        scorer, symbols, search = (
            self.scorer,
            OpenVocabulary(self.tables.symbols),
            self.settings.search,
        )
        graphs, vertical = (
            [own.analysis.graph for own in inputs],
            scorer.of_kind(GraphModel)[GRAPH_MODEL],
        )
        decoder = GraphDecoder(
            graphs, options, vertical.model, symbols, vertical.known, vertical.sees_relations
        )
        values, fields = (
            scorer.weights.new_tensor([option.values for option in options]),
            options[0].values._fields,
        )
        columns = {
            name: values[:, [fields.index(field) for field in own]]
            for name, own in self.of_options.items()
            if name in scorer.columns
        }
        edges = Edges({**columns, "target": decoder.built}, sentences, symbols)
        vectors = scorer.assemble({name: scorer[name](edges) for name in columns}, len(options))
        local = weighted_sum(vectors, scorer.weights)
        found = decoder.decode(
            local, scorer.weights_of(GRAPH_MODEL), search.contexts, search.graphs
        )
        used = Ragged.from_lists(found.options, self.device)
        totals = segment_sum(vectors[used.values], used.value_to_row, len(used))
        return found, totals + scorer.assemble({GRAPH_MODEL: found.graph_model[:, None]}, len(used))

    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        return self._search(sentences, n)[0]

    @torch.no_grad()
    def graphs(self, sentence: Sentence, words: Sequence[str], rank: int) -> tuple[Placed, Placed]:
        """The source and target graphs behind a translation that is among the first `rank`."""
        n = max(rank, RERANKED) if rerankers(self) else rank
        nbest, (source,), said, graphs = self._search([sentence], n)
        row = nbest.vocabulary.decode(nbest.hypotheses.words).index(list(words))
        return (source.analysis.graph, source.analysis.positions), as_said(graphs[row], said, row)

    def _search(
        self, sentences: Sequence[Sentence], n: int
    ) -> tuple[NBest, list[Input], Realizations, list[Graph]]:
        """With each sentence's analysis, and each hypothesis's realization and target graph."""
        scorer, (inputs, options) = self.scorer, self.find_options(sentences)
        found, vectors = self.transfer(sentences, inputs, options)
        rivals: list[list[tuple[Graph, float]]] = [[] for _ in sentences]
        concepts: dict[tuple[int, str], list[Concept]] = {}
        scores = weighted_sum(vectors, scorer.weights).tolist()
        for place, used, score in zip(found.sentence, found.options, scores, strict=True):
            rivals[place].append((self._combine(inputs[place], options, used, concepts), score))

        vocabulary, model = (
            OpenVocabulary(self.target_vocabulary),
            scorer.of_kind(LanguageModel)[LANGUAGE_MODEL],
        )
        knobs = self.generator_weights(), self.settings.search.generator
        said: Realizations = self.generator(rivals, n, vocabulary, model, *knobs)
        picks = list(zip(said.sentence.tolist(), said.graph, strict=True))
        chosen = [bisect_left(found.sentence, place) + graph for place, graph in picks]

        whole = Edges(
            {"target": said.words, "sentence": said.sentence, **said.columns()},
            sentences,
            vocabulary,
        )
        values = {name: scorer[name](whole) for name in self.of_sentences if name in scorer.columns}
        values[LANGUAGE_MODEL] = model.score_sentences(said.words)
        features = vectors[said.sentence.new_tensor(chosen)] + scorer.assemble(values, len(chosen))
        derivations = [[options[o] for o in found.options[row]] for row in chosen]
        notes = [
            self.notes(inputs[place], repairs, place in found.cut)
            for (place, _), repairs in zip(picks, said.repairs, strict=True)
        ]
        score = weighted_sum(features, scorer.weights)
        hypotheses = describe(said, derivations, inputs, notes, features, score, vocabulary)
        graphs = [rivals[place][graph][0] for place, graph in picks]
        return NBest.spelled(hypotheses, vocabulary), inputs, said, graphs

    def _combine(
        self,
        source: Input,
        options: Sequence[Option],
        used: Sequence[int],
        concepts: dict[tuple[int, str], list[Concept]],
    ) -> Graph:
        """The target graph of a derivation, whose options come children first. `concepts` is a
        cache."""
        nodes: list[Concept] = []
        parents: list[int] = []
        hangs_from, relations = {0: -1}, dict[int, str]()
        for number in reversed(used):
            option = options[number]
            above, first = hangs_from[option.members[0]], len(nodes)
            if (key := (number, relations.get(option.members[0], ""))) not in concepts:
                concepts[key] = self.tables.concepts(option, source, key[1])
            nodes += concepts[key]
            parents += [
                first + piece.parent if piece.parent >= 0 else above for piece in option.pieces
            ]
            hangs_from |= {
                child: first + piece if piece >= 0 else above
                for child, piece in option.slots(source.analysis.graph)
            }
            relations |= {child: relation for child, _, relation in option.placed}
        return Graph(tuple(nodes), tuple(parents))

"""A system that analyses, transfers the graph, and generates."""

from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from torch import Tensor

from torchsmt.features.builtin import LanguageModel
from torchsmt.features.contract import Edges, Feature
from torchsmt.features.loglinear import weighted_sum
from torchsmt.generate.generator import Generator, Realizations, Weights
from torchsmt.lm.model import NGramModel
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_sum
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.syntax.graphs import Concept, Graph
from torchsmt.syntax.parser.storage import PARSER
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.contract import System
from torchsmt.systems.rule_table import RuleTable
from torchsmt.systems.transfer.decoder import GraphDecoder, Transfers
from torchsmt.systems.transfer.derivations import describe
from torchsmt.systems.transfer.options import Input, Option
from torchsmt.systems.transfer.tables import Tables
from torchsmt.text.vocabulary import OpenVocabulary
from torchsmt.tune.contract import TuneSettings

GRAPH_MODEL = "GraphModel"


class GraphModel(Feature):
    """A vertical n-gram model of the target graph, which the decoder walks itself."""

    outputs = {"log_probability": 0.1}

    def __init__(self, model: NGramModel, known: int, sees_relations: bool) -> None:
        """The model knows the first `known` symbols."""
        super().__init__()
        self.model, self.known, self.sees_relations = model, known, sees_relations


class TransferSystem(System):
    """A subclass finds the options and names the features."""

    works_in_python = True
    of_options: ClassVar[Mapping[str, Sequence[str]]]  # each feature's fields of an option's values
    of_sentences: ClassVar[Sequence[str]]

    def __init__(self, parts: Mapping[str, Bundle], settings: Any, own: Sequence[str]) -> None:
        """The first of its `own` parts has `table`, `graph_model` and the `Tables`."""
        super().__init__(parts, settings, (*own, "lm", "generator", PARSER))
        self.table, self.tables = RuleTable(parts[own[0]].part("table")), Tables(parts[own[0]])
        self.generator = Generator(parts["generator"])

    def find_options(self, sentences: Sequence[Sentence]) -> tuple[list[Input], list[Option]]:
        raise NotImplementedError

    def generator_weights(self) -> Weights:
        raise NotImplementedError

    def notes(self, source: Input, repairs: list[str], cut: bool) -> list[str]:
        raise NotImplementedError

    def statistics(self) -> dict[str, int]:
        return {"rules": len(self.table)}

    def searches_with(self, name: str, feature: Feature) -> bool:
        return name in (GRAPH_MODEL, *self.of_options, *self.of_sentences, "LM0")

    def tune_settings(self, settings: TuneSettings) -> TuneSettings:
        """The n-best lists show few graphs, so a long step on them is a step in the dark."""
        return settings.anchored(self.settings.anchor)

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
        scorer, (inputs, options) = self.scorer, self.find_options(sentences)
        found, vectors = self.transfer(sentences, inputs, options)
        rivals: list[list[tuple[Graph, float]]] = [[] for _ in sentences]
        rows: list[list[int]] = [[] for _ in sentences]
        concepts: dict[tuple[int, str], list[Concept]] = {}
        for row, score in enumerate(weighted_sum(vectors, scorer.weights).tolist()):
            sentence = found.sentence[row]
            rivals[sentence].append(
                (self._combine(inputs[sentence], options, found.options[row], concepts), score)
            )
            rows[sentence].append(row)

        vocabulary, model = (
            OpenVocabulary(self.target_vocabulary),
            scorer.of_kind(LanguageModel)["LM0"],
        )
        said: Realizations = self.generator(
            rivals, n, vocabulary, model, self.generator_weights(), self.settings.search.generator
        )
        chosen = [
            rows[sentence][graph]
            for sentence, graph in zip(said.sentence.tolist(), said.graph, strict=True)
        ]
        whole = Edges(
            {"target": said.words, "sentence": said.sentence, **said.columns()},
            sentences,
            vocabulary,
        )
        values = {name: scorer[name](whole) for name in self.of_sentences}
        values["LM0"] = model.score_sentences(said.words)
        features = vectors[said.sentence.new_tensor(chosen)] + scorer.assemble(values, len(chosen))
        derivations = [[options[o] for o in found.options[row]] for row in chosen]
        places = [found.sentence[row] for row in chosen]
        notes = [
            self.notes(inputs[place], repairs, place in found.cut)
            for place, repairs in zip(places, said.repairs, strict=True)
        ]
        hypotheses = describe(
            said,
            derivations,
            inputs,
            notes,
            features,
            weighted_sum(features, scorer.weights),
            vocabulary,
        )
        return NBest.spelled(hypotheses, vocabulary)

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
                concepts[key] = self.tables.concepts(option, source.analysis, key[1])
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

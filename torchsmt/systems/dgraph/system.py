"""The dgraph system: analyse, transfer the graph, and generate."""

from collections.abc import Mapping, Sequence
from typing import Self

from torch import Tensor

from torchsmt.features.builtin import LanguageModel
from torchsmt.features.contract import Edges, Feature
from torchsmt.features.loglinear import LogLinear, weighted_sum
from torchsmt.generate.generator import Generator, Weights
from torchsmt.lm.model import NGramModel
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_sum
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.syntax.graphs import Concept, Graph
from torchsmt.syntax.parser.storage import PARSER
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.contract import System
from torchsmt.systems.dgraph.decoders import GraphDecoder, Transfers, choose_heuristically
from torchsmt.systems.dgraph.derivations import describe
from torchsmt.systems.dgraph.features import (
    GENERATOR,
    GRAPH_MODEL,
    OF_OPTIONS,
    OF_SENTENCES,
    GraphModel,
    graph_features,
    option_columns,
)
from torchsmt.systems.dgraph.options import Input, Matcher, Option
from torchsmt.systems.dgraph.settings import DgraphSettings
from torchsmt.systems.dgraph.training import learn_parts
from torchsmt.systems.resources import Resources
from torchsmt.systems.rule_table import RuleTable
from torchsmt.text.vocabulary import OpenVocabulary
from torchsmt.tune.contract import TuneSettings


class DgraphSystem(System):
    name = "dgraph"
    settings: DgraphSettings

    def __init__(self, parts: Mapping[str, Bundle], settings: DgraphSettings) -> None:
        super().__init__(parts, settings, ("lm", "mappings", "generator", PARSER))
        mappings = parts["mappings"]
        self.table, self.matcher = (
            RuleTable(mappings.part("table")),
            Matcher(mappings, settings.mappings.max_size),
        )
        self.generator = Generator(parts["generator"])
        graph_model = NGramModel.from_bundle(mappings.part("graph_model"))
        self.scorer = LogLinear(graph_features(graph_model, self.language_model()))

    @classmethod
    def learn(cls, resources: Resources, settings: DgraphSettings, *bases: System) -> Self:
        parts = {
            "mappings": learn_parts(resources, settings.mappings),
            "generator": resources.generator.bundle,
            PARSER: resources.source_parser.bundle,
        }
        return cls(resources.shared_parts() | parts, settings)

    def tune_settings(self, settings: TuneSettings) -> TuneSettings:
        """The n-best lists show few graphs, so a long step on them is a step in the dark."""
        return settings.anchored(self.settings.anchor)

    def searches_with(self, name: str, feature: Feature) -> bool:
        return name in (GRAPH_MODEL, *OF_OPTIONS, *OF_SENTENCES, "LM0")

    def statistics(self) -> dict[str, int]:
        return {"rules": len(self.table)}

    def find_options(self, sentences: Sequence[Sentence]) -> tuple[list[Input], list[Option]]:
        inputs = [self.matcher.read(sentence, self.source_vocabulary) for sentence in sentences]
        heuristic, limit = (
            self.settings.search.decoder == "heuristic",
            self.settings.search.table_limit,
        )
        options = self.matcher.options(inputs, self.table, self.scorer, 0 if heuristic else limit)
        return inputs, choose_heuristically(
            [own.analysis.graph for own in inputs], options
        ) if heuristic else options

    def transfer(
        self,
        sentences: Sequence[Sentence],
        inputs: Sequence[Input],
        options: Sequence[Option],
        k: int,
    ) -> tuple[Transfers, Tensor]:
        """The k best ways to cover each graph, and their [transfer, feature] vectors."""
        scorer, symbols = self.scorer, OpenVocabulary(self.matcher.symbols)
        graphs, model = (
            [own.analysis.graph for own in inputs],
            scorer.of_kind(GraphModel)[GRAPH_MODEL].model,
        )
        if self.settings.search.decoder == "heuristic":  # its choice stands, agreed or not
            options = [option._replace(context="") for option in options]
        decoder = GraphDecoder(graphs, options, model, symbols, self.parts["mappings"]["known"])
        columns = option_columns(scorer.weights.new_tensor([option.values for option in options]))
        edges = Edges(
            columns | {"target": decoder.pieces.with_values(decoder.pieces.values[:, 0])},
            sentences,
            symbols,
        )
        vectors = scorer.assemble({name: scorer[name](edges) for name in OF_OPTIONS}, len(options))
        local = weighted_sum(vectors, scorer.weights)
        found = decoder.decode(
            local, scorer.weights_of(GRAPH_MODEL), self.settings.search.contexts, k
        )
        used = Ragged.from_lists(found.options, self.device)
        totals = segment_sum(vectors[used.values], used.value_to_row, len(used))
        return found, totals + scorer.assemble({GRAPH_MODEL: found.graph_model[:, None]}, len(used))

    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        settings, scorer = self.settings.search, self.scorer
        inputs, options = self.find_options(sentences)
        found, vectors = self.transfer(sentences, inputs, options, settings.graphs)
        rivals: list[list[tuple[Graph, float]]] = [[] for _ in sentences]
        rows: list[list[int]] = [[] for _ in sentences]
        concepts: dict[int, list[Concept]] = {}
        for row, (sentence, score) in enumerate(
            zip(found.sentence, weighted_sum(vectors, scorer.weights).tolist(), strict=True)
        ):
            source = inputs[sentence].analysis.graph
            concepts |= {
                o: self.matcher.concepts(options[o], source)
                for o in found.options[row]
                if o not in concepts
            }
            rivals[sentence].append(
                (_combine(source, [(options[o], concepts[o]) for o in found.options[row]]), score)
            )
            rows[sentence].append(row)

        vocabulary, model = (
            OpenVocabulary(self.target_vocabulary),
            scorer.of_kind(LanguageModel)["LM0"],
        )
        weights = Weights(
            scorer.weights_of(GENERATOR),
            scorer.weights_of("LM0")[0],
            -scorer.weights_of("WordPenalty0")[0],
        )
        said = self.generator(rivals, n, vocabulary, model, weights, settings.generator)
        chosen = [
            rows[sentence][graph]
            for sentence, graph in zip(said.sentence.tolist(), said.graph, strict=True)
        ]
        whole = Edges(
            {"target": said.words, "sentence": said.sentence, "generator": said.values},
            sentences,
            vocabulary,
        )
        values = {name: scorer[name](whole) for name in OF_SENTENCES}
        values["LM0"] = model.score_sentences(said.words)
        features = vectors[said.sentence.new_tensor(chosen)] + scorer.assemble(values, len(chosen))
        derivations = [[options[o] for o in found.options[row]] for row in chosen]
        notes = [
            said.repairs(i) + ["the beam cut"] * (found.sentence[row] in found.cut)
            for i, row in enumerate(chosen)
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


def _combine(source: Graph, used: Sequence[tuple[Option, list[Concept]]]) -> Graph:
    """The target graph of a derivation, whose options come children first."""
    nodes: list[Concept] = []
    parents: list[int] = []
    hangs_from = {0: -1}
    for option, concepts in reversed(used):
        above, first = hangs_from[option.members[0]], len(nodes)
        nodes += concepts
        parents += [first + piece.parent if piece.parent >= 0 else above for piece in option.pieces]
        hangs_from |= {
            child: first + piece if piece >= 0 else above for child, piece in option.slots(source)
        }
    return Graph(tuple(nodes), tuple(parents))

"""A system that analyses, transfers the graph, and generates."""

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmt.features.builtin import LANGUAGE_MODEL, LanguageModel
from torchsmt.features.contract import Edges, Feature, LocalFeature
from torchsmt.features.forest_pass import ForestPass
from torchsmt.features.loglinear import weighted_sum
from torchsmt.features.source_context import SourceContext, context_part
from torchsmt.features.word_translation import WORD_TRANSLATIONS, WordTranslation
from torchsmt.generate.generator import Generator, Realizations, Scores
from torchsmt.generate.placement import ORDER, TRANSFER_ORDER
from torchsmt.learning.generation import learn_generator
from torchsmt.learning.needs import Need
from torchsmt.learning.resources import Resources
from torchsmt.learning.words import learn_source_context, learn_word_translations
from torchsmt.lm.model import NGramModel
from torchsmt.ops.groups import any_in_row, marked
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.rules.table import RuleTable
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.storage.parts import Parts
from torchsmt.syntax.sentence import Sentence, only_best_mask
from torchsmt.systems.contract import System, Traits
from torchsmt.systems.decoding import RERANKED, forest_pass, rerankers
from torchsmt.systems.transfer.decoder import GraphDecoder, Transfers
from torchsmt.systems.transfer.derivations import Placed, Worded
from torchsmt.systems.transfer.features import (
    GenerationFeature,
    OrderGivenSource,
    RuleFeature,
    option_edges,
)
from torchsmt.systems.transfer.graph_model import GraphModel
from torchsmt.systems.transfer.inputs import Inputs, read_inputs
from torchsmt.systems.transfer.matching import Matcher
from torchsmt.systems.transfer.options import Options
from torchsmt.systems.transfer.packing import Packing, pack
from torchsmt.systems.transfer.tables import Tables
from torchsmt.text.vocabulary import OpenVocabulary

GRAPH_MODEL = "GraphModel"
MOVEMENTS = "Movements"

_LOSING_KEPT_WORD = 10  # its price in the search, in the unit of margins

_BAN = 1e4  # stands for an infinite value of an added feature


class Derived(NamedTuple):
    """What the notes of hypotheses are made from."""

    inputs: Inputs
    sentence: Tensor  # [hypothesis]
    words: Ragged  # [hypothesis][target word]
    uses: Options
    rules: Ragged  # [hypothesis][use]
    repairs: Ragged  # [hypothesis][string]
    is_cut: Tensor  # [hypothesis]: whether a beam cut close among its sentence's transfers


class TransferSystem(System):
    """A subclass finds the options and names the features."""

    traits = Traits(batch_words=2000, heeds_only_best=True)

    def __init__(self, parts: Parts, settings: Any, rules: Bundle, in_chunks: bool) -> None:
        """`rules` has `table`, `graph_model` and the `Tables`."""
        super().__init__(parts, settings)
        self.table = RuleTable(rules.part("table"))
        self.tables = Tables(rules, in_chunks)
        self.generator = Generator(parts["generator"])
        # A model of formats 1 to 4 has no weights for the features that came later.
        self.has_additions = settings.additions and not self.tables.is_migrated
        self.generator.transfer_order = self.tables.order if self.has_additions else None

    @classmethod
    def needs(cls, settings: Any) -> Need:
        return Need.TREES

    @staticmethod
    def learn_shared_parts(resources: Resources, settings: Any) -> dict[str, Bundle]:
        parts = {"generator": learn_generator(resources)}
        if settings.additions:
            bits = settings.context_bits
            parts[WORD_TRANSLATIONS] = learn_word_translations(resources)
            parts[context_part(bits)] = learn_source_context(resources, bits)
        return parts

    @abstractmethod
    def find_options(self, inputs: Inputs) -> Options:
        """Every node has one that covers it alone, and fits below any other."""

    @abstractmethod
    def notes(self, derived: Derived) -> Ragged:
        """The strings that each hypothesis has to report."""

    def graph_model_of(self, rules: Bundle, sees_relations: bool) -> GraphModel:
        model = NGramModel.from_bundle(rules.part("graph_model"))
        return GraphModel(model, self.tables.symbols, rules["known"], sees_relations)

    def shared_additions(self) -> dict[str, Feature]:
        """The additions that both systems have."""
        if not self.has_additions:
            return {}
        context = self.parts[context_part(self.settings.context_bits)]["context"]
        return {
            "SourceOrder": OrderGivenSource(),
            "Words": WordTranslation(self.parts[WORD_TRANSLATIONS]),
            "SourceContext": SourceContext(context, self.source_vocabulary, 0.03),
        }

    def matcher(self, limit: int) -> Matcher:
        weights = {"Channel": self.scorer.weights_of("Channel")}
        if not self.tables.is_migrated and "Lexical" in self.scorer.columns:
            weights["lexical"] = self.scorer.weights_of("Lexical")
        return Matcher(self.table, self.tables, weights, limit)

    def rule_count(self) -> int:
        return len(self.table)

    def searches_with(self, name: str, feature: Feature) -> bool:
        """An added local feature steers the search node by node. Its value is by whole rules, so it
        reranks as well."""
        return name not in self.scorer.added

    def read(self, sentences: Sequence[Sentence]) -> Inputs:
        return read_inputs(sentences, self.tables, self.source_vocabulary, self.device)

    def rule_vectors(self, inputs: Inputs, options: Options) -> Tensor:
        """Returns [option, feature], for the features that need no context."""
        edges = option_edges(options, inputs, OpenVocabulary(self.target_vocabulary))
        features = self.scorer.of_kind(RuleFeature).items()
        return self.scorer.assemble({name: own(edges) for name, own in features}, len(options))

    def transfer(self, inputs: Inputs, options: Options) -> Transfers:
        scorer = self.scorer
        search = self.settings.search
        local = weighted_sum(self.rule_vectors(inputs, options), scorer.weights)
        decoder = GraphDecoder(inputs.graphs, options, scorer.of_kind(GraphModel)[GRAPH_MODEL])
        return decoder.decode(
            local, scorer.weights_of(GRAPH_MODEL), search.options, search.contexts
        )

    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        return self._search(sentences, n)[0]

    @torch.no_grad()
    def graphs(self, sentence: Sentence, words: Sequence[str], rank: int) -> tuple[Placed, Placed]:
        """The source and target graphs behind a translation that is among the first `rank`."""
        n = max(rank, RERANKED) if rerankers(self) else rank
        nbest, worded, said = self._search([sentence], n)
        row = nbest.vocabulary.decode(nbest.hypotheses.words).index(list(words))
        source = worded.inputs.graphs
        return (source.of_sentence(0), source.position.tolist()), worded.graph(said, row)

    def _search(self, sentences: Sequence[Sentence], n: int) -> tuple[NBest, Worded, Realizations]:
        search = self.settings.search
        inputs = self.read(sentences)
        options = self.find_options(inputs)
        transfers = self.transfer(inputs, options)
        packing = pack(transfers.forest, options, inputs, self.tables, search.graphs)
        worded, wording_vectors = self._worded(inputs, packing)
        scores = self._generator_scores(worded, wording_vectors)
        only_best = only_best_mask(sentences, self.device)
        said = self.generator(
            packing.graphs,
            worded.wordings,
            scores,
            n,
            search.generator,
            only_best,
            self._steering(worded),
        )

        use = packing.filler_to_use[said.fillers.values]
        derived = Derived(
            inputs=inputs,
            sentence=said.sentence,
            words=said.words.with_values(worded.word_ids[said.words.values]),
            uses=packing.uses,
            rules=said.fillers.with_values(use).keep(use >= 0),
            repairs=worded.repairs(said),
            is_cut=transfers.is_cut[said.sentence],
        )
        in_context = {
            GRAPH_MODEL: _summed(said.fillers, packing.filler_fluency)[:, None],
            LANGUAGE_MODEL: self._language_model.score_sentences(derived.words),
        }
        features = _summed(derived.rules, self.rule_vectors(inputs, packing.uses))
        features += _summed(said.wordings, wording_vectors)
        features += self._order_vectors(said.order) + self.scorer.assemble(
            in_context, len(features)
        )
        score = weighted_sum(features, self.scorer.weights)
        hypotheses = worded.candidates(said, derived.rules, self.notes(derived), features, score)
        return NBest.spelled(hypotheses, worded.vocabulary), worded, said

    def _steering(self, worded: Worded) -> tuple[ForestPass, Edges] | None:
        steering = forest_pass(self)
        if not steering.features:
            return None
        edges = worded.edges()
        return steering, edges.select(positions(edges["sentence"]), source=edges["some_source"])

    def _worded(self, inputs: Inputs, packing: Packing) -> tuple[Worded, Tensor]:
        """Returns the wordings that go into the generator's search, and their feature vectors."""
        settings = self.settings.search.generator
        wordings = self.generator.wordings(packing.graphs, settings.wordings)
        worded = Worded(inputs, packing, wordings, OpenVocabulary(self.target_vocabulary))
        vectors = self._wording_vectors(worded)
        scores = self._generator_scores(worded, vectors)
        kept = Generator.shortlist(packing.graphs, wordings, scores, settings.rivals)
        return replace(worded, wordings=wordings.select(kept)), vectors[kept]

    @property
    def _language_model(self) -> LanguageModel:
        return self.scorer.of_kind(LanguageModel)[LANGUAGE_MODEL]

    def _wording_vectors(self, worded: Worded) -> Tensor:
        """Returns [wording, feature]. Added local features are among them."""
        scorer = self.scorer
        edges = worded.edges()
        local = scorer.of_kind(LocalFeature).items()
        added = {name: feature for name, feature in local if name in scorer.added}
        values = {
            name: feature(edges)
            for name, feature in local
            if name not in added and not isinstance(feature, RuleFeature)
        }
        no_order = scorer.weights.new_zeros((len(edges), 4))
        for name, feature in scorer.of_kind(GenerationFeature).items():
            values[name] = feature(edges["wording"], no_order)
        is_of_rule = worded.packing.node_to_use[worded.wordings.node] >= 0
        vectors = scorer.assemble(values, len(edges)) * is_of_rule[:, None]
        if not added:
            return vectors
        rows = where(is_of_rule)
        edges = edges.select(rows, source=edges["some_source"].select(rows))
        values = {name: feature(edges) for name, feature in added.items()}
        # Every node needs a wording, so a ban is only a high price until the lists are reranked.
        steering = scorer.assemble(values, len(rows)).nan_to_num(-_BAN, _BAN, -_BAN)
        return vectors.index_add(0, rows, steering)

    def _order_vectors(self, order: Tensor) -> Tensor:
        no_wording = order.new_zeros((len(order), 3))
        features = self.scorer.of_kind(GenerationFeature).items()
        values = {name: feature(no_wording, order) for name, feature in features}
        return self.scorer.assemble(values, len(order))

    def _loses_kept_word(self, worded: Worded) -> Tensor:
        """Returns whether each wording lacks a translation of a kept word, such as "without"."""
        inputs = worded.inputs
        read = worded.read_words.select(worded.wordings.node)
        kept = read.keep(marked(inputs.kept_words, len(inputs.word_ids))[read.values])
        words = self.scorer.of_kind(WordTranslation)["Words"]
        target = worded.wordings.words.with_values(worded.word_ids)
        return any_in_row(kept, words.lost(kept.with_values(inputs.word_ids[kept.values]), target))

    def _generator_scores(self, worded: Worded, wording_vectors: Tensor) -> Scores:
        weights = self.scorer.weights
        order_weights = weighted_sum(self._order_vectors(torch.eye(4, device=self.device)), weights)
        ngram_weight = self.scorer.weights_of(LANGUAGE_MODEL)[0]
        unit = ngram_weight.abs() + order_weights[[ORDER, TRANSFER_ORDER]].abs().sum()
        ngrams = self._language_model.reader(ngram_weight)
        local = weighted_sum(wording_vectors, weights)
        if self.has_additions and len(worded.inputs.kept_words):
            local = local - _LOSING_KEPT_WORD * unit * self._loses_kept_word(worded)
        return Scores(local, order_weights, ngrams, worded.word_ids, float(unit))


def _summed(rows: Ragged, values: Tensor) -> Tensor:
    """Returns the sum of the values that each row names."""
    return segment_sum(values[rows.values], rows.value_to_row, len(rows))

"""The QPDG system: phrase dependency trees over the phrase system's lattices."""

import copy
from collections.abc import Sequence
from dataclasses import replace

from torch import Tensor

from torchsmt.features.contract import Feature, StatefulFeature
from torchsmt.features.loglinear import LogLinear
from torchsmt.features.source_context import SourceContext, context_part
from torchsmt.features.word_order import WordOrder, learn_word_order, target_places
from torchsmt.jobs.scratch import Scratch
from torchsmt.learning.language_models import learn_word_classes
from torchsmt.learning.needs import Need
from torchsmt.learning.resources import Resources
from torchsmt.learning.words import learn_source_context
from torchsmt.ops.ragged import positions
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.storage.parts import Parts
from torchsmt.syntax.sentence import Sentence, trees_of
from torchsmt.syntax.trees import Trees, select_trees
from torchsmt.systems.abilities import BatchMemo
from torchsmt.systems.contract import System, Traits
from torchsmt.systems.decoding import usually_searched
from torchsmt.systems.phrase.lattice import SearchGraph
from torchsmt.systems.phrase.system import PhraseSystem
from torchsmt.systems.qpdg.decoder import LatticeDecoder
from torchsmt.systems.qpdg.dependencies import count_dependencies
from torchsmt.systems.qpdg.features import StringToTree, TargetTree, TreeToTree
from torchsmt.systems.qpdg.order import SourceOrder
from torchsmt.systems.qpdg.settings import QpdgSettings
from torchsmt.tune.settings import TuneSettings

_TABLES = "phrase-dependencies"
_SOURCE = "source-models"
_BATCH_PAIRS = 2_000_000  # of edges in a batch of lattices, which bounds the memory
_WORDS_PER_SENTENCE = 12
_BYTES_PER_PAIR = 10  # that each word of a sentence adds on a device


class QpdgSystem(System):
    """The phrase system is the coarse model of algorithm 2, and its weights start the fine
    model's."""

    name = "qpdg"
    # The second stage of tuning starts near a good point, and has too many weights to roam freely.
    defaults = QpdgSettings(anchor=3.0)
    builds_on = ("phrase",)
    settings: QpdgSettings

    def __init__(self, parts: Parts, settings: QpdgSettings, phrase: System) -> None:
        assert isinstance(phrase, PhraseSystem)
        super().__init__(parts, settings)
        self.phrase = phrase
        self.from_bases = BatchMemo()
        coarse = phrase.scorer
        features = {n: f for n, f in coarse.of_kind(Feature).items() if n not in coarse.added}
        if settings.target_tree:
            features["TargetTree"] = TargetTree(parts[_TABLES])
        if settings.string_to_tree:
            features["StringToTree"] = StringToTree()
        if settings.tree_to_tree:
            features["TreeToTree"] = TreeToTree()
        if settings.word_order:
            order = WordOrder(parts[_SOURCE]["order"])
            features["SourceOrder"] = SourceOrder(order, self.source_vocabulary)
        if settings.source_context:
            name = context_part(settings.context_bits)
            context = parts[name if name in parts else _SOURCE]["context"]  # as in formats 1 to 4
            features["SourceContext"] = SourceContext(context, self.source_vocabulary)
        self.scorer = LogLinear(features)
        shared = coarse.named_weights().keys() & self.scorer.names
        self.scorer.set_weights({n: w for n, w in coarse.named_weights().items() if n in shared})
        affordable = _WORDS_PER_SENTENCE * _BATCH_PAIRS // settings.search.edges**2
        self.traits = Traits(
            batch_words=min(affordable, self.traits.batch_words),
            bytes_per_word=max(
                _BYTES_PER_PAIR * settings.search.edges**2, self.traits.bytes_per_word
            ),
        )

    @classmethod
    def needs(cls, settings: QpdgSettings) -> Need:
        needs = Need.NOTHING
        if settings.target_tree:
            needs |= Need.TARGET_TREES
        if settings.word_order or settings.source_context:
            needs |= Need.SOURCE_TREES
        if settings.uses_source_trees:
            needs |= Need.SOURCE_PARSER
        return needs

    @classmethod
    def learn(cls, resources: Resources, settings: QpdgSettings) -> dict[str, Bundle]:
        parts = {}
        if settings.target_tree:
            parts[_TABLES] = _learn_tables(resources, settings.classes)
        if settings.word_order:
            parts[_SOURCE] = _learn_order(resources)
        if settings.source_context:
            bits = settings.context_bits
            parts[context_part(bits)] = learn_source_context(resources, bits)
        return parts

    def add_feature(self, name: str, feature: Feature) -> None:
        """One that the coarse model has too starts as tuning left it there."""
        coarse = self.phrase.scorer
        self.scorer.add(name, copy.deepcopy(coarse.added.get(name, feature)))
        if name in coarse.added:
            self.scorer.weights[self.scorer.columns[name]] = coarse.weights_of(name)

    def searches_with(self, name: str, feature: Feature) -> bool:
        """A lattice tells apart the states of the coarse model's features, and no others."""
        coarse = self.phrase.scorer.of_kind(StatefulFeature)
        return usually_searched(feature) or feature.made_like(coarse.get(name))

    def tune_settings(self, settings: TuneSettings) -> TuneSettings:
        return replace(settings, rounds=min(settings.rounds, self.settings.rounds))

    def base_weights(self) -> Tensor:
        coarse = self.phrase.scorer.named_weights()
        return self.scorer.weights.new_tensor([coarse.get(name, 0) for name in self.scorer.names])

    def pruned_graph(self, sentences: Sequence[Sentence]) -> SearchGraph:
        """Pass 1."""
        edges = self.settings.search.edges
        return self.from_bases.get(
            sentences, lambda: self.phrase.search_graph(sentences).pruned(edges)
        )

    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        trees = (
            trees_of(sentences, self.source_vocabulary, self.device)
            if self.settings.tree_to_tree
            else None
        )
        graph = self.pruned_graph(sentences)
        nbest = LatticeDecoder(graph, trees, self.scorer, self.settings.search).decode(n)
        graph.options.forget()  # tuning keeps the graph
        return nbest


def _learn_tables(resources: Resources, classes: int) -> Bundle:
    trees = resources.target_trees
    clusters = learn_word_classes(resources, classes)
    corpus = resources.linked
    least = resources.prune.min_count

    def count(scratch: Scratch) -> Bundle:
        heads = trees.bundle.ragged("heads")
        word_class = clusters.bundle["classes"]
        return Bundle.of(
            words=count_dependencies(corpus, heads, positions(word_class), least, scratch),
            classes=count_dependencies(corpus, heads, word_class, least, scratch),
            word_class=word_class,
        )

    inputs = resources.text, trees, resources.links, clusters, least
    return resources.stages.sharded("phrase-dependencies", inputs, count).bundle


def _learn_order(resources: Resources) -> Bundle:
    parsed = resources.source_trees

    def compute() -> Bundle:
        source, target, links = resources.linked.select(rows := resources.sample())
        trees = Trees.stored(select_trees(parsed.bundle, rows), source)
        order = learn_word_order(trees, target_places(trees, target, links))
        return Bundle.of(order=order)

    inputs = resources.text, parsed, resources.links
    return resources.stages.run("source-order", inputs, compute).bundle

"""The dgraph system. The paper's models all start with its flat weight of 0.1."""

from collections.abc import Sequence

from torchsmt.features.builtin import (
    LANGUAGE_MODEL,
    WORD_PENALTY,
    Column,
    WordPenalty,
    channel_scores,
)
from torchsmt.features.loglinear import LogLinear
from torchsmt.jobs.scratch import Scratch
from torchsmt.learning.generation import learn_generator
from torchsmt.learning.resources import Resources
from torchsmt.lm.model import NGramModel
from torchsmt.storage.files import Bundle
from torchsmt.storage.parts import Parts
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.contract import language_model_of
from torchsmt.systems.dgraph.heuristic import choose_heuristically
from torchsmt.systems.dgraph.mappings import learn_mappings
from torchsmt.systems.dgraph.matching import find_mappings
from torchsmt.systems.dgraph.settings import DgraphSettings
from torchsmt.systems.transfer.learning import GraphCorpus, TreePairs
from torchsmt.systems.transfer.options import Input, Option
from torchsmt.systems.transfer.system import (
    ANCHOR,
    GRAPH_MODEL,
    MOVEMENTS,
    GraphModel,
    TransferSystem,
    generator_scores,
    movements,
)

_WEIGHS_CONTENT = "weighs_content"


class DgraphSystem(TransferSystem):
    name = "dgraph"
    defaults = DgraphSettings(anchor=ANCHOR)
    of_options = {
        "Channel": ("backward", "forward"),
        "Fertility": ("fertility",),
        "Size": ("size", "mappings"),
        "FeaturesMatched": ("matched",),
        "Defaults": ("default_lemma", "default_forward", "default_relation", "relation"),
        "Nodes": ("nodes",),
        "Deletion": ("deletion",),
    }
    of_sentences = MOVEMENTS, "Generator", WORD_PENALTY
    settings: DgraphSettings

    def __init__(self, parts: Parts, settings: DgraphSettings) -> None:
        super().__init__(parts, settings, parts["mappings"])
        model = NGramModel.from_bundle(parts["mappings"].part("graph_model"))
        defaults = {
            "lemma": 0.1,
            "lemma_forward": 0.1,
            "relation": -0.1,
            "relation_probability": 0.1,
        }
        features = {
            GRAPH_MODEL: GraphModel(model, parts["mappings"]["known"], sees_relations=True),
            "Channel": channel_scores("Channel", 0.1),
            "Fertility": Column(
                "Fertility", {"log_probability": 0.1}, "probability that nodes are kept or deleted"
            ),
            "Size": Column(
                "Size", {"constituents": 0.1, "mappings": -0.1}, "size and number of the mappings"
            ),
            "FeaturesMatched": Column(
                "FeaturesMatched",
                {"count": 0.1},
                "source features that are as the mapping saw them",
            ),
            "Defaults": Column(
                "Defaults", defaults, "dictionary entries and relations that stand in for mappings"
            ),
            "Generator": generator_scores(repairs=-0.05),
            LANGUAGE_MODEL: language_model_of(self),
            WORD_PENALTY: WordPenalty(),
        }
        if parts["mappings"].values.get(_WEIGHS_CONTENT):  # older models have no such weights
            features |= {
                "Nodes": Column("Nodes", {"count": 0.3}, "number of target nodes"),
                "Deletion": Column(
                    "Deletion", {"log_probability": 0.1}, "how often the deleted lemmas are deleted"
                ),
                MOVEMENTS: movements(-0.1),
            }
        self.scorer = LogLinear(features)
        self.scorer.set_weights({LANGUAGE_MODEL: 0.1, WORD_PENALTY: -0.3})

    @classmethod
    def learn(cls, resources: Resources, settings: DgraphSettings) -> dict[str, Bundle]:
        trees, wanted = (resources.source_trees, resources.target_trees), settings.mappings

        def compute(scratch: Scratch) -> Bundle:
            pairs = TreePairs(trees[0].bundle, trees[1].bundle, resources.linked.links)
            model = wanted.order, wanted.min_count, True
            corpus = GraphCorpus(scratch, pairs, resources.sample_words, wanted.defaults, model)
            bundle = corpus.to_bundle(learn_mappings(corpus, wanted, resources.prune))
            return Bundle(bundle.tensors, bundle.values | {_WEIGHS_CONTENT: True})

        inputs = *trees, resources.links, wanted, resources.prune
        return {
            "mappings": resources.stages.sharded("mappings", inputs, compute).bundle,
            "generator": learn_generator(resources),
        }

    def find_options(self, sentences: Sequence[Sentence]) -> tuple[list[Input], list[Option]]:
        inputs = [self.tables.read(sentence, self.source_vocabulary) for sentence in sentences]
        search, size = self.settings.search, self.settings.mappings.max_size
        limit = search.table_limit if search.decoder == "statistical" else 0
        options = find_mappings(inputs, self.table, self.tables, self.scorer, size, limit)
        if search.decoder == "heuristic":  # its choice stands, agreed or not
            chosen = choose_heuristically([own.analysis.graph for own in inputs], options)
            options = [option._replace(context="") for option in chosen]
        return inputs, options

    def notes(self, source: Input, repairs: list[str], cut: bool) -> list[str]:
        return repairs + ["the beam cut"] * cut

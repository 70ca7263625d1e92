"""The dgraph system. The paper's models all start with its flat weight of 0.1."""

import torch

from torchsmt.features.builtin import LANGUAGE_MODEL, WORD_PENALTY, WordPenalty
from torchsmt.features.loglinear import LogLinear
from torchsmt.jobs.scratch import Scratch
from torchsmt.learning.resources import Resources
from torchsmt.ops.groups import side_by_side, singletons
from torchsmt.ops.ragged import Ragged
from torchsmt.storage.files import Bundle
from torchsmt.storage.parts import Parts
from torchsmt.systems.contract import language_model_of
from torchsmt.systems.dgraph.features import Channel, Defaults, Fertility, Size
from torchsmt.systems.dgraph.heuristic import choose_heuristically
from torchsmt.systems.dgraph.mappings import extract_mappings
from torchsmt.systems.dgraph.matching import find_mappings
from torchsmt.systems.dgraph.settings import DgraphSettings
from torchsmt.systems.transfer.features import (
    FeaturesMatched,
    GeneratorScores,
    LemmaDeletion,
    LexicalWeights,
    Movements,
    TargetNodes,
)
from torchsmt.systems.transfer.inputs import Inputs
from torchsmt.systems.transfer.learning import GraphCorpus, GraphModelShape, TreePairs
from torchsmt.systems.transfer.options import Options
from torchsmt.systems.transfer.system import GRAPH_MODEL, MOVEMENTS, Derived, TransferSystem


class DgraphSystem(TransferSystem):
    name = "dgraph"
    defaults = DgraphSettings()
    settings: DgraphSettings

    def __init__(self, parts: Parts, settings: DgraphSettings) -> None:
        mappings = parts["mappings"]
        super().__init__(parts, settings, mappings, in_chunks=False)
        tables = self.tables
        features = {
            GRAPH_MODEL: self.graph_model_of(mappings, sees_relations=True),
            "Channel": Channel(),
            "Fertility": Fertility(tables.fertility),
            "Size": Size(),
            "FeaturesMatched": FeaturesMatched(),
            "Defaults": Defaults(),
            "Generator": GeneratorScores(repairs=-0.05),
            LANGUAGE_MODEL: language_model_of(self),
            WORD_PENALTY: WordPenalty(),
        }
        if self.has_additions or mappings.values.get("weighs_content"):  # as in format 4
            features["Nodes"] = TargetNodes()
            features["Deletion"] = LemmaDeletion(tables.deletions)
            features[MOVEMENTS] = Movements()
        if self.has_additions:
            features["Lexical"] = LexicalWeights()
        self.scorer = LogLinear(features | self.shared_additions())
        self.scorer.set_weights({LANGUAGE_MODEL: 0.1, WORD_PENALTY: -0.3})

    @classmethod
    def learn(cls, resources: Resources, settings: DgraphSettings) -> dict[str, Bundle]:
        source, target = resources.source_trees, resources.target_trees
        wanted = settings.mappings

        def compute(scratch: Scratch) -> Bundle:
            pairs = TreePairs(source.bundle, target.bundle, resources.linked.links)
            shape = GraphModelShape(wanted.order, wanted.min_count, sees_relations=True)
            corpus = GraphCorpus(scratch, pairs, resources.sample_words, wanted.defaults, shape)
            table = corpus.rule_table(extract_mappings, wanted, wanted.max_options, resources.prune)
            return corpus.to_bundle(table)

        inputs = source, target, resources.links, wanted, resources.prune
        return {
            "mappings": resources.stages.sharded("graph-mappings", inputs, compute).bundle,
            **cls.learn_shared_parts(resources, settings),
        }

    def find_options(self, inputs: Inputs) -> Options:
        search = self.settings.search
        max_size = self.settings.mappings.max_size
        if search.decoder == "statistical":
            return find_mappings(inputs, self.matcher(search.table_limit), max_size)
        options = find_mappings(inputs, self.matcher(0), max_size)
        vectors = self.rule_vectors(inputs, options)
        size, matched = (
            vectors[:, self.scorer.columns[n].start] for n in ("Size", "FeaturesMatched")
        )
        return choose_heuristically(inputs.graphs, options, size, matched)

    def notes(self, derived: Derived) -> Ragged:
        note = torch.full_like(derived.sentence, derived.inputs.strings["the beam cut"])
        return side_by_side([derived.repairs, singletons(note).keep(derived.is_cut)])

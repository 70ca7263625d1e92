"""The models of section 3, and the generator's. All start with the paper's flat weight of 0.1."""

import torch
from torch import Tensor

from torchsmt.features.builtin import Column, LanguageModel, StoredScores, WordPenalty
from torchsmt.features.contract import Feature
from torchsmt.generate import generator
from torchsmt.lm.model import NGramModel
from torchsmt.systems.dgraph.options import Values

GRAPH_MODEL, GENERATOR = "GraphModel", "Generator"
OF_OPTIONS = "Channel", "Fertility", "Size", "FeaturesMatched", "Defaults"
OF_SENTENCES = GENERATOR, "WordPenalty0"


class GraphModel(Feature):
    """The decoder walks this model itself."""

    outputs = {"log_probability": 0.1}

    def __init__(self, model: NGramModel) -> None:
        super().__init__()
        self.model = model


def option_columns(values: Tensor) -> dict[str, Tensor]:
    """The columns that the features read, from [option, field of `Values`]."""
    fields = dict(zip(Values._fields, values.unbind(1), strict=True))
    groups = {
        "channel": ("backward", "forward"),
        "fertility": ("fertility",),
        "size": ("size", "mappings"),
        "matched": ("matched",),
        "defaults": ("default_lemma", "default_forward", "default_relation", "relation"),
    }
    return {
        name: torch.stack([fields[field] for field in own], dim=1) for name, own in groups.items()
    }


def graph_features(graph_model: NGramModel, language_model: LanguageModel) -> dict[str, Feature]:
    language_model.outputs = {"log_probability": 0.1}
    words = WordPenalty()
    words.outputs = {"words": -0.3}
    defaults = {"lemma": 0.1, "lemma_forward": 0.1, "relation": -0.1, "relation_probability": 0.1}
    return {
        GRAPH_MODEL: GraphModel(graph_model),
        "Channel": StoredScores(
            "channel", {"source_given_target": 0.1, "target_given_source": 0.1}
        ),
        "Fertility": Column("fertility", {"log_probability": 0.1}),
        "Size": Column("size", {"constituents": 0.1, "mappings": -0.1}),
        "FeaturesMatched": Column("matched", {"count": 0.1}),
        "Defaults": Column("defaults", defaults),
        GENERATOR: Column("generator", generator.OUTPUTS),
        "LM0": language_model,
        "WordPenalty0": words,
    }

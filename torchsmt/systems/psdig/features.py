"""The features of the paper's model, and those of the forest decoder."""

import torch
from torch import Tensor

from torchsmt.features.builtin import (
    Column,
    LanguageModel,
    RulePenalty,
    StoredScores,
    UnknownWordPenalty,
    WordPenalty,
    both_ways,
)
from torchsmt.features.contract import Edges, Feature, LocalFeature
from torchsmt.lm.model import NGramModel
from torchsmt.ops.ragged import Ragged
from torchsmt.syntax.trees import Trees
from torchsmt.systems.psdig.placement import PLACEMENT_NAMES
from torchsmt.text.vocabulary import BOS, UNKNOWN

TREE_MODEL, PLACEMENT = "TreeModel", "Placement"
ROOT = BOS  # the parent of a sentence's head word

# Equation 14 as weights for equation 15.
ORIGINAL_WEIGHTS = {
    "Channel.source_given_target": 1.0,
    "Decomposition": 1.0,
    TREE_MODEL: 1.0,
    "UnknownWordPenalty0": 1.0,
}


class TreeModel(LocalFeature):
    """Equations 10 and 11: a rule's head word given the word that it attaches to, times the
    synchronous and direction factors, which come in the column `attachment`."""

    outputs = {"log_probability": 0.1}

    def __init__(self, model: NGramModel, words: int) -> None:
        super().__init__()
        self.model, self.words = model, words

    def lexical(self, parent: Tensor, child: Tensor) -> Tensor:
        parent, child = (word.masked_fill(word >= self.words, UNKNOWN) for word in (parent, child))
        return self.model.step(self.model.step(torch.zeros_like(parent), parent)[1], child)[0]

    def forward(self, edges: Edges) -> Tensor:
        score: Tensor = self.lexical(edges["parent_word"], edges["head_word"]) + edges["attachment"]
        return score[:, None]


def tree_events(trees: Trees) -> Ragged:
    """What the tree model counts."""
    parent = torch.where(trees.head >= 0, trees.words.values[trees.head], ROOT)
    return Ragged.from_padded(torch.stack([parent, trees.words.values], dim=1))


def paper_features(language_model: LanguageModel, tree_model: TreeModel) -> dict[str, Feature]:
    """The eight of equation 15."""
    return {
        "Channel": both_ways("channel", 0.2),
        "Decomposition": StoredScores("prior", {"log_probability": 0.02}),
        TREE_MODEL: tree_model,
        "Model1": both_ways("model1", 0.1),
        "LM0": language_model,
        "WordPenalty0": WordPenalty(),
        "UnknownWordPenalty0": UnknownWordPenalty(),
    }


def forest_features(language_model: LanguageModel) -> dict[str, Feature]:
    """The order models take the place of the tree model."""
    return {
        "Channel": both_ways("channel", 0.2),
        "Decomposition": StoredScores("prior", {"log_probability": 0.0}),
        "Model1": both_ways("model1", 0.05),
        "Lexical": both_ways("lexical", 0.1),
        "RuleKinds": Column(
            "kinds", {"seen_once": 0.0, "rootless": 0.0, "word": -0.3, "deletion": 0.0}
        ),
        PLACEMENT: Column("placement", PLACEMENT_NAMES),
        "LM0": language_model,
        "WordPenalty0": WordPenalty(),
        "RulePenalty": RulePenalty(),
        "UnknownWordPenalty0": UnknownWordPenalty(),
    }

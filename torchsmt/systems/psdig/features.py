"""The features of the paper's model, and those of the forest decoder."""

import torch
from torch import Tensor

from torchsmt.features.builtin import (
    LANGUAGE_MODEL,
    UNKNOWN_WORD_PENALTY,
    WORD_PENALTY,
    Column,
    LanguageModel,
    RulePenalty,
    StoredScores,
    UnknownWordPenalty,
    WordPenalty,
    both_ways,
    channel_scores,
    lexical_scores,
)
from torchsmt.features.contract import Edges, Feature, LocalFeature
from torchsmt.lm.model import NGramModel
from torchsmt.ops.ragged import Ragged
from torchsmt.syntax.trees import Trees
from torchsmt.systems.psdig.placement import PLACEMENT_NAMES
from torchsmt.text.vocabulary import BOS, UNKNOWN

TREE_MODEL = "TreeModel"
PLACEMENT = "Placement"
ROOT = BOS  # the parent of a sentence's head word

# Equation 14 as weights for equation 15.
ORIGINAL_WEIGHTS = {
    "Channel.source_given_target": 1.0,
    "Decomposition": 1.0,
    TREE_MODEL: 1.0,
    UNKNOWN_WORD_PENALTY: 1.0,
}


class TreeModel(LocalFeature):
    """Equations 10 and 11: a rule's head word given the word that it attaches to, times the
    synchronous and direction factors, which come in the column `attachment`."""

    meaning = "each rule's head word given the word that it attaches to"
    outputs = {"log_probability": 0.1}

    def __init__(self, model: NGramModel, words: int) -> None:
        super().__init__()
        self.model = model
        self.words = words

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


def _decomposition(weight: float) -> StoredScores:
    return StoredScores("prior", {"log_probability": weight}, "how common the source treelets are")


def _model1(weight: float) -> StoredScores:
    return both_ways("model1", weight, "Model 1 probabilities inside the rules")


def paper_features(language_model: LanguageModel, tree_model: TreeModel) -> dict[str, Feature]:
    """The eight of equation 15."""
    return {
        "Channel": channel_scores("channel", 0.2),
        "Decomposition": _decomposition(0.02),
        TREE_MODEL: tree_model,
        "Model1": _model1(0.1),
        LANGUAGE_MODEL: language_model,
        WORD_PENALTY: WordPenalty(),
        UNKNOWN_WORD_PENALTY: UnknownWordPenalty(),
    }


def forest_features(language_model: LanguageModel) -> dict[str, Feature]:
    """The order models take the place of the tree model."""
    return {
        "Channel": channel_scores("channel", 0.2),
        "Decomposition": _decomposition(0.0),
        "Model1": _model1(0.05),
        "Lexical": lexical_scores("lexical", 0.1),
        "RuleKinds": Column(
            "kinds",
            {"seen_once": 0.0, "rootless": 0.0, "word": -0.3, "deletion": 0.0},
            "number of rules of each kind",
        ),
        PLACEMENT: Column(
            "placement", PLACEMENT_NAMES, "where the children go among a rule's words"
        ),
        LANGUAGE_MODEL: language_model,
        WORD_PENALTY: WordPenalty(),
        "RulePenalty": RulePenalty(),
        UNKNOWN_WORD_PENALTY: UnknownWordPenalty(),
    }

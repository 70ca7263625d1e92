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
    """The tree language model of equations 10 and 11.

    It is the probability of a rule's head word given the word that it attaches to, times the
    synchronous and direction factors. Those two come in the column `attachment`.
    """

    meaning = "each rule's head word given the word that it attaches to"
    outputs = {"log_probability": 0.1}

    def __init__(self, model: NGramModel, words: int) -> None:
        super().__init__()
        self.model = model
        self.vocabulary_size = words  # higher ids are words that training never saw

    def lexical(self, parent: Tensor, child: Tensor) -> Tensor:
        """Returns log P(child | parent) for each pair of target words."""
        parent = parent.masked_fill(parent >= self.vocabulary_size, UNKNOWN)
        child = child.masked_fill(child >= self.vocabulary_size, UNKNOWN)
        empty_history = torch.zeros_like(parent)
        _, after_parent = self.model.step(empty_history, parent)
        log_probability, _ = self.model.step(after_parent, child)
        return log_probability

    def forward(self, edges: Edges) -> Tensor:
        lexical = self.lexical(edges["parent_word"], edges["head_word"])
        score: Tensor = lexical + edges["attachment"]
        return score[:, None]  # [edge, 1]


class CrossingRules(LocalFeature):
    meaning = "number of rules that take words from inside a child"
    outputs = {"rules": 0.0}

    def forward(self, edges: Edges) -> Tensor:
        crosses: Tensor = edges["entered"] >= 0
        return crosses[:, None].float()


def tree_events(trees: Trees) -> Ragged:
    """Returns what the tree model counts: a row (parent word, word) for each node."""
    words = trees.words.values
    parent_words = torch.where(trees.head >= 0, words[trees.head], ROOT)
    events = torch.stack([parent_words, words], dim=1)  # [node, 2]
    return Ragged.from_padded(events)


def _decomposition(weight: float) -> StoredScores:
    return StoredScores("prior", {"log_probability": weight}, "how common the source treelets are")


def _model1(weight: float) -> StoredScores:
    return both_ways("model1", weight, "Model 1 probabilities inside the rules")


def paper_features(language_model: LanguageModel, tree_model: TreeModel) -> dict[str, Feature]:
    """Returns the features of equation 15, which has eight weights."""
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
    """Returns the forest decoder's features, in which order models replace the tree model."""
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

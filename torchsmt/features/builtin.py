"""Scorers that more than one system uses. Signs and initial weights are those of Moses."""

import math
from collections.abc import Mapping

import torch
from torch import Tensor

from torchsmt.features.contract import Edges, Feature, LocalFeature, StatefulFeature
from torchsmt.features.loglinear import LogLinear
from torchsmt.lm.model import NGramModel
from torchsmt.ops.ragged import Ragged, Ranges
from torchsmt.ops.segments import segment_sum
from torchsmt.search.cube import NGramScorer
from torchsmt.text.draft import Origin
from torchsmt.text.guessing import INITIAL_WEIGHTS
from torchsmt.text.vocabulary import EOS, UNKNOWN

# The names that these features have in every system, which are Moses' own.
LANGUAGE_MODEL = "LM0"
WORD_PENALTY = "WordPenalty0"
UNKNOWN_WORD_PENALTY = "UnknownWordPenalty0"


class WordPenalty(LocalFeature):
    """Minus the number of words written."""

    meaning = "length"
    outputs = {"words": -1.0}

    def forward(self, edges: Edges) -> Tensor:
        return (-edges.target.lengths[:, None]).float()


class RulePenalty(LocalFeature):
    """The number of rules used."""

    meaning = "number of rules"
    outputs = {"rules": 0.2}

    def forward(self, edges: Edges) -> Tensor:
        return torch.ones((len(edges), 1), device=edges["origin"].device)


class UnknownWordPenalty(LocalFeature):
    """-100 for each copied word, so that copying is the last resort."""

    meaning = "copied words"
    outputs = {"copies": 1.0}
    tunable = False

    def forward(self, edges: Edges) -> Tensor:
        return torch.where(edges["origin"][:, None] == Origin.COPIED, -100.0, 0.0)


class Column(LocalFeature):
    """Values that the rule table or the search has worked out."""

    def __init__(self, column: str, outputs: Mapping[str, float], meaning: str = "") -> None:
        super().__init__()
        self.column = column
        self.outputs = dict(outputs)
        self.meaning = meaning

    def forward(self, edges: Edges) -> Tensor:
        values: Tensor = edges[self.column].float()
        return values


class Guesses(Column):
    """The kinds and the scores of the guesses at unknown words."""

    def __init__(self) -> None:
        super().__init__("guess", INITIAL_WEIGHTS._asdict(), "guesses at unknown words")


class Stated(Feature):
    """One value that the system states for each hypothesis."""

    meaning = "the system's own score"

    def __init__(self, weight: float) -> None:
        super().__init__()
        self.outputs = {"value": weight}


class StoredScores(Column):
    """Log probabilities of rules. They rank a table's options, and set the unit of margins."""


def channel_scores(column: str, weight: float) -> StoredScores:
    return both_ways(column, weight, "probability of the rules, both ways")


def lexical_scores(column: str, weight: float) -> StoredScores:
    return both_ways(column, weight, "word translation probabilities inside the rules")


def both_ways(column: str, weight: float, meaning: str) -> StoredScores:
    outputs = {"source_given_target": weight, "target_given_source": weight}
    return StoredScores(column, outputs, meaning)


class LanguageModel(StatefulFeature):
    """The log probability under an n-gram model. `word_ids` maps the system's words to its own.

    `unknown_score` is given if the model all but rules unknown words out.
    """

    meaning = "fluency, by the n-gram model"
    outputs = {"log_probability": 0.5}
    word_ids: Tensor

    def __init__(self, model: NGramModel, word_ids: Tensor, unknown_score: float = 0.0) -> None:
        super().__init__()
        self.model = model
        self.unknown_score = unknown_score
        beyond = word_ids.new_full((1,), UNKNOWN)  # for the new words of a batch
        self.register_buffer("word_ids", torch.cat([word_ids, beyond]))

    def start(self, sentence: Tensor) -> Tensor:
        return torch.full_like(sentence, self.model.start_state)

    def model_ids(self, words: Tensor) -> Tensor:
        return self.word_ids.index_select(0, words.clamp(max=len(self.word_ids) - 1))

    def read(self, state: Tensor, words: Ragged | Ranges) -> tuple[Tensor, Tensor]:
        """[row] log probabilities of the system's words, and the states after them."""
        ranges = words.ranges() if isinstance(words, Ragged) else words
        return self.model.forward(state, ranges._replace(values=self.model_ids(words.values)))

    def forward(self, state: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        score, state = self.read(state, edges.target_ranges())
        return score[:, None], state

    def score_sentences(self, words: Ragged) -> Tensor:
        """[sentence, 1]"""
        score, state = self.read(self.start(words.lengths), words)
        return score[:, None] + self.finish(state)

    def reader(self, weight: Tensor) -> NGramScorer:
        """For cube pruning."""
        model = self.model
        return NGramScorer(model.automaton, model.order, model.start_state, weight, self.model_ids)

    def finish(self, state: Tensor) -> Tensor:
        return self.model.step(state, torch.full_like(state, EOS))[0][:, None]

    def estimate(self, edges: Edges) -> Tensor:
        return self.forward(torch.zeros_like(edges.target.lengths), edges)[0]

    def ruled_out(self, edges: Edges) -> Tensor:
        """[edge, 1]: the part of the estimate that is for unknown words. No context lowers it."""
        words = edges.target
        is_unknown = self.model_ids(words.values) == UNKNOWN
        counts = segment_sum(is_unknown.float(), words.value_to_row, len(words))
        return self.unknown_score * counts[:, None]


def margin_of(scorer: LogLinear, units: float) -> float:
    """A beam margin as a score. Its unit is the sum of the absolute weights of the stored scores
    and the language models, so that scaling all weights changes nothing."""
    names = [*scorer.of_kind(LanguageModel), *scorer.of_kind(StoredScores)]
    names += [name for name, feature in scorer.added.items() if feature.widens_beam]
    unit = float(sum(scorer.weights_of(name).abs().sum() for name in names))
    return units * unit if unit else math.inf

"""The features of the phrase system, under the names that Moses gives them."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.align.phrases import DISCONTINUOUS, MONOTONE, ORIENTATIONS, SWAP
from torchsmt.features.builtin import (
    LANGUAGE_MODEL,
    UNKNOWN_WORD_PENALTY,
    WORD_PENALTY,
    LanguageModel,
    RulePenalty,
    StoredScores,
    UnknownWordPenalty,
    WordPenalty,
)
from torchsmt.features.contract import Edges, Feature, LocalFeature


class JumpCosts(NamedTuple):
    """A weighted `JumpFeature`, in parts that the search can add up without calling it."""

    per_jumped_word: Tensor  # a scalar: the score of each source word jumped over
    reordering: Tensor  # [option, 6]: each orientation to the previous phrase, then to the next


SCORE_NAMES = ("source_given_target", "lexical_source", "target_given_source", "lexical_target")


class JumpFeature(LocalFeature):
    """A feature of a lattice edge and the phrase before it, which the `previous_` columns give.

    The search does not call these. It takes their weighted, factored form from `jump_costs`.
    """

    def jump_costs(self, options: Edges, weights: Tensor) -> JumpCosts:
        """Returns the scores that this feature gives to jumps and orientations at these weights."""
        raise NotImplementedError


class Distortion(JumpFeature):
    """Minus the number of source words jumped over."""

    meaning = "jumps in the source"
    outputs = {"distance": 0.3}

    def forward(self, edges: Edges) -> Tensor:
        distance: Tensor = (edges["start"] - edges["previous_end"]).abs()
        return (-distance[:, None]).float()

    def jump_costs(self, options: Edges, weights: Tensor) -> JumpCosts:
        return JumpCosts(-weights[0], torch.zeros_like(options["reordering"]))


class LexicalReordering(JumpFeature):
    """Moses' msd-bidirectional-fe: each of two consecutive phrases scores their orientation.

    The orientation is monotone, swap or discontinuous. If the new phrase gives a swap the score a,
    and the phrase before it gives b, the outputs for a swap are [0, a, 0, 0, b, 0].
    """

    meaning = "how these phrases are usually ordered"
    outputs = {
        f"{side}_{orientation}": 0.3
        for side in ("previous", "next")
        for orientation in ("monotone", "swap", "discontinuous")
    }

    def forward(self, edges: Edges) -> Tensor:
        is_swap = edges["end"] == edges["previous_start"]
        is_monotone = edges["start"] == edges["previous_end"]
        orientation = torch.where(is_swap, SWAP, DISCONTINUOUS)
        orientation = torch.where(is_monotone, MONOTONE, orientation)  # [edge]

        new_phrase_scores = edges["reordering"][:, :ORIENTATIONS]
        previous_phrase_scores = edges["previous_reordering"][:, ORIENTATIONS:]
        scores = torch.cat([new_phrase_scores, previous_phrase_scores], dim=1)  # [edge, output]
        every_output = torch.arange(2 * ORIENTATIONS, device=orientation.device)
        output_to_orientation = every_output % ORIENTATIONS
        return torch.where(output_to_orientation == orientation[:, None], scores, 0.0)

    def jump_costs(self, options: Edges, weights: Tensor) -> JumpCosts:
        return JumpCosts(weights.new_zeros(()), options["reordering"] * weights)


def table_scores(names: Sequence[str]) -> StoredScores:
    """Returns the feature whose outputs, with these names, are the phrase table's scores."""
    meaning = "probability of the rules and their words, both ways"
    return StoredScores("scores", dict.fromkeys(names, 0.2), meaning)


def standard_features(
    score_names: Sequence[str], language_model: LanguageModel
) -> dict[str, Feature]:
    """Returns the features of a default Moses system, by name."""
    return {
        "LexicalReordering0": LexicalReordering(),
        "Distortion0": Distortion(),
        LANGUAGE_MODEL: language_model,
        WORD_PENALTY: WordPenalty(),
        "PhrasePenalty0": RulePenalty(),
        "TranslationModel0": table_scores(score_names),
        UNKNOWN_WORD_PENALTY: UnknownWordPenalty(),
    }

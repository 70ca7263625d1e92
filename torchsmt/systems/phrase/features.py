"""The features of the phrase system, under the names that Moses gives them."""

from collections.abc import Sequence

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


class JumpFeature(LocalFeature):
    """Local to a lattice edge, which knows the phrase before it through the `previous_` columns.

    The search does not call these. It takes their weighted, factored form from `jump_costs`.
    """

    def jump_costs(self, options: Edges, weights: Tensor) -> tuple[Tensor, Tensor]:
        """The score of each word jumped over, and [option, 6] scores laid out like `reordering`."""
        raise NotImplementedError


class Distortion(JumpFeature):
    """Minus the number of source words jumped over."""

    meaning = "jumps in the source"
    outputs = {"distance": 0.3}

    def forward(self, edges: Edges) -> Tensor:
        distance: Tensor = (edges["start"] - edges["previous_end"]).abs()
        return (-distance[:, None]).float()

    def jump_costs(self, options: Edges, weights: Tensor) -> tuple[Tensor, Tensor]:
        return -weights[0], torch.zeros_like(options["reordering"])


class LexicalReordering(JumpFeature):
    """Moses' msd-bidirectional-fe: both phrases at a junction score its orientation."""

    meaning = "how these phrases are usually ordered"
    outputs = {
        f"{side}_{orientation}": 0.3
        for side in ("previous", "next")
        for orientation in ("monotone", "swap", "discontinuous")
    }

    def forward(self, edges: Edges) -> Tensor:
        orientation = torch.where(edges["end"] == edges["previous_start"], SWAP, DISCONTINUOUS)
        orientation = torch.where(edges["start"] == edges["previous_end"], MONOTONE, orientation)
        sides = (
            edges["reordering"][:, :ORIENTATIONS],
            edges["previous_reordering"][:, ORIENTATIONS:],
        )
        columns = torch.arange(2 * ORIENTATIONS, device=orientation.device) % ORIENTATIONS
        return torch.where(columns == orientation[:, None], torch.cat(sides, dim=1), 0.0)

    def jump_costs(self, options: Edges, weights: Tensor) -> tuple[Tensor, Tensor]:
        return weights.new_zeros(()), options["reordering"] * weights


def table_scores(names: Sequence[str]) -> StoredScores:
    meaning = "probability of the rules and their words, both ways"
    return StoredScores("scores", dict.fromkeys(names, 0.2), meaning)


def standard_features(
    score_names: Sequence[str], language_model: LanguageModel
) -> dict[str, Feature]:
    return {
        "LexicalReordering0": LexicalReordering(),
        "Distortion0": Distortion(),
        LANGUAGE_MODEL: language_model,
        WORD_PENALTY: WordPenalty(),
        "PhrasePenalty0": RulePenalty(),
        "TranslationModel0": table_scores(score_names),
        UNKNOWN_WORD_PENALTY: UnknownWordPenalty(),
    }

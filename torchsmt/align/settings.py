"""The settings of word alignment."""

from dataclasses import dataclass
from typing import Literal

from torchsmt.settings import bounded

Symmetrization = Literal["intersection", "grow-diag-final", "grow-diag-final-and"]


@dataclass(frozen=True)
class AlignSettings:
    symmetrization: Symmetrization = "grow-diag-final-and"
    model1_iterations: int = bounded(4, 1)
    hmm_iterations: int = bounded(4, 0)
    null_probability: float = bounded(0.2, 0.001, 0.9)
    threshold: float = bounded(0.5, 0, 1)  # the posterior that a link needs
    stem_letters: int = bounded(4, 1)
    stem_weight: float = bounded(10.0, 0.001)  # how many observations a word's stem is worth
    cognate_weight: float = bounded(1.0, 0)
    jump_weight: float = bounded(50.0, 0.001)  # the same, for the jumps that all words share

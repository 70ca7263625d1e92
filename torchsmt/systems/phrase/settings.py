"""The settings of the phrase system."""

from dataclasses import dataclass
from typing import Literal

from torchsmt.settings import bounded

MAX_DISTORTION = 62  # the coverage window is one 64-bit word


@dataclass(frozen=True)
class TableSettings:
    max_length: int = bounded(7, 1, 30)
    smoothing: Literal["none", "kneser-ney"] = "kneser-ney"
    max_options: int = bounded(100, 0)  # translations stored for a source phrase; 0 keeps all
    max_singleton_length: int = bounded(30, 1)  # longer source phrases must be seen twice


@dataclass(frozen=True)
class SearchSettings:
    distortion_limit: int = bounded(6, -1, MAX_DISTORTION)  # -1 is the largest
    table_limit: int = bounded(20, 0)  # translations tried for a source phrase; 0 tries all
    stack_size: int = bounded(60, 1)  # hypotheses kept for each number of words covered
    candidates: int = bounded(400, 1)  # extensions that stateful features score for each stack
    margin: float = bounded(1.2, 0)  # below a stack's best, for tunable weights of L1 norm one
    detour: float = 0.0
    hope: float = 1.0

    @property
    def jump_limit(self) -> int:
        return MAX_DISTORTION if self.distortion_limit < 0 else self.distortion_limit


@dataclass(frozen=True)
class PhraseSettings:
    table: TableSettings = TableSettings()
    search: SearchSettings = SearchSettings()

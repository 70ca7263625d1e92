"""The settings of the phrase system."""

from dataclasses import dataclass, replace
from typing import Literal

from torchsmt.rules.settings import Smoothing
from torchsmt.settings import bounded
from torchsmt.systems.contract import SystemSettings

MAX_DISTORTION = 62  # the coverage window is one 64-bit word


@dataclass(frozen=True)
class TableSettings:
    max_length: int = bounded(7, 1, 30)
    smoothing: Smoothing = "kneser-ney"
    max_options: int = bounded(100, 0)  # translations stored for a source phrase; 0 keeps all
    max_singleton_length: int = bounded(30, 1)  # longer source phrases must be seen twice
    edge_words: float = bounded(4.0, 0)  # occurrences for which they count in a pair's orientation
    # Whether a common word that often has no link may translate as nothing. With "auto" it may not,
    # unless `small_features` are added and the target is the shorter side.
    deletions: Literal["auto", "yes", "no"] = "auto"


@dataclass(frozen=True)
class SearchSettings:
    distortion_limit: int = bounded(6, -1, MAX_DISTORTION)  # -1 is the largest
    table_limit: int = bounded(20, 0)  # translations tried for a source phrase; 0 tries all
    stack_size: int = bounded(150, 1)  # hypotheses kept for each number of words covered
    candidates: int = bounded(1200, 1)  # extensions that stateful features score for each stack
    # How far below the best of a stack either may be, in the unit of `margin_of`.
    stack_margin: float = bounded(3.75, 0)
    candidate_margin: float = bounded(5.0, 0)

    @property
    def jump_limit(self) -> int:
        return MAX_DISTORTION if self.distortion_limit < 0 else self.distortion_limit

    def widened(self) -> "SearchSettings":
        """The beam is sized for a distortion limit of 6, and grows with the limit up to 12."""
        factor = min(max(self.jump_limit / 6, 1), 2)
        return replace(
            self,
            stack_size=round(self.stack_size * factor**2),
            candidates=round(self.candidates * factor**2),
            stack_margin=self.stack_margin * factor,
            candidate_margin=self.candidate_margin * factor,
        )


@dataclass(frozen=True)
class PhraseSettings(SystemSettings):
    # Whether the feature Deletion prices unlinked words. `small_features` bring SparseLexical,
    # which learns such a price for each common word, and turn this off.
    deletion_cost: bool = True
    table: TableSettings = TableSettings()
    search: SearchSettings = SearchSettings()
    features: str = ""  # besides those that every system is given

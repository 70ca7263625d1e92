"""The settings that all rule tables share."""

from dataclasses import dataclass
from typing import Literal

from torchsmt.settings import bounded

Smoothing = Literal["none", "kneser-ney"]


@dataclass(frozen=True)
class PruneSettings:
    min_count: int = bounded(1, 1)  # rarer rules are dropped, unless their source is one word
    significance: bool = False  # likewise those that fail Fisher's exact test

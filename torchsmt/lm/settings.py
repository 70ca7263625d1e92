"""The settings of n-gram models."""

from dataclasses import dataclass

from torchsmt.settings import bounded


@dataclass(frozen=True)
class LanguageModelSettings:
    order: int = bounded(5, 1, 32)
    min_count: int = bounded(1, 1)  # n-grams of three or more words that are rarer are dropped

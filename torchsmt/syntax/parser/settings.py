"""The settings of a parser in training."""

from dataclasses import dataclass

from torchsmt.settings import bounded


@dataclass(frozen=True)
class ParserSettings:
    epochs: int = bounded(20, 1)
    max_words: int = bounded(600_000, 1)  # read in all epochs together, which bounds the time
    projected_share: float = bounded(0.4, 0, 0.95)  # of the sentences read, if there are both kinds
    pieces: int = bounded(14_000, 10)
    hidden: int = bounded(160, 4)
    layers: int = bounded(2, 1)
    dropout: float = bounded(0.2, 0, 0.9)
    learning_rate: float = bounded(0.004, 0)
    seed: int = bounded(1, 0)

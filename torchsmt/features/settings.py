"""The settings of the built-in features that a system can be given."""

from dataclasses import dataclass

from torchsmt.settings import bounded


@dataclass(frozen=True)
class SparseSettings:
    size: int = bounded(5000, 1)  # the most frequent events of the corpus get a weight


@dataclass(frozen=True)
class ClassSettings:
    classes: int = bounded(100, 1, 1000)
    order: int = bounded(7, 1, 32)


@dataclass(frozen=True)
class SimilarSettings:
    neighbours: int = bounded(20, 1, 1000)  # training pairs that are looked up for a sentence


@dataclass(frozen=True)
class NetworkSettings:
    epochs: int = bounded(10, 1)
    max_words: int = bounded(4_000_000, 1)  # of the target, read in all epochs together
    minutes: float = bounded(30.0, 0.001)  # on a slow machine, the schedule is cut to end by then
    vocabulary: int = bounded(10_000, 1, 1_000_000)  # target words; the source has twice the pieces
    hidden: int = bounded(256, 2)
    dropout: float = bounded(0.2, 0, 0.9)
    learning_rate: float = bounded(0.003, 0)
    seed: int = bounded(1, 0)


@dataclass(frozen=True)
class FeatureSettings:
    sparse: SparseSettings = SparseSettings()
    class_lm: ClassSettings = ClassSettings()
    similar: SimilarSettings = SimilarSettings()
    joint: NetworkSettings = NetworkSettings(epochs=12)
    encoder_decoder: NetworkSettings = NetworkSettings(epochs=25, hidden=192, learning_rate=0.004)

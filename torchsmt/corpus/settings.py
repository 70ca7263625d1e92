"""The settings that say which pairs are read, and in what portions."""

from dataclasses import dataclass

from torchsmt.jobs.memory import SHARD_WORDS
from torchsmt.settings import bounded
from torchsmt.text.reading import MAX_TOKENS

SIDES = "source", "target"


@dataclass(frozen=True)
class CorpusSettings:
    max_length: int = bounded(100, 1, MAX_TOKENS)  # tokens on either side of a training pair
    max_ratio: float = bounded(9.0, 1)  # of the longer side's length to the shorter's
    clean: bool = True  # whether copies, and pairs with only signs on one side, are left out
    held_out: int = bounded(1000, 1)  # pairs taken as the dev set if there is none; a tenth at most
    max_pairs: int = bounded(0, 0)  # only so many of the first pairs are read; 0 reads all
    shard_words: int = bounded(SHARD_WORDS, 1)  # in a task, at most
    sample_words: int = bounded(600_000, 1)  # that the classifiers and small tables learn from

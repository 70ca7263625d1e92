"""What a system may ask training to prepare, besides the corpus, its links and a language model."""

from enum import Flag, auto


class Need(Flag):
    NOTHING = 0
    MODEL1 = auto()  # word translation probabilities in both directions
    SOURCE_PARSER = auto()  # the sentences that it translates then have a `tree`
    SOURCE_TREES = auto()  # of the corpus
    TARGET_TREES = auto()
    NETWORK = auto()  # the neural translator
    TREES = SOURCE_PARSER | SOURCE_TREES | TARGET_TREES

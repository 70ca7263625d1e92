"""The settings of the network. Where the default is 0 or -1, the value follows the corpus."""

from dataclasses import dataclass
from typing import Literal

from torchsmt.settings import bounded


@dataclass(frozen=True)
class NeuralSettings:
    words: int = bounded(6_000_000, 1)  # of the longer side, read in all epochs together
    epochs: int = bounded(25, 1)  # at most
    pieces: int = bounded(0, 0, 100_000)  # subwords, which both languages share
    width: int = bounded(0, 0, 4096)  # rounded up to a multiple of 8
    encoder: str = "lstm,attention,feed,attention,feed"
    decoder: str = "lstm,source,feed,lstm,source"
    dropout: float = bounded(-1.0, -1, 0.9)
    word_dropout: float = bounded(0.1, 0, 0.9)
    recut: float = bounded(0.05, 0, 1)  # the share of words that an epoch cuts into smaller pieces
    smoothing: float = bounded(0.1, 0, 0.9)
    guidance: float = bounded(0.3, 0)  # the weight of the word links in the loss
    lexicon: int = bounded(8, 0, 100)  # translations of a piece in the lexical prior
    reverse: float = bounded(0.3, 0, 1)  # the share of pairs that an epoch also reads backwards
    right_to_left: float = bounded(0.15, 0, 1)  # and that it also writes from their ends
    batch_pieces: int = bounded(0, 0)
    learning_rate: float = bounded(0.004, 0)
    weight_decay: float = bounded(0.1, 0)
    optimizer: Literal["muon", "adam"] = "muon"
    precision: Literal["auto", "float32", "bfloat16"] = "auto"  # of training
    seed: int = bounded(1, 0, 2**32)

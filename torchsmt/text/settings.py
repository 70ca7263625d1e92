"""The settings of raw text."""

from dataclasses import dataclass
from typing import Literal

from torchsmt.settings import bounded

AUTOMATIC = -1  # as a number of pieces: let a trial on dev decide


@dataclass(frozen=True)
class TextSettings:
    sentences: bool = True  # whether a line is split into sentences
    protect: bool = True  # placeholders, tags, code, addresses and numbers
    patterns: str = ""  # a regular expression for more spans to protect
    guess: bool = True  # whether unknown words get candidates besides their copy
    unknown: Literal["copy", "mark", "drop"] = "copy"  # what becomes of those that stay unknown
    source_pieces: int = bounded(AUTOMATIC, AUTOMATIC, 10**6)  # how many subwords; 0 keeps words
    target_pieces: int = bounded(AUTOMATIC, AUTOMATIC, 10**6)
    source_letters: str = ""  # signs that are letters, besides those that the corpus shows
    target_letters: str = ""
    source_steps: str = ""  # text steps, with commas between
    target_steps: str = ""


CHANGEABLE = (
    "text.sentences",
    "text.protect",
    "text.patterns",
    "text.guess",
    "text.unknown",
)  # once a model is trained

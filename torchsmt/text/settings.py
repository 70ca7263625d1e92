"""The settings of raw text."""

from dataclasses import dataclass


@dataclass(frozen=True)
class TextSettings:
    sentences: bool = True  # whether a line is split into sentences
    protect: bool = True  # placeholders, tags, code, addresses and numbers
    patterns: str = ""  # a regular expression for more spans to protect
    source_letters: str = ""  # signs that are letters, besides those that the corpus shows
    target_letters: str = ""
    source_steps: str = ""  # text steps, with commas between
    target_steps: str = ""


CHANGEABLE = "text.sentences", "text.protect", "text.patterns"  # once a model is trained

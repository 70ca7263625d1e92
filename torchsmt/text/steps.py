"""The TextStep contract: a reversible rewriting of words, between the tokeniser and the systems."""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from typing import Any, ClassVar

from torchsmt.errors import InputError
from torchsmt.imports import Registry


class TextStep(ABC):
    """Systems learn from the pieces that `split` makes, and write pieces. Users see only words."""

    name: ClassVar[str]

    def __init__(self, learned: Any) -> None:
        self.learned = learned

    @classmethod
    def learn(cls, counts: Mapping[str, int]) -> Any:
        """From how often each word of one side occurs: JSON values, which become `learned`."""
        return None

    @abstractmethod
    def split(self, word: str) -> Sequence[str]:
        """One or more pieces."""

    @abstractmethod
    def join(self, pieces: Sequence[str]) -> Sequence[tuple[str, int]]:
        """The words of any sequence of pieces, each with the number of pieces that it took."""


STEPS = Registry[TextStep](
    "text step", "torchsmt.text.steps:TextStep", {"subwords": "torchsmt.text.subwords:Subwords"}
)


def split_word(steps: Sequence[TextStep], word: str) -> list[str]:
    """The word's pieces after all steps."""
    pieces = [word]
    for step in steps:
        pieces = [part for piece in pieces for part in _checked_split(step, piece)]
    return pieces


def join_pieces(steps: Sequence[TextStep], pieces: Sequence[str]) -> list[tuple[str, int]]:
    """The reverse of `split_word`, for many words: each with its number of `pieces`."""
    words = [(piece, 1) for piece in pieces]
    for step in reversed(steps):
        joined = step.join([word for word, _ in words])
        pairs = (entry for entry in joined if not isinstance(entry, str) and len(entry) == 2)
        counts = [count for word, count in pairs if word and count > 0]
        if len(counts) != len(joined) or sum(counts) != len(words):
            wanted = "(word, number of pieces) pairs that use each piece once"
            raise InputError(f"The join method of {step.name} must return {wanted}.")
        sizes = iter([size for _, size in words])
        words = [(word, sum(next(sizes) for _ in range(count))) for word, count in joined]
    return words


def _checked_split(step: TextStep, word: str) -> Sequence[str]:
    pieces = step.split(word)
    if isinstance(pieces, str) or not pieces or not all(p and "\n" not in p for p in pieces):
        wanted = "a list of one or more pieces, none empty"
        raise InputError(f"The split method of {step.name} must return {wanted}, as for '{word}'.")
    return pieces

"""Words as integers."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged

UNKNOWN = 0
BOS = 1
EOS = 2
RESERVED = ("<unk>", "<s>", "</s>")


class Vocabulary:
    """Ids 0 to 2 are reserved and no spelling maps to them, so "<s>" in a text is just a word."""

    def __init__(self, words: Iterable[str] = ()) -> None:
        self.words = [*RESERVED, *dict.fromkeys(words)]
        self._ids = {word: i for i, word in enumerate(self.words) if i >= len(RESERVED)}

    @staticmethod
    def of(*texts: Iterable[Sequence[str]]) -> "Vocabulary":
        return Vocabulary(word for text in texts for sentence in text for word in sentence)

    def __len__(self) -> int:
        return len(self.words)

    def __iter__(self) -> Iterator[str]:
        """The words, without the reserved ids."""
        return iter(self._ids)

    def __contains__(self, word: str) -> bool:
        return word in self._ids

    def __getitem__(self, word: str) -> int:
        return self._ids.get(word, UNKNOWN)

    def look_up(self, words: Iterable[str]) -> list[int]:
        return list(map(self._ids.get, words, repeat(UNKNOWN)))

    def add(self, word: str) -> int:
        if word not in self._ids:
            self._ids[word] = len(self.words)
            self.words.append(word)
        return self._ids[word]

    def extend(self, other: "Vocabulary") -> Tensor:
        """Add the words of another vocabulary. Returns our id for each of its ids."""
        return torch.from_numpy(np.array([UNKNOWN, BOS, EOS, *map(self.add, other)]))

    def encode(
        self, sentences: Iterable[Sequence[str]], device: torch.device | str = "cpu"
    ) -> Ragged:
        find = self._ids.get
        rows = ([find(word, UNKNOWN) for word in sentence] for sentence in sentences)
        return Ragged.from_lists(rows, device)

    def decode(self, text: Ragged) -> list[list[str]]:
        return [[self.words[i] for i in row] for row in text.tolist()]

    def ids_in(self, other: "Vocabulary") -> Tensor:
        """For each of our ids, the id of the same word in `other`."""
        ids = [UNKNOWN, BOS, EOS, *(other[word] for word in self)]
        return torch.from_numpy(np.array(ids))

    def to_tensor(self) -> Tensor:
        text = "".join(f"{word}\n" for word in self)
        return torch.from_numpy(np.frombuffer(text.encode(), np.uint8).copy())

    @staticmethod
    def from_tensor(data: Tensor) -> "Vocabulary":
        return Vocabulary(data.cpu().numpy().tobytes().decode().split("\n")[:-1])


class OpenVocabulary:
    """A vocabulary plus the new words of one batch, such as unknown words that are copied."""

    def __init__(self, base: Vocabulary) -> None:
        self.base = base
        self._added = Vocabulary()
        self._shift = len(base) - len(RESERVED)

    def add(self, word: str) -> int:
        return self.base[word] or self._added.add(word) + self._shift

    def add_all(self, words: Sequence[str]) -> list[int]:
        """Like `add`, with no Python call for a known word."""
        known = self.base.look_up(words)
        return [number or self.add(word) for number, word in zip(known, words, strict=True)]

    def spell_all(self, words: Iterable[int]) -> list[str]:
        known = self.base.words
        added = self._added.words
        size = len(known)
        return [known[word] if word < size else added[word - self._shift] for word in words]

    def ids_in(self, other: Vocabulary) -> Tensor:
        return torch.cat([self.base.ids_in(other), self._added.ids_in(other)[len(RESERVED) :]])

    def spell(self, word: int) -> str:
        if word < len(self.base):
            return self.base.words[word]
        return self._added.words[word - self._shift]


def with_sentence_ends(text: Ragged, start: bool = True) -> Ragged:
    """Each row with the end symbol after it and, if asked, the start symbol before it."""
    rows = text.value_to_row
    lengths = text.lengths + 1 + start
    framed = Ragged.from_lengths(
        rows.new_full((len(rows) + len(text) * (1 + start),), EOS), lengths
    )
    framed.values[framed.offsets[rows] + text.value_to_column + start] = text.values.long()
    if start:
        framed.values[framed.offsets[:-1]] = BOS
    return framed

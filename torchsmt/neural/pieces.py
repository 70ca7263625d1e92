"""The network's subwords, which both languages share. "Hunden" may become "▁Hund" and "en".

They lie below the systems' tokens, so the network can score the hypotheses of any system.
"""

import io
from collections.abc import Iterable, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged
from torchsmt.text.vocabulary import BOS, EOS, UNKNOWN

TERM = 3  # stands on both sides for words whose translation is dictated
MASKED = 4  # stands for a piece that word dropout has taken
FIRST_ORDINARY = 5

_WORD_START = "▁"
_INSIDE_WORDS = str.maketrans({_WORD_START: "_", " ": "\u00a0", "\t": "\u00a0"})
_MOST_WORDS = 400_000  # that the pieces are learned from, commonest first
_MOST_LETTERS = 200  # of a token; a longer one is unknown


class Pieces:
    """Sentencepiece's byte-pair encoding. `model` is its file, as bytes."""

    def __init__(self, model: Tensor) -> None:
        self.model = model

    def __reduce__(self) -> tuple[type, tuple[Tensor]]:
        return Pieces, (self.model,)

    @staticmethod
    def learn(counts: Mapping[str, int], size: int) -> "Pieces":
        """Return about `size` pieces, and at least one for every letter."""
        import sentencepiece

        words = sorted(counts, key=lambda word: (-counts[word], word))[:_MOST_WORDS]
        spelled = zip(words, _spellings(words), strict=True)
        letters = set("".join(words))
        model = io.BytesIO()
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=(
                f"{spelling}\t{counts[word]}" for word, spelling in spelled if spelling
            ),
            input_format="tsv",
            model_writer=model,
            model_type="bpe",
            vocab_size=max(size, len(letters) + 2 * FIRST_ORDINARY),
            hard_vocab_limit=False,
            character_coverage=1.0,
            normalization_rule_name="identity",
            split_by_unicode_script=False,
            split_digits=True,
            unk_id=UNKNOWN,
            bos_id=BOS,
            eos_id=EOS,
            # No token has a space, so none can be taken for one of these.
            unk_piece="< unknown >",
            bos_piece="< start >",
            eos_piece="< end >",
            control_symbols=["< term >", "< masked >"],
            num_threads=1,
            minloglevel=2,
        )
        return Pieces(torch.from_numpy(np.frombuffer(model.getvalue(), np.uint8).copy()))

    def __len__(self) -> int:
        return len(self.spellings)

    @cached_property
    def spellings(self) -> list[str]:
        return [self._processor.id_to_piece(piece) for piece in range(len(self._processor))]

    def starts_word(self) -> list[bool]:
        """Return for each piece whether it may follow a finished word."""
        return [
            spelling.startswith(_WORD_START) or piece in (EOS, TERM)
            for piece, spelling in enumerate(self.spellings)
        ]

    @cached_property
    def letters(self) -> list[str]:
        """Return what each piece adds to its word."""
        plain = (spelling.removeprefix(_WORD_START) for spelling in self.spellings)
        return [letters.replace("\u00a0", " ") for letters in plain]

    def cut_all(self, words: Iterable[str]) -> list[list[int]]:
        """Return the pieces of each token. A letter that training never saw is `UNKNOWN`."""
        cuts = self._processor.encode(_spellings(words), num_threads=1)
        return [pieces or [UNKNOWN] for pieces in cuts]

    def table(self, words: Iterable[str], device: torch.device | str = "cpu") -> Ragged:
        """Return a row of pieces for each word."""
        return Ragged.from_lists(self.cut_all(words), device)

    def finer(self, pieces: Sequence[int]) -> list[int]:
        """Return the same word with each piece cut in two, where both halves are pieces."""
        return [half for piece in pieces for half in self._halves[piece]]

    @cached_property
    def _halves(self) -> list[list[int]]:
        """Of several ways to cut a piece, this takes the one whose rarer half is commonest."""
        ids = {spelling: piece for piece, spelling in enumerate(self.spellings)}
        halves = []
        for piece, spelling in enumerate(self.spellings):
            first_cut = 2 if spelling.startswith(_WORD_START) else 1
            cuts = ((spelling[:at], spelling[at:]) for at in range(first_cut, len(spelling)))
            ways = [[ids[left], ids[right]] for left, right in cuts if left in ids and right in ids]
            halves.append(min(ways, key=max) if ways and piece >= FIRST_ORDINARY else [piece])
        return halves

    @cached_property
    def _processor(self) -> Any:
        import sentencepiece

        return sentencepiece.SentencePieceProcessor(model_proto=self.model.numpy().tobytes())


def _spellings(words: Iterable[str]) -> list[str]:
    """Return the tokens without the signs at which sentencepiece would start another word."""
    return [word.translate(_INSIDE_WORDS) if len(word) <= _MOST_LETTERS else "" for word in words]

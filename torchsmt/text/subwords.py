"""Words in pieces, by sentencepiece. "Hunden" may become "Hund" and "‿en"."""

import base64
import io
from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

from torchsmt.text.scripts import is_word
from torchsmt.text.steps import TextStep

CONTINUES = "‿"  # opens each piece but a word's first
DEFAULT_SIZE = 4000

_WORD_START = "▁"  # sentencepiece's own mark
_MOST_WORDS = 200_000  # that the pieces are learned from, commonest first


class Subwords(TextStep):
    name = "subwords"

    def __reduce__(self) -> tuple[type, tuple[str]]:
        return Subwords, (self.learned,)

    @classmethod
    def learn(cls, counts: Mapping[str, int], size: int = DEFAULT_SIZE) -> str:
        """A model of about `size` pieces, in base 64. It is empty if there is no word to cut."""
        import sentencepiece

        words = sorted(filter(_may_be_cut, counts), key=lambda word: (-counts[word], word))
        words = words[:_MOST_WORDS]
        if not words:
            return ""
        model = io.BytesIO()
        sentencepiece.SentencePieceTrainer.train(
            sentence_iterator=(f"{word}\t{counts[word]}" for word in words),
            input_format="tsv",
            model_writer=model,
            model_type="bpe",
            vocab_size=max(size, len(set("".join(words))) + 10),
            hard_vocab_limit=False,
            character_coverage=1.0,
            normalization_rule_name="identity",
            split_by_unicode_script=False,
            num_threads=1,
            minloglevel=2,
        )
        return base64.b64encode(model.getvalue()).decode()

    def split(self, word: str) -> Sequence[str]:
        if not (self.learned and _may_be_cut(word)):
            return [word]
        pieces = (piece.lstrip(_WORD_START) for piece in self._model.encode(word, out_type=str))
        first, *rest = filter(None, pieces)
        while not is_word(first):  # "+" or "'" alone would be a sign, to which nothing is joined
            first += rest.pop(0)
        return [first, *(CONTINUES + piece for piece in rest)]

    def join(self, pieces: Sequence[str]) -> Sequence[tuple[str, int]]:
        words: list[tuple[str, int]] = []
        for piece in pieces:
            if piece[0] != CONTINUES or len(piece) == 1:
                words.append((piece, 1))
            elif words and _may_be_cut(words[-1][0]):
                words[-1] = words[-1][0] + piece[1:], words[-1][1] + 1
            else:  # a system has written it where no word has begun
                words.append((piece[1:], 1))
        return words

    @cached_property
    def _model(self) -> Any:
        import sentencepiece

        return sentencepiece.SentencePieceProcessor(model_proto=base64.b64decode(self.learned))


def _may_be_cut(word: str) -> bool:
    """Numbers, signs and addresses stay whole."""
    if word.isalpha():
        return True
    return is_word(word) and not any(c.isdigit() or c.isspace() or c in "/@.‿▁" for c in word)

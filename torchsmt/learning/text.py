"""The training text as word ids, and the stages that make it from the user's files."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from torchsmt.align.links import Linked
from torchsmt.corpus.encoded import Corpus, encode_text, sample_of
from torchsmt.corpus.segments import Text
from torchsmt.corpus.settings import SIDES
from torchsmt.jobs.scratch import Scratch
from torchsmt.jobs.stages import Artifact, Stages
from torchsmt.ops.ragged import Ragged, offsets_of, where
from torchsmt.storage.files import Bundle
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.vocabulary import Vocabulary

SOURCE, TARGET = 0, 1


@dataclass
class TrainingText:
    stages: Stages
    text: Artifact  # a `Corpus`
    monolingual: Artifact | None  # `text`, and a `vocabulary` that extends the target's
    sample_words: int
    uncut: Artifact | None  # the `Corpus` of whole words, if `text` is in pieces

    @cached_property
    def corpus(self) -> Corpus:
        return Corpus.from_bundle(self.text.bundle)

    @cached_property
    def target_vocabulary(self) -> Vocabulary:
        """The corpus's target words, and after them those of the monolingual text."""
        if self.monolingual is None:
            return self.corpus.target_vocabulary
        return Vocabulary.from_tensor(self.monolingual.bundle["vocabulary"])

    @property
    def target_texts(self) -> list[Ragged]:
        monolingual = [self.monolingual.bundle.ragged("text")] if self.monolingual else []
        return [self.corpus.target, *monolingual]

    def sample(self, words: int | None = None) -> Tensor:
        """The rows that a model learns from if it has to hold its examples."""
        lengths = self.corpus.source.lengths.maximum(self.corpus.target.lengths)
        return sample_of(lengths, words or self.sample_words)

    @cached_property
    def whole_words(self) -> Corpus:
        return Corpus.from_bundle(self.uncut.bundle) if self.uncut else self.corpus

    def word_links(self, links: Artifact, rows: Tensor) -> Linked:
        """Some pairs in whole words, with the links of their pieces."""
        pairs = links.bundle.ragged("links").select(rows)
        sides = self.whole_words.source.select(rows), self.whole_words.target.select(rows)
        if self.uncut is None:
            return Linked(*sides, pairs)
        ends = []
        for side, words, piece in zip(SIDES, sides, pairs.values.unbind(1), strict=True):
            sizes = self.text.bundle[f"{side}_word_sizes"][words.values]
            piece_to_word = words.value_to_column.repeat_interleave(sizes)
            first_piece = offsets_of(sizes)[words.offsets]  # [pair]
            ends.append(piece_to_word[first_piece[pairs.value_to_row] + piece])
        links_of_words = torch.stack([pairs.value_to_row, *ends], dim=1).unique(dim=0)
        return Linked(
            *sides, Ragged.from_rows(links_of_words[:, 1:], links_of_words[:, 0], len(rows))
        )

    def tokens(self, side: int, rows: Tensor) -> list[list[str]]:
        if side == SOURCE:
            return self.corpus.source_vocabulary.decode(self.corpus.source.select(rows))
        return self.corpus.target_vocabulary.decode(self.corpus.target.select(rows))


def encode_monolingual(
    stages: Stages, text: Artifact, monolingual: Sequence[Text], pipeline: TextPipeline
) -> Artifact:
    """More target text, in a vocabulary that extends that of the corpus `text`."""

    def compute(scratch: Scratch) -> Bundle:
        vocabulary = Vocabulary.from_tensor(text.bundle["target_vocabulary"])
        encoded = [encode_text(scratch, file, pipeline, vocabulary).words for file in monolingual]
        shards = (words.select(rows) for words in encoded for rows in scratch.shards(words.lengths))
        filled = (shard.select(where(shard.lengths > 0)) for shard in shards)
        return Bundle.of(text=scratch.join_texts(filled), vocabulary=vocabulary.to_tensor())

    inputs = [text, *(file.checksum() for file in monolingual)]
    return stages.sharded("monolingual", inputs, compute)

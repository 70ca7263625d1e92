"""The training text as word ids, and the stages that make it from the user's files."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from torch import Tensor

from torchsmt.corpus.encoded import Corpus, encode_text, sample_of
from torchsmt.corpus.segments import Text
from torchsmt.jobs.scratch import Scratch
from torchsmt.jobs.stages import Artifact, Stages
from torchsmt.ops.ragged import Ragged, where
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

"""What systems learn from. Each resource is a stage, made once and shared by all that ask."""

from dataclasses import dataclass
from functools import cached_property

from torchsmt.align.aligner import AlignSettings, align
from torchsmt.lm.kneser_ney import LanguageModelSettings, estimate
from torchsmt.ops.ragged import Ragged
from torchsmt.storage.files import Bundle
from torchsmt.storage.stages import Artifact, Stages
from torchsmt.systems.corpus import Corpus
from torchsmt.text.vocabulary import Vocabulary


@dataclass
class Resources:
    stages: Stages
    text: Artifact  # a `Corpus`
    align_settings: AlignSettings
    lm_settings: LanguageModelSettings
    given_links: Artifact | None = None
    monolingual: Artifact | None = None  # `text`, and a `vocabulary` that extends the target's

    @cached_property
    def corpus(self) -> Corpus:
        return Corpus.from_bundle(self.text.bundle)

    @cached_property
    def target_vocabulary(self) -> Vocabulary:
        """The corpus's target words, and after them those of the monolingual text."""
        if self.monolingual is None:
            return self.corpus.target_vocabulary
        return Vocabulary.from_tensor(self.monolingual.bundle["vocabulary"])

    @cached_property
    def links(self) -> Artifact:
        """`links`, a `Ragged` of (source, target) positions."""

        def compute() -> Bundle:
            corpus = self.corpus
            vocabularies = corpus.source_vocabulary, corpus.target_vocabulary
            return Bundle.of(
                links=align(corpus.source, corpus.target, *vocabularies, self.align_settings)
            )

        return self.given_links or self.stages.run(
            "align", [self.text, self.align_settings], compute
        )

    @cached_property
    def language_model(self) -> Artifact:
        """An `NGramModel` over `target_vocabulary`."""

        def compute() -> Bundle:
            texts = [self.corpus.target]
            if self.monolingual:
                texts.append(self.monolingual.bundle.ragged("text"))
            size = len(self.target_vocabulary)
            return estimate(Ragged.cat(texts), size, self.lm_settings).to_bundle()

        return self.stages.run("lm", [self.text, self.monolingual, self.lm_settings], compute)

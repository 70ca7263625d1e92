"""The stages that find out which words translate which."""

from torchsmt.align.aligner import align
from torchsmt.align.model1 import train_model1
from torchsmt.align.new_pairs import learn_link_model
from torchsmt.align.settings import AlignSettings
from torchsmt.jobs.scratch import Scratch
from torchsmt.jobs.stages import Artifact
from torchsmt.learning.text import TrainingText
from torchsmt.storage.files import Bundle

_ALIGNER_WORDS = 3_000_000
_PAIRS_AT_ONCE = 20_000


def learn_links(data: TrainingText, settings: AlignSettings) -> Artifact:
    """`links`, a `Ragged` of (source, target) positions."""

    def compute(scratch: Scratch) -> Bundle:
        corpus = data.corpus
        vocabularies = corpus.source_vocabulary, corpus.target_vocabulary
        return Bundle.of(
            links=align(corpus.source, corpus.target, *vocabularies, settings, scratch)
        )

    return data.stages.sharded("align", [data.text, settings], compute)


def learn_model1(data: TrainingText) -> Artifact:
    """`TranslationTable`s: `forward` gives target words, and `backward` source words."""

    def compute(scratch: Scratch) -> Bundle:
        corpus = data.corpus
        return Bundle.of(
            forward=train_model1(corpus.source, corpus.target, scratch=scratch).to_bundle(),
            backward=train_model1(corpus.target, corpus.source, scratch=scratch).to_bundle(),
        )

    return data.stages.sharded("model1", [data.text], compute)


def learn_aligner(data: TrainingText, links: Artifact, settings: AlignSettings) -> Bundle:
    """The `LinkModel` of whole words, by which the model learns from corrections."""
    words = data.whole_words
    vocabularies = words.source_vocabulary, words.target_vocabulary
    shards = data.sample(_ALIGNER_WORDS).split(_PAIRS_AT_ONCE)
    pairs = (data.word_links(links, rows) for rows in shards)
    return learn_link_model(pairs, vocabularies, settings)

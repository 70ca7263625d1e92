"""The stages that learn from target text alone."""

from torchsmt.corpus.encoded import sample_of
from torchsmt.jobs.scratch import Scratch
from torchsmt.jobs.stages import Artifact
from torchsmt.learning.text import TrainingText
from torchsmt.lm.kneser_ney import estimate
from torchsmt.lm.settings import LanguageModelSettings
from torchsmt.ops.ragged import Ragged
from torchsmt.storage.files import Bundle
from torchsmt.syntax.clusters import brown_classes

_CLASS_SAMPLES = 10  # word classes need so many times the text that classifiers do


def learn_language_model(data: TrainingText, settings: LanguageModelSettings) -> Artifact:
    """An `NGramModel` over `data.target_vocabulary`."""

    def compute(scratch: Scratch) -> Bundle:
        text = scratch.join_texts(data.target_texts)
        return estimate(text, len(data.target_vocabulary), settings, scratch).to_bundle()

    return data.stages.sharded("lm", [data.text, data.monolingual, settings], compute)


def class_sample(data: TrainingText) -> Ragged:
    """The target text that word classes learn from."""
    most = _CLASS_SAMPLES * data.sample_words
    texts = filter(len, data.target_texts)
    return Ragged.cat([text.select(sample_of(text.lengths, most)) for text in texts])


def learn_word_classes(data: TrainingText, count: int) -> Artifact:
    """`classes`, for each word of `data.target_vocabulary`."""

    def compute() -> Bundle:
        words = len(data.target_vocabulary)
        return Bundle.of(classes=brown_classes(class_sample(data), words, count))

    return data.stages.run("classes", [data.text, data.monolingual, count], compute)

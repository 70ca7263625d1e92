"""The stage that learns the phrase table."""

from torchsmt.jobs.scratch import Scratch
from torchsmt.learning.resources import Resources
from torchsmt.storage.files import Bundle
from torchsmt.systems.phrase.deletion import deletable_words
from torchsmt.systems.phrase.scoring import build_table
from torchsmt.systems.phrase.settings import TableSettings


def learn_phrases(resources: Resources, settings: TableSettings) -> Bundle:
    def compute(scratch: Scratch) -> Bundle:
        corpus = resources.linked
        deletable = None
        if settings.deletions == "yes":
            sample = corpus.select(resources.sample(resources.sample_words))
            deletable = deletable_words(sample, resources.corpus.source_vocabulary, language)
        return build_table(corpus, settings, resources.prune, scratch, deletable).to_bundle()

    language = resources.languages[0]
    inputs = resources.text, resources.links, settings, resources.prune, language
    return resources.stages.sharded("phrases", inputs, compute).bundle

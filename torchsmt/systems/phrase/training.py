"""The stage that learns the phrase table."""

from torchsmt.jobs.scratch import Scratch
from torchsmt.learning.resources import Resources
from torchsmt.storage.files import Bundle
from torchsmt.systems.phrase.scoring import build_table
from torchsmt.systems.phrase.settings import TableSettings


def learn_phrases(resources: Resources, settings: TableSettings) -> Bundle:
    def compute(scratch: Scratch) -> Bundle:
        return build_table(resources.linked, settings, resources.prune, scratch).to_bundle()

    inputs = resources.text, resources.links, settings, resources.prune
    return resources.stages.sharded("phrases", inputs, compute).bundle

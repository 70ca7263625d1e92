"""The stage that trains the network."""

from torchsmt.corpus.encoded import sample_of
from torchsmt.features.networks import reproducible
from torchsmt.jobs.stages import Artifact
from torchsmt.learning.resources import Resources
from torchsmt.neural.settings import NeuralSettings
from torchsmt.neural.sizing import resolved
from torchsmt.neural.training import Material, Trainer
from torchsmt.ops.ragged import Ragged
from torchsmt.storage.files import Bundle

_MOST_WORDS = 6_000_000  # of a corpus, or of monolingual text, that are held for training


def learn_network(resources: Resources, settings: NeuralSettings) -> Artifact:
    """A corpus with more words than the network gets to read is sampled."""
    corpus = resources.linked.select(resources.sample(min(settings.words, _MOST_WORDS)))
    settings = resolved(settings, max(len(corpus.source.values), len(corpus.target.values)))
    inputs = [resources.text, resources.links, resources.monolingual, settings]

    def compute() -> Bundle:
        vocabularies = resources.corpus.source_vocabulary, resources.target_vocabulary
        material = Material(
            corpus, vocabularies, _monolingual(resources, int(corpus.lengths.max()))
        )
        checkpoint = resources.stages.checkpoint("network", inputs)
        with reproducible(settings.seed, resources.threads):
            return Trainer(material, settings, resources.device).run(checkpoint).to_bundle()

    return resources.stages.run("network", inputs, compute)


def _monolingual(resources: Resources, longest: int) -> Ragged | None:
    if resources.monolingual is None:
        return None
    text = resources.monolingual.bundle.ragged("text")
    rows = sample_of(text.lengths, _MOST_WORDS)
    text = text.select(rows[text.lengths[rows] <= longest])
    return text.with_values(text.values.long())

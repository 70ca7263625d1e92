"""The built-in features that any system can be given, and the stages that learn them."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from torchsmt.features.class_lm import ClassLM, ClassSettings
from torchsmt.features.contract import Feature
from torchsmt.features.encoder_decoder import EncoderDecoder
from torchsmt.features.joint import JointModel
from torchsmt.features.networks import NetworkSettings
from torchsmt.features.sparse import SparseLexical, SparseSettings
from torchsmt.learning.resources import Resources
from torchsmt.ops.ragged import Ragged
from torchsmt.text.vocabulary import Vocabulary

BUILT_IN: dict[str, type[Feature]] = {
    kind.__name__: kind for kind in (SparseLexical, ClassLM, JointModel, EncoderDecoder)
}


@dataclass(frozen=True)
class FeatureSettings:
    sparse: SparseSettings = SparseSettings()
    class_lm: ClassSettings = ClassSettings()
    joint: NetworkSettings = NetworkSettings(epochs=12)
    encoder_decoder: NetworkSettings = NetworkSettings(epochs=25, hidden=192, learning_rate=0.004)


def learn_feature(name: str, resources: Resources, settings: FeatureSettings) -> Feature:
    """A fresh instance, so that tuning one system leaves the others' as they are."""
    corpus = resources.corpus
    kind = BUILT_IN[name]
    words = corpus.source_vocabulary, corpus.target_vocabulary
    machine = resources.device, resources.threads
    own = settings.joint if kind is JointModel else settings.encoder_decoder
    most = max(own.max_words, resources.sample_words)

    def staged(inputs: list[Any], learn: Callable[[], Feature]) -> Feature:
        stage = resources.stages.run(name, [resources.text, *inputs], lambda: learn().to_bundle())
        return kind.from_bundle(stage.bundle)

    def sample(size: int) -> tuple[tuple[Ragged, Ragged], tuple[Vocabulary, Vocabulary], Ragged]:
        source, target, links = resources.linked.select(resources.sample(size))
        return (source, target), words, links

    if kind is ClassLM:
        classes = resources.word_classes(settings.class_lm.classes)
        text = resources.target_sample, resources.target_vocabulary, classes.bundle["classes"]
        return staged([classes, settings.class_lm], lambda: ClassLM.learn(*text, settings.class_lm))
    if kind is EncoderDecoder:
        return staged([own], lambda: EncoderDecoder.learn(*sample(most)[:2], own, *machine))
    if kind is JointModel:
        return staged(
            [resources.links, own], lambda: JointModel.learn(*sample(most), own, *machine)
        )
    size = resources.sample_words
    sparse = settings.sparse
    return staged([resources.links, sparse], lambda: SparseLexical.learn(*sample(size), sparse))

"""The stages that learn the built-in features."""

from collections.abc import Callable
from typing import Any

from torchsmt.features.characters import CharacterLexicon
from torchsmt.features.class_lm import ClassLM
from torchsmt.features.contract import Feature
from torchsmt.features.encoder_decoder import EncoderDecoder
from torchsmt.features.joint import JointModel
from torchsmt.features.registry import BUILT_IN
from torchsmt.features.settings import (
    FeatureSettings,
)
from torchsmt.features.similar import SimilarSentences
from torchsmt.features.sparse import SparseLexical
from torchsmt.learning.language_models import class_sample, learn_word_classes
from torchsmt.learning.resources import Resources
from torchsmt.ops.ragged import Ragged
from torchsmt.text.vocabulary import Vocabulary


def learn_feature(name: str, resources: Resources, settings: FeatureSettings) -> Feature:
    """A fresh instance, so that tuning one system leaves the others' as they are."""
    feature_class = BUILT_IN.find(name)
    vocabularies = resources.corpus.source_vocabulary, resources.corpus.target_vocabulary
    machine = resources.device, resources.threads

    def staged(inputs: list[Any], learn: Callable[[], Feature]) -> Feature:
        stage = resources.stages.run(name, [resources.text, *inputs], lambda: learn().to_bundle())
        return feature_class.from_bundle(stage.bundle)

    def sample(words: int) -> tuple[tuple[Ragged, Ragged], tuple[Vocabulary, Vocabulary], Ragged]:
        rows = resources.sample(max(words, resources.sample_words))
        source, target, links = resources.linked.select(rows)
        return (source, target), vocabularies, links

    if feature_class is ClassLM:
        classes = learn_word_classes(resources, settings.class_lm.classes)
        text = class_sample(resources), resources.target_vocabulary, classes.bundle["classes"]
        return staged([classes, settings.class_lm], lambda: ClassLM.learn(*text, settings.class_lm))
    if feature_class is EncoderDecoder:
        network = settings.encoder_decoder
        texts, _, _ = sample(network.max_words)
        return staged(
            [network], lambda: EncoderDecoder.learn(texts, vocabularies, network, *machine)
        )
    if feature_class is JointModel:
        joint = settings.joint
        examples = sample(joint.max_words)
        return staged(
            [resources.links, joint], lambda: JointModel.learn(*examples, joint, *machine)
        )
    examples = sample(resources.sample_words)
    if feature_class is SimilarSentences:
        similar = settings.similar
        inputs = [resources.links, similar, resources.sample_words]
        return staged(inputs, lambda: SimilarSentences.learn(*examples, similar))
    if feature_class is CharacterLexicon:
        inputs = [resources.links, resources.sample_words]
        return staged(inputs, lambda: CharacterLexicon.learn(*examples))
    sparse = settings.sparse
    return staged([resources.links, sparse], lambda: SparseLexical.learn(*examples, sparse))

"""The neural system: the network's own beam search, with links, terms and a tuned ranking."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchsmt.features.builtin import LANGUAGE_MODEL, WORD_PENALTY, Stated, WordPenalty
from torchsmt.features.contract import Feature
from torchsmt.features.loglinear import LogLinear, weighted_sum
from torchsmt.learning.needs import Need
from torchsmt.learning.resources import Resources
from torchsmt.neural.beam import beam_search
from torchsmt.neural.network import NETWORK, Network
from torchsmt.search.nbest import NBest, best_distinct
from torchsmt.settings import bounded
from torchsmt.storage.files import Bundle
from torchsmt.storage.parts import Parts
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.contract import System, SystemSettings, Traits, language_model_of
from torchsmt.systems.decoding import rescore
from torchsmt.systems.neural.hypotheses import describe
from torchsmt.systems.neural.source import read_source

_TRANSLATION = "Translation"


@dataclass(frozen=True)
class BeamSettings:
    beam: int = bounded(8, 1)  # hypotheses of a sentence, and so the longest list


@dataclass(frozen=True)
class NeuralSystemSettings(SystemSettings):
    features: str = ""  # besides those that every system is given
    search: BeamSettings = BeamSettings()


class NeuralSystem(System):
    name = "neural"
    defaults = NeuralSystemSettings(anchor=0.3)
    settings: NeuralSystemSettings
    traits = Traits(batch_words=1500, only_ranks=True, bytes_per_word=100_000)

    def __init__(self, parts: Parts, settings: NeuralSystemSettings) -> None:
        super().__init__(parts, settings)
        self.network = parts.shared(NETWORK, Network.from_bundle)
        translation = Stated(1.0)
        translation.meaning = "probability under the neural translator"
        self.scorer = LogLinear(
            {
                _TRANSLATION: translation,
                LANGUAGE_MODEL: language_model_of(self),
                WORD_PENALTY: WordPenalty(),
            }
        )
        self.scorer.set_weights({LANGUAGE_MODEL: 0.02, WORD_PENALTY: -0.6})

    @classmethod
    def needs(cls, settings: NeuralSystemSettings) -> Need:
        return Need.NETWORK

    @classmethod
    def learn(cls, resources: Resources, settings: NeuralSystemSettings) -> dict[str, Bundle]:
        return {NETWORK: resources.prepared[Need.NETWORK].bundle}

    def searches_with(self, name: str, feature: Feature) -> bool:
        return name not in self.scorer.added

    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        scorer = self.scorer
        source = read_source(sentences, self.network.pieces, self.source_vocabulary, self.device)
        found = beam_search(self.network, source.pieces, self.settings.search.beam)
        features = scorer.assemble({_TRANSLATION: found.log_probability[:, None]}, len(found))
        nbest = describe(found, source, self.network, features)
        others = {name: scorer[name] for name in (LANGUAGE_MODEL, WORD_PENALTY)}
        nbest = rescore(self, nbest, sentences, others)

        hypotheses = nbest.hypotheses
        score = weighted_sum(hypotheses.features, scorer.weights)
        best = best_distinct(hypotheses.sentence, hypotheses.words, score, len(sentences), n)
        return nbest.changed(score=score).select(best)

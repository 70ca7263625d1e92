"""The neural system: the network's own beam search, with links, terms and a tuned ranking."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from itertools import compress

from torch import Tensor

from torchsmt.features.builtin import LANGUAGE_MODEL, WORD_PENALTY, Stated, WordPenalty
from torchsmt.features.contract import Feature
from torchsmt.features.loglinear import LogLinear, weighted_sum
from torchsmt.learning.needs import Need
from torchsmt.learning.resources import Resources
from torchsmt.neural.beam import beam_search
from torchsmt.neural.network import NETWORK, Network
from torchsmt.neural.parts import search_in_parts
from torchsmt.neural.pieces import FIRST_ORDINARY, Pieces
from torchsmt.ops.segments import segment_sum
from torchsmt.search.nbest import NBest, best_distinct
from torchsmt.settings import bounded
from torchsmt.storage.files import Bundle
from torchsmt.storage.parts import Parts
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.contract import System, SystemSettings, Traits, language_model_of
from torchsmt.systems.decoding import rescore
from torchsmt.systems.neural.hypotheses import describe
from torchsmt.systems.neural.source import read_source
from torchsmt.text.vocabulary import Vocabulary

_TRANSLATION = "Translation"
_CORPUS = "neural-corpus"  # a part: what the search needs to know of the training text
_USUAL = 0.995  # the share of training sentences whose lengths the network is used to
_STRETCH = 1.2  # of those lengths, which it still manages
_LEAST_LONGEST = 8  # pieces


@dataclass(frozen=True)
class BeamSettings:
    beam: int = bounded(8, 1)  # hypotheses of a sentence, and so the longest list
    shortlist: int = bounded(0, 0)  # pieces besides the source's translations; 0 allows all


@dataclass(frozen=True)
class NeuralSystemSettings(SystemSettings):
    features: str = ""  # besides those that every system is given
    search: BeamSettings = BeamSettings()


class NeuralSystem(System):
    name = "neural"
    defaults = NeuralSystemSettings(anchor=0.3)
    settings: NeuralSystemSettings
    commonest: Tensor  # the reserved pieces, and then the target's by their counts
    traits = Traits(batch_words=1500, only_ranks=True, bytes_per_word=100_000)

    def __init__(self, parts: Parts, settings: NeuralSystemSettings) -> None:
        super().__init__(parts, settings)
        self.network = parts.shared(NETWORK, Network.from_bundle)
        self.register_buffer("commonest", parts[_CORPUS]["commonest"].long(), persistent=False)
        self.longest: int = parts[_CORPUS]["longest"]  # pieces that it translates at once
        is_seen = parts[_CORPUS]["is_seen"].tolist()
        self.seen_words = Vocabulary(compress(self.source_vocabulary.words, is_seen))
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
        network = resources.prepared[Need.NETWORK].bundle
        corpus = resources.corpus
        pieces = Pieces(network["pieces"])
        table = pieces.table(corpus.target_vocabulary.words)
        word_counts = corpus.target.values.bincount(minlength=len(table))
        counts = segment_sum(word_counts[table.value_to_row], table.values, len(pieces))
        counts[:FIRST_ORDINARY] = counts.max() + 1
        commonest = counts.argsort(descending=True, stable=True).int()

        sources = corpus.source.select(resources.sample())
        lengths = pieces.table(corpus.source_vocabulary.words).join(sources).lengths.float()
        longest = max(int(_STRETCH * lengths.quantile(_USUAL)), _LEAST_LONGEST)
        # The vocabulary also has the words of pairs that were left out or held out.
        is_seen = corpus.source.values.bincount(minlength=len(corpus.source_vocabulary)) > 0
        facts = Bundle.of(commonest=commonest, longest=longest, is_seen=is_seen)
        return {NETWORK: network, _CORPUS: facts}

    def searches_with(self, name: str, feature: Feature) -> bool:
        return name not in self.scorer.added

    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        scorer = self.scorer
        source = read_source(sentences, self.network.pieces, self.seen_words, self.device)
        search = self.settings.search
        common = self.commonest[: FIRST_ORDINARY + search.shortlist] if search.shortlist else None
        search_whole = partial(beam_search, self.network, size=search.beam, common=common)
        found = search_in_parts(search_whole, source.pieces, self.network.starts_word, self.longest)
        features = scorer.assemble({_TRANSLATION: found.log_probability[:, None]}, len(found))
        nbest = describe(found, source, self.network, features)
        others = {name: scorer[name] for name in (LANGUAGE_MODEL, WORD_PENALTY)}
        nbest = rescore(self, nbest, sentences, others)

        hypotheses = nbest.hypotheses
        score = weighted_sum(hypotheses.features, scorer.weights)
        best = best_distinct(hypotheses.sentence, hypotheses.words, score, len(sentences), n)
        return nbest.changed(score=score).select(best)

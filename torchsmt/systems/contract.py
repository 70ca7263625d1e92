"""The System contract: learn from a corpus, and turn sentences into n-best lists."""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from itertools import compress
from typing import Any, ClassVar, Self, TypeVar

import torch
from torch import nn

from torchsmt.features.builtin import LanguageModel
from torchsmt.features.contract import Feature, GlobalFeature, StatefulFeature
from torchsmt.features.loglinear import LogLinear, weighted_sum
from torchsmt.features.replay import replay
from torchsmt.learning.resources import Resources
from torchsmt.lm.model import NGramModel
from torchsmt.ops.ragged import length_batches
from torchsmt.ops.segments import segment_top_k
from torchsmt.progress import map_batches
from torchsmt.search.forest import Forest
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.syntax.induction import InducedParser, parser_from_bundle
from torchsmt.syntax.parser.storage import PARSER
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.vocabulary import OpenVocabulary, Vocabulary
from torchsmt.tune.contract import TuneSettings

T = TypeVar("T")
SpelledForest = tuple[Forest, OpenVocabulary]  # whose edges have whole feature vectors

RERANKED = 100  # hypotheses that reranking features choose from, at least


class System(nn.Module):
    """A system is made from *parts*, the bundles of a model directory, and its own settings record.

    Systems that use the same part share one file.
    """

    name: ClassVar[str]
    builds_on: ClassVar[tuple[str, ...]] = ()  # systems that come, tuned, after the settings
    batch_words = 1000
    only_ranks = False  # whether its weights have no say in which hypotheses it finds
    works_in_python = False  # then only processes, not threads, put more cores to use
    scorer: LogLinear

    def __init__(self, parts: Mapping[str, Bundle], settings: Any, used: Iterable[str]) -> None:
        """`used` names the parts to keep, besides "words", the vocabularies."""
        super().__init__()
        self.settings = settings
        self.parts = {name: parts[name] for name in ("words", *used)}
        self.source_vocabulary = Vocabulary.from_tensor(parts["words"]["source"])
        self.target_vocabulary = Vocabulary.from_tensor(parts["words"]["target"])
        self.parser = parser_from_bundle(parts[PARSER]) if PARSER in self.parts else None
        self._from_bases: dict[tuple[Sentence, ...], Any] | None = None

    @property
    def device(self) -> torch.device:
        return self.scorer.weights.device

    @classmethod
    def bases_among(cls, names: Sequence[str]) -> list[str]:
        """The systems that this one is made with, in a model that has these."""
        return list(cls.builds_on)

    @classmethod
    def learn(cls, resources: Resources, settings: Any, *bases: "System") -> Self:
        raise NotImplementedError

    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        """From 1 to n distinct hypotheses for each of a batch of analysed, non-empty sentences."""
        raise NotImplementedError

    def tune_settings(self, settings: TuneSettings) -> TuneSettings:
        """The model's settings for tuning, as this system needs them."""
        return settings

    def learning_features(self, settings: TuneSettings) -> dict[str, Feature]:
        """Those with parameters for a gradient tuner to train."""
        return {
            name: feature
            for name, feature in self.scorer.added.items()
            if any(parameter.requires_grad for parameter in feature.parameters())
            and (settings.networks or not feature.learned_from_corpus)
        }

    @contextmanager
    def tuning(self, settings: TuneSettings) -> Iterator[None]:
        """Around the rounds of tuning, in which the systems that it builds on do not change."""
        self._from_bases = {}
        try:
            yield
        finally:
            self._from_bases = None

    def from_bases(self, sentences: Sequence[Sentence], compute: Callable[[], T]) -> T:
        """What the systems that it builds on make of these sentences. Tuning asks them once."""
        known = {} if self._from_bases is None else self._from_bases
        if (key := tuple(sentences)) not in known:
            known[key] = compute()
        found: T = known[key]
        return found

    def searches_with(self, name: str, feature: Feature) -> bool:
        """Whether `search` scores a feature. The others rerank its n-best list."""
        return isinstance(feature, LanguageModel) or not isinstance(
            feature, GlobalFeature | StatefulFeature
        )

    def statistics(self) -> dict[str, int]:
        """Sizes that are worth reporting."""
        return {}

    def language_model(self) -> LanguageModel:
        """The feature for the shared n-gram model."""
        model = NGramModel.from_bundle(self.parts["lm"])
        return LanguageModel(model, torch.arange(len(self.target_vocabulary)))

    def analyze(self, sentences: Sequence[Sentence], threads: int = 1) -> Sequence[Sentence]:
        """If the system needs trees, parse the sentences that have none."""
        if self.parser is None:
            return sentences
        # An unsupervised parser follows no scheme, so a user's tree cannot stand in for its own.
        bare = [
            s.tree is None or (isinstance(self.parser, InducedParser) and not s.analyzed)
            for s in sentences
        ]
        trees = iter(self.parser.parse([s.tokens for s in compress(sentences, bare)], threads))
        return [
            replace(s, tree=next(trees), analyzed=True) if b else s
            for s, b in zip(sentences, bare, strict=True)
        ]

    def add_feature(self, name: str, feature: Feature) -> None:
        """In training, after the bases have been given theirs and tuned."""
        self.scorer.add(name, feature)

    def search_forest(self, sentences: Sequence[Sentence], edges: int) -> SpelledForest | None:
        """The best edges of a batch's search space, if all features factor over one."""
        return None

    def decode(self, sentences: Sequence[Sentence], n: int = 1, threads: int = 1) -> NBest:
        """`search` in batches of like length, and then the features that rerank."""
        return NBest.merge(self._in_batches(partial(self._decode_batch, n=n), sentences, threads))

    def forests(
        self, sentences: Sequence[Sentence], edges: int, vocabulary: Vocabulary, threads: int = 1
    ) -> Forest | None:
        """`search_forest` for any number of sentences, with the word ids of `vocabulary`."""

        def run(batch: Sequence[Sentence]) -> Forest | None:
            if self.rerankers() or not (found := self.search_forest(batch, edges)):
                return None
            words = found[0].words
            ids = found[1].ids_in(vocabulary).to(self.device)
            return replace(found[0], words=words.with_values(ids[words.values]))

        parts = [(f, places) for f, places in self._in_batches(run, sentences, threads) if f]
        return Forest.merge(parts) if parts else None

    def _in_batches(
        self, work: Callable[[Sequence[Sentence]], T], sentences: Sequence[Sentence], threads: int
    ) -> list[tuple[T, list[int]]]:
        sentences = self.analyze(sentences, threads)
        batches = list(length_batches([len(s) for s in sentences], self.batch_words))

        @torch.no_grad()
        def run(places: list[int]) -> tuple[T, list[int]]:
            return work([sentences[place] for place in places]), places

        return map_batches(run, batches, "decoding", threads)

    def rerankers(self) -> dict[str, Feature]:
        features = self.scorer.of_kind(Feature).items()
        return {name: f for name, f in features if not self.searches_with(name, f)}

    def _decode_batch(self, sentences: Sequence[Sentence], n: int) -> NBest:
        if not self.rerankers():
            return self.search(sentences, n)
        nbest = self.search(sentences, max(n, RERANKED))
        return self.rank(self.rescore(nbest, sentences, self.rerankers()), n)

    def rescore(
        self, nbest: NBest, sentences: Sequence[Sentence], features: Mapping[str, Feature]
    ) -> NBest:
        """With the values of these features worked out from the finished hypotheses."""
        vectors = nbest.hypotheses.features.clone()
        for name, feature in features.items():
            values = replay(feature, nbest, sentences, self.target_vocabulary)
            vectors[:, self.scorer.columns[name]] = values
        return nbest.changed(features=vectors)

    def rank(self, nbest: NBest, n: int) -> NBest:
        """The n best of each sentence under the current weights."""
        found = nbest.hypotheses
        found = replace(found, score=weighted_sum(found.features, self.scorer.weights))
        best = segment_top_k(found.score, found.sentence, int(found.sentence.max()) + 1, n)
        return NBest(found.select(best), nbest.vocabulary)

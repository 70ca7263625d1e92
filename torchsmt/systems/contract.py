"""The System contract: learn from a corpus, and turn sentences into n-best lists."""

from collections.abc import Iterable, Mapping, Sequence
from contextlib import AbstractContextManager, nullcontext
from dataclasses import replace
from itertools import compress
from typing import Any, ClassVar, Self

import torch
from torch import Tensor, nn

from torchsmt.features.builtin import LanguageModel
from torchsmt.features.contract import Edges, Feature, GlobalFeature, StatefulFeature
from torchsmt.features.loglinear import LogLinear, weighted_sum
from torchsmt.lm.model import NGramModel
from torchsmt.ops.ragged import length_batches
from torchsmt.ops.segments import segment_top_k
from torchsmt.progress import map_batches
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.syntax.induction import InducedParser, parser_from_bundle
from torchsmt.syntax.parser.storage import PARSER
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.resources import Resources
from torchsmt.text.vocabulary import OpenVocabulary, Vocabulary
from torchsmt.tune.contract import TuneSettings

_RERANKED = 100  # hypotheses that reranking features choose from, at least


class System(nn.Module):
    """A system is made from *parts*, the bundles of a model directory, and its own settings record.

    Systems that use the same part share one file.
    """

    name: ClassVar[str]
    builds_on: ClassVar[tuple[str, ...]] = ()  # systems that come, tuned, after the settings
    batch_words = 1000
    scorer: LogLinear

    def __init__(self, parts: Mapping[str, Bundle], settings: Any, used: Iterable[str]) -> None:
        """`used` names the parts to keep, besides "words", the vocabularies."""
        super().__init__()
        self.settings = settings
        self.parts = {name: parts[name] for name in ("words", *used)}
        self.source_vocabulary = Vocabulary.from_tensor(parts["words"]["source"])
        self.target_vocabulary = Vocabulary.from_tensor(parts["words"]["target"])
        self.parser = parser_from_bundle(parts[PARSER]) if PARSER in self.parts else None

    @property
    def device(self) -> torch.device:
        return self.scorer.weights.device

    @classmethod
    def learn(cls, resources: Resources, settings: Any, *bases: "System") -> Self:
        raise NotImplementedError

    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        """From 1 to n distinct hypotheses for each of a batch of analysed, non-empty sentences."""
        raise NotImplementedError

    def tune_settings(self, settings: TuneSettings) -> TuneSettings:
        """The model's settings for tuning, as this system needs them."""
        return settings

    def tuning(self) -> AbstractContextManager[None]:
        """Around the rounds of tuning, in which only this system's weights change."""
        return nullcontext()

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

    def decode(self, sentences: Sequence[Sentence], n: int = 1, threads: int = 1) -> NBest:
        """`search` in batches of like length, and then the features that rerank."""
        sentences = self.analyze(sentences, threads)
        batches = list(length_batches([len(s) for s in sentences], self.batch_words))

        def run(places: list[int]) -> tuple[NBest, list[int]]:
            return self._decode_batch([sentences[place] for place in places], n), places

        return NBest.merge(map_batches(run, batches, "decoding", threads))

    @torch.no_grad()
    def _decode_batch(self, sentences: Sequence[Sentence], n: int) -> NBest:
        later = {
            name: f
            for name, f in self.scorer.of_kind(Feature).items()
            if not self.searches_with(name, f)
        }
        if not later:
            return self.search(sentences, n)
        nbest = self.search(sentences, max(n, _RERANKED))
        found = nbest.hypotheses
        values = {
            name: self._score_whole(feature, nbest, sentences) for name, feature in later.items()
        }
        features = found.features + self.scorer.assemble(values, len(found))
        found = replace(found, features=features, score=weighted_sum(features, self.scorer.weights))
        best = segment_top_k(found.score, found.sentence, len(sentences), n)
        return NBest(found.select(best), nbest.vocabulary)

    def _score_whole(self, feature: Feature, nbest: NBest, sentences: Sequence[Sentence]) -> Tensor:
        """A local or stateful feature gets each hypothesis as one edge."""
        if isinstance(feature, GlobalFeature):
            return feature.forward(nbest, sentences)
        found, vocabulary = nbest.hypotheses, OpenVocabulary(self.target_vocabulary)
        ids = found.sentence.new_tensor([vocabulary.add(word) for word in nbest.vocabulary.words])
        target = found.words.with_values(ids[found.words.values])
        edges = Edges({"target": target, "sentence": found.sentence}, sentences, vocabulary)
        if isinstance(feature, StatefulFeature):
            values, state = feature.forward(feature.start(found.sentence), edges)
            return values + feature.finish(state)
        local: Tensor = feature(edges)
        return local

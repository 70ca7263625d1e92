"""The phrase-based system."""

from collections.abc import Mapping, Sequence
from typing import Self

import torch

from torchsmt.features.builtin import LanguageModel
from torchsmt.features.loglinear import LogLinear
from torchsmt.lm.model import NGramModel
from torchsmt.search.forest import Forest
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.contract import System
from torchsmt.systems.phrase.decoder import StackDecoder
from torchsmt.systems.phrase.features import standard_features
from torchsmt.systems.phrase.lattice import SearchGraph
from torchsmt.systems.phrase.options import collect_options
from torchsmt.systems.phrase.scoring import SCORE_NAMES, build_table
from torchsmt.systems.phrase.settings import PhraseSettings
from torchsmt.systems.phrase.table import PhraseTable
from torchsmt.systems.resources import Resources
from torchsmt.text.vocabulary import OpenVocabulary, Vocabulary


class PhraseSystem(System):
    name = "phrase"
    settings: PhraseSettings

    def __init__(
        self,
        table: PhraseTable,
        source_vocabulary: Vocabulary,
        target_vocabulary: Vocabulary,
        scorer: LogLinear,
        settings: PhraseSettings,
    ) -> None:
        super().__init__(scorer, settings)
        self.table = table
        self.source_vocabulary = source_vocabulary
        self.target_vocabulary = target_vocabulary

    @classmethod
    def learn(cls, resources: Resources, settings: PhraseSettings) -> Self:
        corpus, links = resources.corpus, resources.links

        def score() -> Bundle:
            pairs = corpus.source, corpus.target, links.bundle.ragged("links")
            return build_table(*pairs, settings.table).to_bundle()

        table = resources.stages.run("phrases", [resources.text, links, settings.table], score)
        vocabularies = Bundle.of(
            source=corpus.source_vocabulary.to_tensor(),
            target=resources.target_vocabulary.to_tensor(),
        )
        parts = {
            "phrases": table.bundle,
            "lm": resources.language_model.bundle,
            "words": vocabularies,
        }
        return cls.from_parts(parts, settings)

    @classmethod
    def from_parts(cls, parts: Mapping[str, Bundle], settings: PhraseSettings) -> Self:
        source, target = (
            Vocabulary.from_tensor(parts["words"][side]) for side in ("source", "target")
        )
        language_model = LanguageModel(
            NGramModel.from_bundle(parts["lm"]), torch.arange(len(target))
        )
        scorer = LogLinear(standard_features(SCORE_NAMES, language_model))
        return cls(PhraseTable(parts["phrases"]), source, target, scorer, settings)

    def parts(self) -> dict[str, Bundle]:
        vocabularies = Bundle.of(
            source=self.source_vocabulary.to_tensor(), target=self.target_vocabulary.to_tensor()
        )
        language_model = self.scorer.of_kind(LanguageModel)["LM0"].model
        return {
            "phrases": self.table.to_bundle(),
            "lm": language_model.to_bundle(),
            "words": vocabularies,
        }

    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        return self.search_graph(sentences, alternatives=n > 1).nbest(self.scorer, n)

    def lattices(self, sentences: Sequence[Sentence]) -> Forest:
        """The search space of one batch. Edge features carry gradients to the feature modules."""
        return self.search_graph(sentences).forest(self.scorer)

    @torch.no_grad()
    def search_graph(self, sentences: Sequence[Sentence], alternatives: bool = True) -> SearchGraph:
        search = self.settings.search
        source = self.source_vocabulary.encode((s.tokens for s in sentences), self.device)
        vocabulary = OpenVocabulary(self.target_vocabulary)
        options = collect_options(
            self.table, self.scorer, sentences, source, vocabulary, search.table_limit
        )
        return StackDecoder(options, source.lengths, self.scorer, search).run(alternatives)

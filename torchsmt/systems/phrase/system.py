"""The phrase-based system."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Self

import torch

from torchsmt.features.contract import Feature, GlobalFeature, RecurrentFeature
from torchsmt.features.deletion import DELETIONS
from torchsmt.features.loglinear import LogLinear
from torchsmt.rules.table import RuleTable
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.storage.parts import Parts
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.abilities import SpelledForest
from torchsmt.systems.contract import (
    WORDS,
    System,
    Traits,
    deletion_features,
    guess_features,
    language_model_of,
)
from torchsmt.systems.decoding import forest_pass
from torchsmt.systems.phrase.decoder import StackDecoder
from torchsmt.systems.phrase.features import SCORE_NAMES, standard_features
from torchsmt.systems.phrase.lattice import SearchGraph
from torchsmt.systems.phrase.options import collect_options
from torchsmt.systems.phrase.settings import PhraseSettings
from torchsmt.text.vocabulary import OpenVocabulary, Vocabulary

if TYPE_CHECKING:
    from torchsmt.learning.resources import Resources


class PhraseSystem(System):
    name = "phrase"
    defaults = PhraseSettings()
    settings: PhraseSettings
    traits = Traits(batch_words=2000, bytes_per_word=100_000)

    def __init__(
        self, parts: Parts, settings: PhraseSettings, scorer: LogLinear | None = None
    ) -> None:
        """With a scorer of its own, the system does not use the part "lm"."""
        super().__init__(parts, settings)
        self.table = RuleTable(parts["phrases"])
        self.scorer = scorer or LogLinear(
            standard_features(SCORE_NAMES, language_model_of(self))
            | guess_features(parts)
            | (deletion_features(self) if settings.deletion_cost else {})
        )

    @classmethod
    def assembled(
        cls,
        table: RuleTable,
        vocabularies: tuple[Vocabulary, Vocabulary],
        scorer: LogLinear,
        settings: PhraseSettings,
    ) -> Self:
        """From pieces that were not trained here."""
        words = Bundle.of(source=vocabularies[0].to_tensor(), target=vocabularies[1].to_tensor())
        return cls(Parts({WORDS: words, "phrases": table.to_bundle()}), settings, scorer)

    @classmethod
    def learn(cls, resources: "Resources", settings: PhraseSettings) -> dict[str, Bundle]:
        from torchsmt.learning.words import learn_deletions  # translating does without these
        from torchsmt.systems.phrase.training import learn_phrases

        deletions = {DELETIONS: learn_deletions(resources)} if settings.deletion_cost else {}
        return {"phrases": learn_phrases(resources, settings.table), **deletions}

    def searches_with(self, name: str, feature: Feature) -> bool:
        return not isinstance(feature, GlobalFeature | RecurrentFeature)

    def rule_count(self) -> int:
        return len(self.table)

    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        steering = forest_pass(self)
        graph = self.search_graph(sentences, alternatives=n > 1 or bool(steering.features))
        return graph.nbest(self.scorer, n, steering)

    def search_forest(self, sentences: Sequence[Sentence], edges: int) -> SpelledForest:
        """Edge features carry gradients to the feature modules."""
        graph = self.search_graph(sentences).pruned(edges)
        return graph.forest(self.scorer), graph.options.vocabulary

    @torch.no_grad()
    def search_graph(self, sentences: Sequence[Sentence], alternatives: bool = True) -> SearchGraph:
        search = self.settings.search
        source = self.source_vocabulary.encode((s.tokens for s in sentences), self.device)
        vocabulary = OpenVocabulary(self.target_vocabulary)
        options = collect_options(
            self.table, self.scorer, sentences, source, vocabulary, search.table_limit
        )
        return StackDecoder(options, source.lengths, self.scorer, search).run(alternatives)

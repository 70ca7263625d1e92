"""The PSDIG system: treelet to treelet."""

from collections.abc import Sequence
from dataclasses import replace

from torchsmt.features.contract import Feature
from torchsmt.features.deletion import DELETIONS
from torchsmt.features.loglinear import LogLinear
from torchsmt.features.source_context import SourceContext, context_part
from torchsmt.learning.needs import Need
from torchsmt.learning.resources import Resources
from torchsmt.learning.words import learn_deletions, learn_source_context
from torchsmt.lm.model import NGramModel
from torchsmt.rules.table import RuleTable
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.storage.parts import Parts
from torchsmt.syntax.sentence import Sentence
from torchsmt.syntax.trees import Trees
from torchsmt.systems.abilities import SpelledForest
from torchsmt.systems.contract import (
    System,
    Traits,
    deletion_features,
    guess_features,
    language_model_of,
)
from torchsmt.systems.decoding import forest_pass
from torchsmt.systems.psdig import features
from torchsmt.systems.psdig.forest_decoder import ForestDecoder
from torchsmt.systems.psdig.matching import Uses, find_uses
from torchsmt.systems.psdig.order_models import OrderModels
from torchsmt.systems.psdig.paper_decoders import PaperSearch
from torchsmt.systems.psdig.settings import MAX_SIDE, PsdigSettings
from torchsmt.systems.psdig.training import learn_parts
from torchsmt.text.vocabulary import OpenVocabulary
from torchsmt.tune.settings import TuneSettings


class PsdigSystem(System):
    name = "psdig"
    defaults = PsdigSettings()
    settings: PsdigSettings

    def __init__(self, parts: Parts, settings: PsdigSettings) -> None:
        super().__init__(parts, settings)
        if settings.decoder == "forest":
            own = features.forest_features(language_model_of(self))
            self.scorer = LogLinear(own | guess_features(parts) | self._later_features())
            self.traits = Traits(batch_words=4000, heeds_only_best=True)
        else:
            heads = NGramModel.from_bundle(parts["treelets"].part("tree_model"))
            tree_model = features.TreeModel(heads, len(self.target_vocabulary))
            self.scorer = LogLinear(features.paper_features(language_model_of(self), tree_model))
        if settings.decoder == "original":
            self.scorer.set_weights(
                dict.fromkeys(self.scorer.names, 0.0) | features.ORIGINAL_WEIGHTS
            )
        self.table = RuleTable(parts["treelets"].part("table"))
        self.order_models = OrderModels(parts["treelets"].part("order"))

    @classmethod
    def needs(cls, settings: PsdigSettings) -> Need:
        return Need.TREES | Need.MODEL1

    @classmethod
    def learn(cls, resources: Resources, settings: PsdigSettings) -> dict[str, Bundle]:
        parts = {"treelets": learn_parts(resources, settings.rules)}
        if settings.decoder == "forest":
            parts[DELETIONS] = learn_deletions(resources)
        if settings.decoder == "forest" and settings.source_context:
            bits = settings.context_bits
            parts[context_part(bits)] = learn_source_context(resources, bits)
        return parts

    def _later_features(self) -> dict[str, Feature]:
        """Those of the forest decoder that models of formats 1 to 4 have no weights for."""
        later = deletion_features(self)
        if later and self.settings.rules.crossing and self.settings.rules.rootless:
            later["Crossing"] = features.CrossingRules()
        name = context_part(self.settings.context_bits)
        if self.settings.source_context and name in self.parts:
            context = self.parts[name]["context"]
            later["SourceContext"] = SourceContext(context, self.source_vocabulary, 0.2)
        return later

    def tune_settings(self, settings: TuneSettings) -> TuneSettings:
        """Equation 14 has no weights."""
        return replace(settings, tuner="none") if self.settings.decoder == "original" else settings

    def rule_count(self) -> int:
        return len(self.table)

    def find_uses(self, sentences: Sequence[Sentence]) -> Uses:
        if self.settings.decoder != "forest":  # the paper's models copy unknown words
            sentences = [replace(sentence, guesses=()) for sentence in sentences]
        words = self.source_vocabulary.encode((s.tokens for s in sentences), self.device)
        trees = Trees.of(list(map(Sentence.tree_with_terms, sentences)), words, MAX_SIDE)
        limits = self.settings.search.table_limit, self.settings.decoder == "forest"
        return find_uses(
            self.table,
            self.scorer,
            sentences,
            trees,
            OpenVocabulary(self.target_vocabulary),
            *limits,
        )

    def search_forest(self, sentences: Sequence[Sentence], edges: int) -> SpelledForest | None:
        if self.settings.decoder != "forest":
            return None
        uses = self.find_uses(sentences)
        decoder = ForestDecoder(uses, self.order_models, self.scorer, self.settings.search)
        return decoder.forest(edges), uses.rules.vocabulary

    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        uses = self.find_uses(sentences)
        settings = self.settings
        if settings.decoder == "forest":
            decoder = ForestDecoder(uses, self.order_models, self.scorer, settings.search)
            return decoder.nbest(n, forest_pass(self))
        search = PaperSearch(uses, self.order_models, self.scorer)
        if settings.decoder == "greedy":
            return search.describe(search.greedy(settings.search, n))
        return search.describe(search.distinct(search.realize(*search.original(n)), n))

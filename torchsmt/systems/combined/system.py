"""The combined system: it chooses among what the model's other systems propose."""

from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Self

import torch

from torchsmt.align.model1 import TranslationTable
from torchsmt.features.builtin import LANGUAGE_MODEL, WORD_PENALTY, WordPenalty
from torchsmt.features.contract import Feature
from torchsmt.features.loglinear import LogLinear
from torchsmt.learning.resources import Resources
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.combined.adequacy import Adequacy
from torchsmt.systems.combined.consensus import CREDIT, Opinion, merge_lists
from torchsmt.systems.combined.settings import CombinedSettings
from torchsmt.systems.contract import System
from torchsmt.tune.contract import TuneSettings


class CombinedSystem(System):
    name = "combined"
    only_ranks = True
    settings: CombinedSettings

    def __init__(
        self, parts: Mapping[str, Bundle], settings: CombinedSettings, *members: System
    ) -> None:
        super().__init__(parts, settings, ("lm", "model1"))
        self.members = torch.nn.ModuleList(members)
        vocabularies = self.source_vocabulary, self.target_vocabulary
        features: dict[str, Feature] = {member.name: Opinion() for member in members}
        features["Adequacy"] = Adequacy(parts["model1"], *vocabularies)
        self.scorer = LogLinear(
            features | {LANGUAGE_MODEL: self.language_model(), WORD_PENALTY: WordPenalty()}
        )
        self.scorer.set_weights({LANGUAGE_MODEL: 0.05, WORD_PENALTY: -0.8})
        self.works_in_python = any(member.works_in_python for member in members)
        self._learning: dict[str, Feature] = {}

    @classmethod
    def bases_among(cls, names: Sequence[str]) -> list[str]:
        return [name for name in names if name != cls.name]

    @classmethod
    def learn(cls, resources: Resources, settings: CombinedSettings, *bases: System) -> Self:
        tables = resources.model1.bundle
        if least := settings.min_probability:
            ways = "forward", "backward"
            whole = {way: TranslationTable.from_bundle(tables.part(way)) for way in ways}
            tables = Bundle.of(**{way: whole[way].pruned(least).to_bundle() for way in ways})
        return cls(resources.shared_parts() | {"model1": tables}, settings, *bases)

    def searches_with(self, name: str, feature: Feature) -> bool:
        return isinstance(feature, Opinion)

    def tune_settings(self, settings: TuneSettings) -> TuneSettings:
        """Line searches overfit so many weights on lists that are this short."""
        own = self.settings
        tuner = own.tuner if settings.tuner in ("mert", "powell") else settings.tuner
        whole = own.search.nbest * len(self.members)
        changed = replace(settings, tuner=tuner, nbest=whole, temperature=own.temperature)
        return changed.anchored(own.anchor)

    @contextmanager
    def tuning(self, settings: TuneSettings) -> Iterator[None]:
        self._learning = self.learning_features(settings)
        try:
            with super().tuning(settings):
                yield
        finally:
            self._learning = {}

    @torch.no_grad()
    def decode(self, sentences: Sequence[Sentence], n: int = 1, threads: int = 1) -> NBest:
        found = self.from_bases(sentences, lambda: self.candidates(sentences, threads))
        return self.rank(self.rescore(found, sentences, self._learning), n)

    def candidates(self, sentences: Sequence[Sentence], threads: int = 1) -> NBest:
        """Every hypothesis of every member, with all its features, and not yet ranked."""
        return NBest.merge(self._in_batches(self._propose, sentences, threads))

    def analyze(self, sentences: Sequence[Sentence], threads: int = 1) -> Sequence[Sentence]:
        for member in self.systems():
            sentences = member.analyze(sentences, threads)
        return sentences

    def systems(self) -> list[System]:
        return [member for member in self.members if isinstance(member, System)]

    def proposer(self, notes: Sequence[str]) -> System:
        """The member whose derivation a hypothesis with these notes has."""
        return next(member for member in self.systems() if CREDIT + member.name == notes[0])

    def _propose(self, sentences: Sequence[Sentence]) -> NBest:
        names = [member.name for member in self.systems()]
        lists = [member.decode(sentences, self.settings.search.nbest) for member in self.systems()]
        merged, opinions = merge_lists(lists, names)
        values = dict(zip(names, opinions.unbind(1), strict=True))
        merged = merged.changed(features=self.scorer.assemble(values, len(opinions)))
        return self.rescore(merged, sentences, self.rerankers())

"""The combined system: it chooses among what the model's other systems propose."""

from collections.abc import Sequence
from dataclasses import replace

from torch import nn

from torchsmt.align.model1 import TranslationTable
from torchsmt.errors import InputError, unknown_name
from torchsmt.features.builtin import LANGUAGE_MODEL, WORD_PENALTY, WordPenalty
from torchsmt.features.contract import Feature
from torchsmt.features.loglinear import LogLinear
from torchsmt.learning.needs import Need
from torchsmt.learning.resources import Resources
from torchsmt.search.nbest import NBest
from torchsmt.settings import listed
from torchsmt.storage.files import Bundle
from torchsmt.storage.parts import Parts
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.abilities import BatchMemo, Combines, Delegates
from torchsmt.systems.combined.adequacy import Adequacy
from torchsmt.systems.combined.consensus import CREDIT, MemberScores, finalists, merge_lists
from torchsmt.systems.combined.settings import CombinedSettings
from torchsmt.systems.contract import System, Traits, language_model_of
from torchsmt.systems.decoding import decode, rank, rescore
from torchsmt.tune.settings import TuneSettings

_MODEL1 = "model1"
_KEPT_LONGEST = "phrase", "neural", "Network"


class CombinedSystem(System):
    name = "combined"
    defaults = CombinedSettings(anchor=1.0)
    settings: CombinedSettings

    def __init__(self, parts: Parts, settings: CombinedSettings, *members: System) -> None:
        super().__init__(parts, settings)
        self.members = nn.ModuleList(members)
        self.systems = members  # the same, with their type
        self.leave_out(settings.search.without)
        self.from_bases = BatchMemo()

        features: dict[str, Feature] = {member.name: MemberScores() for member in members}
        vocabularies = self.source_vocabulary, self.target_vocabulary
        features["Adequacy"] = Adequacy(parts[_MODEL1], *vocabularies)
        features[LANGUAGE_MODEL] = language_model_of(self)
        features[WORD_PENALTY] = WordPenalty()
        self.scorer = LogLinear(features)
        self.scorer.set_weights({LANGUAGE_MODEL: 0.05, WORD_PENALTY: -0.8})

    @classmethod
    def members_among(cls, systems: Sequence[type[System]]) -> list[str]:
        """Those that write hypotheses of their own."""
        return [system.name for system in systems if not issubclass(system, Combines | Delegates)]

    @classmethod
    def needs(cls, settings: CombinedSettings) -> Need:
        return Need.MODEL1

    @classmethod
    def learn(cls, resources: Resources, settings: CombinedSettings) -> dict[str, Bundle]:
        tables = resources.model1.bundle
        if not settings.min_probability:
            return {_MODEL1: tables}
        pruned = {}
        for direction in "forward", "backward":
            table = TranslationTable.from_bundle(tables.part(direction))
            pruned[direction] = table.pruned(settings.min_probability).to_bundle()
        return {_MODEL1: Bundle.of(**pruned)}

    def leave_out(self, without: str) -> None:
        """Run none of these members and features. Their values are then zero."""
        self.settings = replace(
            self.settings, search=replace(self.settings.search, without=without)
        )
        running = self._running_members()
        if not running:
            raise InputError(f"combined.search.without leaves no member: {without}.")
        self.parser = next((member.parser for member in running if member.parser), None)
        in_python = any(member.traits.works_in_python for member in running)
        self.traits = Traits(only_ranks=True, works_in_python=in_python)

    def check_left_out(self) -> None:
        for name in listed(self.settings.search.without):
            if name not in self.scorer.columns:
                raise unknown_name("part in combined.search.without", name, self.scorer.columns)

    def optional_parts(self) -> list[str]:
        """The members and the networks, roughly the slowest first."""
        networks = [name for name, f in self.scorer.added.items() if f.learned_from_corpus]
        members = [member.name for member in reversed(self.systems)]
        return sorted([*members, *reversed(networks)], key=lambda name: name in _KEPT_LONGEST)

    def _running_members(self) -> list[System]:
        without = listed(self.settings.search.without)
        return [member for member in self.systems if member.name not in without]

    def searches_with(self, name: str, feature: Feature) -> bool:
        return True

    def tune_settings(self, settings: TuneSettings) -> TuneSettings:
        """Line searches overfit so many weights on lists that are this short."""
        is_line_search = settings.tuner in ("mert", "powell")
        return replace(
            settings,
            tuner=self.settings.tuner
            if is_line_search or settings.tuner == "risk"
            else settings.tuner,
            nbest=self.settings.search.nbest * len(self.members),
            temperature=self.settings.temperature,
        )

    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        return rank(self, self.from_bases.get(sentences, lambda: self._candidates(sentences)), n)

    def proposer(self, notes: Sequence[str]) -> System:
        """The member whose derivation a hypothesis with these notes has."""
        return next(member for member in self.systems if CREDIT + member.name == notes[0])

    def _candidates(self, sentences: Sequence[Sentence]) -> NBest:
        """The members' hypotheses, or the finalists, with all features, and not yet ranked."""
        running = self._running_members()
        names = [member.name for member in running]
        lists = [decode(member, sentences, self.settings.search.nbest) for member in running]
        merged, opinions = merge_lists(lists, names)  # [hypothesis, member, output]
        if count := self.settings.search.finalists:
            rows = finalists(merged.hypotheses.sentence, opinions, count)
            merged = merged.select(rows)
            opinions = opinions[rows]
        values = dict(zip(names, opinions.unbind(1), strict=True))
        merged = merged.changed(features=self.scorer.assemble(values, len(opinions)))
        features = self.scorer.of_kind(Feature)
        skipped = [*names, *listed(self.settings.search.without)]
        others = {name: feature for name, feature in features.items() if name not in skipped}
        return rescore(self, merged, sentences, others)

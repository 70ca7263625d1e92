"""The hybrid: the grammatical system's translation where that is in coverage or follows a rule of
the user's, and else the phrase system's. Each hypothesis names the system that made it."""

from collections.abc import Sequence
from dataclasses import replace

from torchsmt.errors import InputError
from torchsmt.features.builtin import Stated
from torchsmt.features.contract import Feature
from torchsmt.features.loglinear import LogLinear
from torchsmt.learning.resources import Resources
from torchsmt.ops.ragged import where
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.storage.parts import Parts
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.abilities import Delegated
from torchsmt.systems.contract import System, SystemSettings
from torchsmt.systems.decoding import decode
from torchsmt.systems.grammatical.system import GrammaticalSystem
from torchsmt.tune.settings import TuneSettings

_SCORE = "Score"


class _MembersScore(LogLinear):
    """One fixed feature: the score that the system which made a hypothesis gave it."""

    def __init__(self) -> None:
        score = Stated(1.0)
        score.tunable = False
        super().__init__({_SCORE: score})

    def add(self, name: str, feature: Feature) -> None:
        if name != _SCORE:
            raise InputError(f"hybrid scores nothing itself. Add {name} to grammatical and phrase.")
        super().add(name, feature)


class HybridSystem(System):
    name = "hybrid"
    builds_on = "grammatical", "phrase"

    def __init__(
        self, parts: Parts, settings: SystemSettings, grammatical: System, phrase: System
    ) -> None:
        assert isinstance(grammatical, GrammaticalSystem)
        super().__init__(parts, settings)
        self.grammatical = grammatical
        self.phrase = phrase
        self.scorer = _MembersScore()

    @classmethod
    def learn(cls, resources: Resources, settings: SystemSettings) -> dict[str, Bundle]:
        return {}

    def last_resort(self) -> System:
        return self.phrase

    def add_feature(self, name: str, feature: Feature) -> None:
        """Training has given it to the two systems that do the scoring."""

    def tune_settings(self, settings: TuneSettings) -> TuneSettings:
        return replace(settings, tuner="none")

    def delegate(self, sentences: Sequence[Sentence], n: int, threads: int) -> list[Delegated]:
        by_grammar = decode(self.grammatical, sentences, n, threads)
        is_covered = self.grammatical.covers(by_grammar)  # [sentence]
        covered = where(is_covered).tolist()
        uncovered = where(~is_covered).tolist()
        results = []
        if covered:
            kept = by_grammar.select(where(is_covered[by_grammar.hypotheses.sentence]))
            old_to_new = is_covered.cumsum(0) - 1
            kept = kept.changed(sentence=old_to_new[kept.hypotheses.sentence])
            results.append(Delegated(self.grammatical, covered, kept))
        if uncovered:
            by_phrases = decode(self.phrase, [sentences[place] for place in uncovered], n, threads)
            results.append(Delegated(self.phrase, uncovered, by_phrases))
        return results

    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        parts = []
        for result in self.delegate(sentences, n, threads=1):
            score = result.nbest.hypotheses.score
            parts.append((result.nbest.changed(features=score[:, None]), result.places))
        return NBest.merge(parts)

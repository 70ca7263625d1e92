"""Every setting of a model, and the systems that it can hold."""

from dataclasses import dataclass, replace
from typing import Any

from torchsmt.align.aligner import AlignSettings
from torchsmt.corpus.encoded import CorpusSettings
from torchsmt.errors import unknown_name
from torchsmt.learning.features import FeatureSettings
from torchsmt.learning.resources import SyntaxSettings
from torchsmt.lm.kneser_ney import LanguageModelSettings
from torchsmt.rules.counts import PruneSettings
from torchsmt.settings import bounded, listed
from torchsmt.systems.combined.settings import CombinedSettings
from torchsmt.systems.combined.system import CombinedSystem
from torchsmt.systems.dgraph.settings import DgraphSettings
from torchsmt.systems.dgraph.system import DgraphSystem
from torchsmt.systems.grammatical.settings import GrammaticalSettings
from torchsmt.systems.grammatical.system import GrammaticalSystem
from torchsmt.systems.phrase.settings import PhraseSettings
from torchsmt.systems.phrase.system import PhraseSystem
from torchsmt.systems.psdig.settings import PsdigSettings
from torchsmt.systems.psdig.system import PsdigSystem
from torchsmt.systems.qpdg.settings import QpdgSettings
from torchsmt.systems.qpdg.system import QpdgSystem
from torchsmt.tune.contract import TuneSettings

SYSTEMS: dict[str, Any] = {
    system.name: system
    for system in (
        PhraseSystem,
        PsdigSystem,
        QpdgSystem,
        DgraphSystem,
        GrammaticalSystem,
        CombinedSystem,
    )
}

# Not a system of its own: the first of its parts where that is in coverage, and else the second.
HYBRID = "hybrid"
HYBRID_PARTS = ("grammatical", "phrase")


@dataclass(frozen=True)
class Settings:
    """A system's own record is the field with its name."""

    systems: str = "phrase"  # with commas between
    default_system: str = ""  # that translates when none is named; else the best on the dev set
    features: str = ""  # that every system is given: built-in ones and import paths, likewise
    source_lang: str = ""
    target_lang: str = ""
    pretokenized: bool = False
    lowercase: bool = False
    compress: bool = False  # the model's files, which are then read whole and not mapped
    seed: int = bounded(1, 0)
    corpus: CorpusSettings = CorpusSettings()
    align: AlignSettings = AlignSettings()
    lm: LanguageModelSettings = LanguageModelSettings()
    prune: PruneSettings = PruneSettings()
    tune: TuneSettings = TuneSettings()
    syntax: SyntaxSettings = SyntaxSettings()
    phrase: PhraseSettings = PhraseSettings()
    psdig: PsdigSettings = PsdigSettings()
    qpdg: QpdgSettings = QpdgSettings()
    dgraph: DgraphSettings = DgraphSettings()
    grammatical: GrammaticalSettings = GrammaticalSettings()
    combined: CombinedSettings = CombinedSettings()
    feature: FeatureSettings = FeatureSettings()

    @property
    def languages(self) -> tuple[str, str]:
        return self.source_lang, self.target_lang

    def with_languages(self, languages: tuple[str, str]) -> "Settings":
        return replace(self, source_lang=languages[0], target_lang=languages[1])

    @property
    def system_names(self) -> list[str]:
        """Each after the systems that it builds on. Alone, `combined` asks for all."""
        names = listed(self.systems) or [""]
        names = [part for name in names for part in (HYBRID_PARTS if name == HYBRID else [name])]
        for name in names:
            if name not in SYSTEMS:
                raise unknown_name("system", name, [*SYSTEMS, HYBRID])
        if names == [CombinedSystem.name]:
            return list(SYSTEMS)
        names.sort(key=lambda name: name == CombinedSystem.name)
        return list(dict.fromkeys(n for name in names for n in (*SYSTEMS[name].builds_on, name)))

    def features_of(self, system: str) -> list[str]:
        own = self.combined.features if system == CombinedSystem.name else ""
        return listed(f"{own},{self.features}")

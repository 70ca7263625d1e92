"""Every setting of a model: those that all systems share, and each system's own."""

import dataclasses
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, Literal

from torchsmt.align.settings import AlignSettings
from torchsmt.corpus.settings import CorpusSettings
from torchsmt.errors import InputError, unknown_name
from torchsmt.features.settings import FeatureSettings
from torchsmt.imports import Code
from torchsmt.lm.settings import LanguageModelSettings
from torchsmt.metrics.registry import METRICS, metric_name
from torchsmt.neural.settings import NeuralSettings
from torchsmt.rules.settings import PruneSettings
from torchsmt.search.rescoring import PassSettings
from torchsmt.settings import bounded, flatten, listed, override
from torchsmt.syntax.settings import SyntaxSettings
from torchsmt.systems.contract import System, SystemSettings
from torchsmt.systems.registry import SYSTEMS
from torchsmt.text.settings import CHANGEABLE, TextSettings
from torchsmt.text.spans import check_patterns
from torchsmt.text.steps import STEPS
from torchsmt.tune.settings import TuneSettings

Effort = Literal["quick", "good", "best"]

_CHANGEABLE = (
    "seed",
    "default_system",
    "compress",
    "batch_words",
    "compile",
    "forest_pass.beam",
    "forest_pass.candidates",
    *CHANGEABLE,
)  # besides the keys of search and tuning


@dataclass(frozen=True)
class SharedSettings:
    effort: Effort = "quick"  # fills in the keys of `engine/effort.py` that are not given
    systems: str = "phrase"  # with commas between
    default_system: str = ""  # that translates when none is named; else the best on the dev set
    features: str = ""  # that every system is given: built-in ones and import paths, likewise
    small_features: str = "SimilarSentences,ClassLM,SparseLexical"  # for phrases on a small corpus
    source_lang: str = ""
    target_lang: str = ""
    pretokenized: bool = False
    lowercase: bool = False
    compress: bool = False  # the model's files, which are then read whole and not mapped
    batch_words: int = bounded(0, 0)  # in a batch of decoding; 0 suits the device and its memory
    compile: bool = False  # on a GPU, the language model's step, with `torch.compile`
    seed: int = bounded(1, 0)
    text: TextSettings = TextSettings()
    corpus: CorpusSettings = CorpusSettings()
    align: AlignSettings = AlignSettings()
    lm: LanguageModelSettings = LanguageModelSettings()
    prune: PruneSettings = PruneSettings()
    tune: TuneSettings = TuneSettings()
    syntax: SyntaxSettings = SyntaxSettings()
    feature: FeatureSettings = FeatureSettings()
    network: NeuralSettings = NeuralSettings()
    forest_pass: PassSettings = PassSettings()
    rounded: bool = False  # the scores in the model's tables, so that `compress` halves them


_SHARED = [field.name for field in dataclasses.fields(SharedSettings)]


@dataclass(frozen=True)
class Settings(SharedSettings):
    """A system's keys stay plain values until it is used, so that no system is imported in vain.

    `phrase.search.stack_size=50` is `by_system["phrase"]["search.stack_size"]`.
    """

    by_system: Mapping[str, Mapping[str, Any]] = dataclasses.field(default_factory=dict)
    given: frozenset[str] = dataclasses.field(
        default=frozenset(), compare=False
    )  # keys; not stored

    @staticmethod
    def from_stored(values: Mapping[str, Any]) -> "Settings":
        """From what `to_stored` gave."""
        by_system = {
            name: dict(flatten(table))
            for name, table in values.items()
            if name not in _SHARED and isinstance(table, Mapping)
        }
        shared = {key: value for key, value in values.items() if key not in by_system}
        return Settings(**vars(override(SharedSettings(), shared)), by_system=by_system)

    def to_stored(self) -> dict[str, Any]:
        shared = dataclasses.asdict(self._shared())
        return shared | {name: dict(values) for name, values in self.by_system.items()}

    def changed(self, values: Mapping[str, Any], code: Code | None = None) -> "Settings":
        """A copy with a user's values, checked. Classes named by import path join `code`."""
        code = code or Code()
        changes = dict(flatten(values))
        shared_changes = {k: v for k, v in changes.items() if k.partition(".")[0] in _SHARED}
        shared = _with_plain_names(override(self._shared(), shared_changes), code)
        by_system = dict(self.by_system)
        for key in changes.keys() - shared_changes.keys():
            name, _, own_key = key.partition(".")
            if name not in SYSTEMS.names(code) and name not in by_system:
                raise unknown_name("setting", key, default_values(code))
            by_system[name] = {**by_system.get(name, {}), own_key: changes[key]}
        settings = Settings(**vars(shared), by_system=by_system, given=self.given.union(changes))
        touched = [name for name in by_system if by_system[name] != self.by_system.get(name)]
        return settings.completed(sorted(touched), code)

    def completed(self, systems: Iterable[str], code: Code) -> "Settings":
        """With every key of these systems written out, so that later defaults cannot move them."""
        by_system = dict(self.by_system)
        for name in systems:
            record = self.of_system(SYSTEMS.find(name, code))
            by_system[name] = dict(flatten(dataclasses.asdict(record)))
        return replace(self, by_system=dict(sorted(by_system.items())))

    def of_system(self, system: type[System]) -> Any:
        """The record that the system is made with."""
        if system.name in _SHARED:
            raise InputError(f"A system cannot be named '{system.name}', since a setting is.")
        if not isinstance(system.defaults, SystemSettings):
            wanted = "an instance of a frozen dataclass that subclasses SystemSettings"
            raise InputError(f"The defaults of the system {system.name} must be {wanted}.")
        return override(system.defaults, self.by_system.get(system.name, {}), f"{system.name}.")

    @property
    def languages(self) -> tuple[str, str]:
        return self.source_lang, self.target_lang

    def features_of(self, system: str) -> list[str]:
        """Those in the system's own key `features`, if it has one, and those that all are given."""
        of_system = self.by_system.get(system, {}).get("features", "")
        return listed(f"{of_system},{self.features}")

    def require_default_among(self, systems: Iterable[str]) -> None:
        if self.default_system not in ("", *systems):
            raise unknown_name("default_system for this model", self.default_system, systems)

    def _shared(self) -> SharedSettings:
        return SharedSettings(**{name: getattr(self, name) for name in _SHARED})


def default_values(code: Code | None = None) -> dict[str, Any]:
    """Every key with its default."""
    code = code or Code()
    return dict(flatten(Settings().completed(SYSTEMS.names(code), code).to_stored()))


def require_changeable(keys: Iterable[str]) -> None:
    """Refuse the keys that cannot change once a model is trained."""
    for key in keys:
        if not (".search." in key or key.startswith("tune.") or key in _CHANGEABLE):
            raise InputError(f"{key} is fixed in training. Train again to change it.")


def _with_plain_names(settings: SharedSettings, code: Code) -> SharedSettings:
    """With names in place of import paths, which hold only on this machine."""
    systems = [SYSTEMS.name_of(named, code) for named in listed(settings.systems)]
    metric = metric_name(settings.tune.metric, code)
    if all(record.name != metric for record in code.records):
        METRICS.find(metric, code)
    check_patterns(settings.text)
    source_steps, target_steps = (
        ",".join(STEPS.name_of(named, code) for named in listed(steps))
        for steps in (settings.text.source_steps, settings.text.target_steps)
    )
    return replace(
        settings,
        systems=",".join(systems),
        text=replace(settings.text, source_steps=source_steps, target_steps=target_steps),
        tune=replace(settings.tune, metric=metric),
    )

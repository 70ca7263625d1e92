"""The state of a model: its systems, its settings, and the handling of text on both sides."""

from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import cached_property
from pathlib import Path
from typing import Any

import msgspec

from torchsmt.corpus.settings import SIDES
from torchsmt.engine.corrected import Corrected
from torchsmt.engine.features import (
    PART_PREFIX,
    Named,
    is_built_in,
    restore_features,
    store_features,
)
from torchsmt.engine.settings import Settings, require_changeable
from torchsmt.engine.systems import Systems
from torchsmt.errors import InputError, unknown_name
from torchsmt.features.loglinear import LogLinear
from torchsmt.imports import Code
from torchsmt.ops.automaton import BackoffAutomaton
from torchsmt.settings import flatten, listed
from torchsmt.storage.corrections import CorrectionFile
from torchsmt.storage.directory import described, is_shipped, locate, open_parts, save_directory
from torchsmt.storage.manifest import MANIFEST, Manifest, SystemEntry, read_manifest
from torchsmt.storage.parts import Parts
from torchsmt.systems.abilities import Delegates, DropsParts
from torchsmt.systems.contract import WORDS, System, vocabularies_in
from torchsmt.systems.registry import SYSTEMS, bases_of
from torchsmt.text.glossary import Glossary
from torchsmt.text.guessing import GUESSER, Guesser
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import PathLike
from torchsmt.text.vocabulary import Vocabulary

TEXT_PARTS = [f"{side}-text" for side in SIDES]
WHOLE_WORDS = "whole-words"  # the source vocabulary of a model whose systems know only pieces


class Engine:
    """Made from a manifest and the parts that it lists. `features` and `code` are the user's."""

    def __init__(
        self,
        manifest: Manifest,
        parts: Parts,
        code: Code | None = None,
        features: Mapping[str, Named] | None = None,
        folder: Path = Path(),  # for messages
    ) -> None:
        self.parts = parts
        self.code = code or Code()
        self.code.records = list(manifest.code)
        self.checksums = manifest.data
        self.entries = dict(manifest.systems)
        self.systems = Systems(list(self.entries), self._build)
        self.moses_ini: Path | None = None  # that it was read from
        self.corrections = CorrectionFile()
        self.corrected: Corrected | None = None  # what has been learned from them so far
        self._last_glossary: tuple[object, Glossary] | None = None
        self._features = features or {}
        self._folder = folder
        try:
            self.settings = Settings.from_stored(manifest.settings)
        except InputError as error:
            raise self._damage(str(error)) from None

    @cached_property
    def pipelines(self) -> tuple[TextPipeline, TextPipeline]:
        source, target = (TextPipeline.from_bundle(self.parts[n], self.code) for n in TEXT_PARTS)
        known = self.parts.shared(WORDS, vocabularies_in)[0]
        if WHOLE_WORDS in self.parts:
            known = Vocabulary.from_tensor(self.parts[WHOLE_WORDS]["source"])
        settings = self.settings.text
        has_guesser = GUESSER in self.parts
        guesser = self.parts.shared(GUESSER, Guesser) if has_guesser else None
        source = replace(source, settings=settings, known=known, guesser=guesser)
        return source, replace(target, settings=settings)

    @property
    def is_from_moses(self) -> bool:
        return self.moses_ini is not None

    @property
    def dev_scores(self) -> dict[str, float]:
        scores = {name: entry.dev_score for name, entry in self.entries.items()}
        return {name: score for name, score in scores.items() if score is not None}

    def set_dev_score(self, name: str, score: float | None) -> None:
        """Record a system's score by the metric of the current settings."""
        if name in self.entries:
            metric = self.settings.tune.metric
            entry = self.entries[name]
            self.entries[name] = msgspec.structs.replace(entry, dev_score=score, dev_metric=metric)

    @property
    def default_system(self) -> str:
        """The one that the settings name, or else the best on the dev set."""
        asked = listed(self.settings.systems)
        scores = self.dev_scores
        best = max(self.systems, key=lambda name: (scores.get(name, 0.0), name in asked))
        return self.settings.default_system or best

    def system(self, name: str | None = None) -> System:
        name = name or self.default_system
        if name not in self.systems and not self._comes_free(name):
            raise unknown_name("system for this model", name, self.systems)
        return self.systems[name]

    def bases(self, name: str) -> list[str]:
        """The systems that the named one builds on."""
        return bases_of(name, list(self.systems), self.code)

    def pipelines_for(self, pretokenized: bool) -> tuple[TextPipeline, TextPipeline]:
        source, target = self.pipelines
        return (source.pretokenized(), target.pretokenized()) if pretokenized else self.pipelines

    def glossary(self, entries: Mapping[str, str] | None, pretokenized: bool) -> Glossary:
        """The last one is kept, since a document or a server asks for it with every batch."""
        key = tuple((entries or {}).items()), pretokenized
        last = self._last_glossary
        if last is None or last[0] != key:
            last = self._last_glossary = key, Glossary(key[0], *self.pipelines_for(pretokenized))
        return last[1]

    def change_settings(self, changes: Mapping[str, Any]) -> None:
        """Before any system is built, or else only keys that the systems do not read."""
        settings = self.settings.changed(changes, self.code)
        require_changeable(key for key, _ in flatten(changes))
        if not self._comes_free(settings.default_system):
            settings.require_default_among(self.systems)
        self.settings = settings

    def add_system(self, name: str, parts: Iterable[str]) -> System:
        """In training: a system with its initial weights, made from these of the model's parts."""
        self.entries[name] = SystemEntry(weights={}, parts=list(parts))
        self.systems.append(name)
        return self.systems[name]

    def has_users_features(self) -> bool:
        saved = (feature for entry in self.entries.values() for feature in entry.features)
        built = self.systems.built().values()
        added = (feature for system in built for feature in system.scorer.added.values())
        return any(feature.module for feature in saved) or not all(map(is_built_in, added))

    def stored(self) -> tuple[Manifest, Parts]:
        """What this engine can be made from again. It builds no system, and reads no part."""
        entries = dict(self.entries)
        for name, system in self.systems.built().items():
            if name in entries:
                features, feature_parts = store_features(system.scorer.added, self.parts)
                self.parts.update(feature_parts)
                weights = system.scorer.named_weights()
                entry = entries[name]
                entries[name] = msgspec.structs.replace(entry, weights=weights, features=features)
        in_use = {feature.part for entry in entries.values() for feature in entry.features}
        for name in list(self.parts):
            if name.startswith(PART_PREFIX) and name not in in_use:
                del self.parts[name]
        manifest = Manifest(
            systems=entries,
            code=list(self.code.records),
            settings=self.settings.to_stored(),
            data=self.checksums,
        )
        return manifest, self.parts.select(sorted(self.parts))

    def save(self, folder: Path) -> None:
        if self.is_from_moses:
            raise InputError("A model read from a moses.ini cannot be saved as a model directory.")
        save_directory(folder, *self.stored(), self.settings.compress)
        own = self.corrections.read()
        there = CorrectionFile(folder)
        if there.path != self.corrections.path:
            there.add(own)
            self.corrections = there

    def _comes_free(self, name: str) -> bool:
        """Whether the model has a system that it was not trained with."""
        if name in self.systems or name not in SYSTEMS:
            return False
        system = SYSTEMS.find(name)
        return issubclass(system, Delegates) and all(b in self.systems for b in system.builds_on)

    def _build(self, name: str) -> System:
        system_class = SYSTEMS.find(name, self.code)
        try:
            settings = self.settings.of_system(system_class)
        except InputError as error:
            raise self._damage(str(error)) from None
        system = system_class(self.parts, settings, *map(self.system, self.bases(name)))
        if not isinstance(getattr(system, "scorer", None), LogLinear):
            raise InputError(f"The system {name} must set self.scorer in its constructor.")
        system.reparses = self.settings.syntax.reparse
        entry = self.entries.get(name)
        if entry and entry.weights:
            self._restore(system.scorer, entry)
        if entry and entry.weights and isinstance(system, DropsParts):
            system.check_left_out()
        _set_up_decoding(system, self.settings)
        return system

    def _restore(self, scorer: LogLinear, entry: SystemEntry) -> None:
        """Give a new system the features and weights that it was saved with."""
        folder = self._folder
        for name, feature in restore_features(folder, entry.features, self.parts, self._features):
            scorer.add(name, feature)
            saved = [column for column in entry.weights if column.partition(".")[0] == name]
            outputs = scorer.names[scorer.columns[name]]
            if saved != outputs:
                cause = f"its outputs are {outputs}, not {saved}"
                raise InputError(f"{name} no longer fits {folder}: {cause}.")
        for name in scorer.names:
            if name not in entry.weights:
                raise self._damage(f"It has no weight for {name}.")
        try:
            scorer.set_weights({name: entry.weights[name] for name in scorer.names})
        except ValueError as error:
            raise self._damage(str(error)) from None

    def _damage(self, cause: str) -> InputError:
        return InputError(f"{self._folder / MANIFEST} is damaged. {cause}")


def open_engine(
    name: PathLike, changes: Mapping[str, Any], features: Mapping[str, Named], code: Code
) -> Engine:
    """Open a shipped model, a model directory or a moses.ini, with some settings changed."""
    path = locate(name)
    if not (path / MANIFEST).exists() and (path / "moses.ini").is_file():
        path /= "moses.ini"
    if not path.is_dir():
        return _open_moses(path, changes)
    manifest = read_manifest(path)
    if manifest.kind != "translator":
        raise InputError(f"{path} holds {described(manifest.kind)}, not a translation model.")
    if not manifest.systems:
        raise InputError(f"{path / MANIFEST} is damaged. It lists no system.")
    engine = Engine(manifest, open_parts(path, manifest), code, features, path)
    if not is_shipped(path):
        engine.corrections = CorrectionFile(path)
    try:
        engine.change_settings({})
    except InputError as error:
        raise InputError(f"{path / MANIFEST} is damaged. {error}") from None
    engine.change_settings(changes)
    for system, entry in manifest.systems.items():
        if any(feature.module for feature in entry.features):
            engine.system(system)  # so that code which is missing or no longer fits shows at once
    return engine


def _set_up_decoding(system: System, settings: Settings) -> None:
    system.batch_words = settings.batch_words
    system.pass_settings = settings.forest_pass
    for module in system.modules():
        if isinstance(module, BackoffAutomaton):
            module.compiles = settings.compile


def _open_moses(path: Path, changes: Mapping[str, Any]) -> Engine:
    from torchsmt.systems.phrase.moses_ini import read_moses  # slow to import

    system = read_moses(path)
    settings = {"pretokenized": True, system.name: msgspec.to_builtins(system.settings)}
    manifest = Manifest(systems={system.name: SystemEntry(weights={})}, settings=settings)
    system.parts.update(dict.fromkeys(TEXT_PARTS, TextPipeline().to_bundle()))
    engine = Engine(manifest, system.parts)
    engine.moses_ini = path
    engine.change_settings(changes)
    system.settings = engine.settings.of_system(type(system))
    _set_up_decoding(system, engine.settings)
    engine.systems.add_module(system.name, system)
    return engine

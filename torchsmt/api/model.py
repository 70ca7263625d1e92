"""A model: its systems, and the handling of text on both sides of them."""

import dataclasses
import re
from collections.abc import Iterable, Mapping
from functools import partial
from pathlib import Path
from typing import Any, cast

from torch import nn

from torchsmt.corpus.encoded import SIDES
from torchsmt.corpus.segments import Document, Segment, tokens_of
from torchsmt.engine.added import (
    Features,
    Named,
    check_outputs,
    named_features,
    restore_features,
    store_features,
)
from torchsmt.engine.hypothesis import Hypothesis, spell_hypotheses
from torchsmt.engine.settings import HYBRID, HYBRID_PARTS, SYSTEMS, Settings
from torchsmt.errors import InputError, unknown_name
from torchsmt.jobs.stages import Stages
from torchsmt.jobs.workers import Workers
from torchsmt.settings import flatten, listed, override
from torchsmt.storage.directory import (
    MANIFEST,
    damage_named,
    kind_of,
    load_parts,
    locate,
    read_manifest,
    save_directory,
)
from torchsmt.storage.files import Bundle
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.contract import System
from torchsmt.systems.grammatical.system import IN_COVERAGE
from torchsmt.systems.phrase.moses_ini import read_moses
from torchsmt.text.glossary import Glossary
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import MAX_TOKENS, PathLike, normalize, require_same_length

_FREE_SETTINGS = "seed", "default_system", "compress"  # besides those of search and tuning
_SURROGATE = re.compile("[\ud800-\udfff]")


class TooLongError(InputError):
    def __init__(self, place: int, tokens: int) -> None:
        self.place = place
        self.cause = f"{tokens:,} tokens, but the limit is {MAX_TOKENS:,}. Split it into sentences."
        super().__init__(f"Sentence {place + 1} has {self.cause}")


class Model(nn.Module):
    """Made by `torchsmt.load` or `torchsmt.train`. Move it with `.to(device)`."""

    def __init__(
        self,
        systems: Iterable[System],
        pipelines: tuple[TextPipeline, TextPipeline],
        settings: Settings,
        checksums: Mapping[str, str] | None,  # of the training data; None for a moses.ini
    ) -> None:
        super().__init__()
        self.systems = nn.ModuleDict({system.name: system for system in systems})
        self.pipelines = pipelines
        self.settings = settings
        self.checksums = checksums
        self.dev_scores: dict[str, float] = {}

    def system(self, name: str | None = None) -> System:
        """The system of that name, or else the default one, or else the best on the dev set."""
        asked = listed(self.settings.systems)
        default = self.settings.default_system
        name = name or max(
            self.systems,
            key=lambda own: (own == default, self.dev_scores.get(own, 0.0), own in asked),
        )
        if name not in self.systems:
            raise unknown_name("system for this model", name, self.systems)
        return cast(System, self.systems[name])

    def require_systems(self, names: Iterable[str]) -> None:
        for name in names:
            for part in HYBRID_PARTS if name == HYBRID else [name]:
                self.system(part)

    def bases(self, name: str) -> list[System]:
        """The systems that the named one builds on."""
        return [self.system(base) for base in SYSTEMS[name].bases_among(list(self.systems))]

    def pipelines_for(self, pretokenized: bool) -> tuple[TextPipeline, TextPipeline]:
        source, target = self.pipelines
        return (source.pretokenized(), target.pretokenized()) if pretokenized else self.pipelines

    def translate(
        self,
        sentences: Iterable[Segment],
        *,
        system: str | None = None,
        glossary: Mapping[str, str] | None = None,
        pretokenized: bool = False,
        threads: int = 1,
    ) -> list[str]:
        """One translation for each sentence. `glossary` maps terms to the translations they get."""
        lists = self.nbest(
            sentences,
            1,
            system=system,
            glossary=glossary,
            pretokenized=pretokenized,
            threads=threads,
        )
        return [hypotheses[0].text for hypotheses in lists]

    def nbest(
        self,
        sentences: Iterable[Segment],
        n: int,
        *,
        system: str | None = None,
        glossary: Mapping[str, str] | None = None,
        pretokenized: bool = False,
        threads: int = 1,
    ) -> list[list[Hypothesis]]:
        """For each sentence, from 1 to n hypotheses with distinct tokens, best first."""
        if min(n, threads) < 1:
            raise InputError(f"n and threads must be at least 1, but are {n} and {threads}.")
        if system == HYBRID:
            segments = list(sentences) if not isinstance(sentences, str) else sentences
            ask = partial(
                self.nbest, n=n, glossary=glossary, pretokenized=pretokenized, threads=threads
            )
            first = ask(segments, system=HYBRID_PARTS[0])
            covered = [
                IN_COVERAGE in best.notes or best.features["UserRules"] > 0 for best, *_ in first
            ]
            rest = iter(
                ask(
                    [s for s, c in zip(segments, covered, strict=True) if not c],
                    system=HYBRID_PARTS[1],
                )
            )
            return [own if c else next(rest) for own, c in zip(first, covered, strict=True)]
        decoder = self.system(system)
        source, target = self.pipelines_for(pretokenized)
        terms = Glossary((glossary or {}).items(), source, target)
        typed, prepared = prepare(sentences, source, terms)
        places = [place for place, sentence in enumerate(prepared) if sentence.tokens]
        names = decoder.scorer.names
        lists = [list[Hypothesis]() for _ in prepared]
        if places:
            found = decoder.decode([prepared[place] for place in places], n, threads)
            sources = [typed[place] for place in places]
            terms_found = [prepared[place].terms for place in places]
            spelled = spell_hypotheses(found, sources, terms_found, target, decoder.name, names)
            for row, hypothesis in spelled:
                lists[places[row]].append(hypothesis)
        empty = Hypothesis("", decoder.name, 0.0, dict.fromkeys(names, 0.0), (), (), (), ())
        return [hypotheses or [empty] for hypotheses in lists]

    def tune(
        self,
        sources: Iterable[Segment],
        *references: Iterable[Segment],
        system: str | None = None,
        tuner: str | None = None,
        threads: int = 1,
    ) -> float:
        """Tune one system on these sentences, from where it stands. Returns its BLEU on them."""
        from torchsmt.engine.tuning import DevSet, choose_tuner, tune_system  # they build on Model

        if not references or any(isinstance(text, str) for text in (sources, *references)):
            raise TypeError("Give a list of sentences, and one or more lists of references.")
        texts = {"sources": list(sources)}
        texts |= {f"reference {number}": list(text) for number, text in enumerate(references, 1)}
        require_same_length(*texts.items())
        documents = [Document(name, text, range(1, len(text) + 1)) for name, text in texts.items()]
        choose_tuner(self, system, tuner)
        dev = DevSet.of(documents, self.pipelines)
        return tune_system(self, system, dev, Stages(workers=Workers(threads))).score

    def save(self, folder: PathLike) -> None:
        """Write a model directory, or replace the model in one. Other files are left alone."""
        if self.checksums is None:
            raise InputError("A model read from a moses.ini cannot be saved as a model directory.")
        save_directory(Path(folder), *self.stored(), self.settings.compress)

    def stored(self) -> tuple[dict[str, Any], dict[str, Bundle]]:
        """The manifest and the parts that `assemble` makes this model from."""
        parts: dict[str, Bundle] = {}
        systems = {}
        for name in self.systems:
            system = self.system(name)
            added, stored = store_features(system.scorer.added)
            parts |= system.parts | stored
            systems[name] = {
                "dev_bleu": self.dev_scores.get(name),
                "weights": system.scorer.named_weights(),
                "features": added,
            }
        source, target = (pipeline.to_bundle() for pipeline in self.pipelines)
        settings = dataclasses.asdict(self.settings)
        manifest = {"systems": systems, "settings": settings, "data": dict(self.checksums or {})}
        return manifest, parts | {"source-text": source, "target-text": target}


def prepare(
    segments: Iterable[Segment], pipeline: TextPipeline, glossary: Glossary | None = None
) -> tuple[list[list[str]], list[Sentence]]:
    """The tokens as typed, and the sentences as systems take them."""
    if isinstance(segments, str):
        raise TypeError("Give a list of sentences, not one string.")
    typed = []
    sentences = []
    for place, segment in enumerate(segments):
        tree = segment if isinstance(segment, Tree) else None
        if isinstance(segment, str) and _SURROGATE.search(segment):
            raise InputError(f"Sentence {place + 1} has bytes that are not text in its encoding.")
        tokens = tokens_of(segment if isinstance(segment, Tree) else normalize(segment), pipeline)
        if len(tokens) > MAX_TOKENS:
            raise TooLongError(place, len(tokens))
        typed.append(tokens)
        terms = glossary.find(tokens) if glossary else ()
        sentences.append(Sentence(tuple(pipeline.fold_case(tokens)), tree, terms))
    return typed, sentences


def load(
    name: PathLike, settings: Mapping[str, Any] | None = None, *, features: Features = ()
) -> Model:
    """Open a shipped model, a model directory or a moses.ini.

    `settings` may change how it searches and tunes, as in `{"phrase.search.stack_size": 200}`.
    `features` supplies the code of the user's features that the model was saved with.
    """
    changes = dict(flatten(settings or {}))
    override(Settings(), changes)
    for key in changes:
        if not (".search." in key or key.startswith("tune.") or key in _FREE_SETTINGS):
            raise InputError(f"{key} is fixed in training. Train again to change it.")
    path = locate(name)
    if not (path / MANIFEST).exists() and (path / "moses.ini").is_file():
        path /= "moses.ini"
    if path.is_dir():
        return _load_directory(path, changes, named_features(features))
    system = read_moses(path)
    whole = override(Settings(pretokenized=True, phrase=system.settings), changes)
    system.settings = whole.phrase
    return Model([system], (TextPipeline(), TextPipeline()), whole, None)


def _load_directory(folder: Path, changes: Mapping[str, Any], given: Mapping[str, Named]) -> Model:
    manifest = read_manifest(folder)
    if kind_of(manifest) != "translator":
        raise InputError(f"{folder} holds a {kind_of(manifest)}, not a translation model.")
    with damage_named(folder):
        model = assemble(manifest, load_parts(folder, manifest), changes, given, folder)
    model.system(changes.get("default_system"))  # raises if it has no such system
    return model


def assemble(
    manifest: Mapping[str, Any],
    parts: Mapping[str, Bundle],
    changes: Mapping[str, Any] | None = None,
    given: Mapping[str, Named] | None = None,
    folder: Path = Path(),  # for messages
) -> Model:
    settings = override(override(Settings(), manifest["settings"]), changes or {})
    source, target = (TextPipeline.from_bundle(parts[f"{side}-text"]) for side in SIDES)
    model = Model([], (source, target), settings, manifest["data"])
    for name, entry in manifest["systems"].items():
        model.systems[name] = SYSTEMS[name](parts, getattr(settings, name), *model.bases(name))
        scorer = model.system(name).scorer
        for added in restore_features(folder, entry.get("features", []), parts, given or {}):
            scorer.add(*added)
        check_outputs(folder, scorer, entry["weights"])
        scorer.set_weights({feature: entry["weights"][feature] for feature in scorer.names})
        if entry["dev_bleu"] is not None:
            model.dev_scores[name] = float(entry["dev_bleu"])
    return model

"""From a user's files to a tuned model."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import islice
from pathlib import Path
from typing import Any

import torch

from torchsmt.align.links import packed_links, read_links
from torchsmt.api.model import Model
from torchsmt.console import DEFAULT_MEMORY
from torchsmt.corpus.encoded import build_corpus, encode_text, links_for
from torchsmt.corpus.parallel import Reading, open_parallel, parallel_paths
from torchsmt.corpus.segments import Text, learn_pipeline, open_text
from torchsmt.engine.added import Features, named_features, prototypes
from torchsmt.engine.settings import SYSTEMS, Settings
from torchsmt.engine.tuning import DevSet, tune_system
from torchsmt.errors import InputError, unknown_name
from torchsmt.jobs.scratch import Scratch
from torchsmt.jobs.stages import Artifact, Stages
from torchsmt.jobs.workers import Workers
from torchsmt.learning.features import learn_feature
from torchsmt.learning.resources import Resources
from torchsmt.ops.ragged import Ragged, where
from torchsmt.progress import log
from torchsmt.settings import override
from torchsmt.storage.directory import CACHE, claim
from torchsmt.storage.files import Bundle
from torchsmt.systems.contract import System
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import PathLike, display_name, require_same_length
from torchsmt.text.vocabulary import Vocabulary
from torchsmt.tune.loop import Tuned, tuner_named


@dataclass(frozen=True)
class Files:
    train: Sequence[PathLike]  # the source and the target, or one file with both
    dev: Sequence[PathLike] = ()  # likewise, with any number of references
    monolingual: Sequence[PathLike] = ()
    links: PathLike | None = None
    gold_links: PathLike | None = None
    encoding: str | None = None
    columns: str = ""
    code: Path = Path()  # where the import paths of features start


def train(
    source: PathLike | None = None,
    target: PathLike | None = None,
    out: PathLike | None = None,
    *,
    corpus: PathLike | None = None,
    dev_corpus: PathLike | None = None,
    columns: str = "",
    dev_source: PathLike | None = None,
    dev_target: PathLike | Sequence[PathLike] = (),
    monolingual: PathLike | Sequence[PathLike] = (),
    links: PathLike | None = None,
    gold_links: PathLike | None = None,
    encoding: str | None = None,
    settings: Mapping[str, Any] | None = None,
    threads: int = 1,
    features: Features = (),
    device: torch.device | str = "cpu",
    memory: str = DEFAULT_MEMORY,
    scheduler: str | None = None,
) -> Model:
    """Train, tune and save a model in `out`. The same call resumes an interrupted run."""
    if out is None:
        raise TypeError("train() needs `out`, the folder for the model.")
    paths = parallel_paths(corpus, source, [] if target is None else [target])
    dev = []
    if (references := _several(dev_target)) or dev_source or dev_corpus:
        dev = parallel_paths(dev_corpus, dev_source, references, "--dev-")
    files = Files(paths, dev, _several(monolingual), links, gold_links, encoding, columns)
    chosen = override(Settings(), settings or {})
    with Workers(threads, memory, scheduler) as workers:
        return Training(files, chosen, Path(out), workers, features, device).run()


def _several(paths: PathLike | Sequence[PathLike]) -> list[PathLike]:
    return list(paths) if isinstance(paths, Sequence) and not isinstance(paths, str) else [paths]


class Training:
    """Making one reads and checks every input, so that a fault shows before the long work."""

    def __init__(
        self,
        files: Files,
        settings: Settings,
        out: Path,
        workers: Workers,
        features: Features = (),
        device: torch.device | str = "cpu",
    ) -> None:
        self.out = out
        self.names = settings.system_names
        self.initial_weights: dict[str, torch.Tensor] = {}  # of the last run, by system
        self.tuned: dict[str, Tuned] = {}  # likewise
        tuner_named(settings.tune.tuner)
        if settings.default_system not in ("", *self.names):
            raise unknown_name("default_system for this model", settings.default_system, self.names)
        given = named_features(features)
        self.features = {
            name: prototypes(named_features(settings.features_of(name), files.code) | given)
            for name in self.names
        }
        most = settings.corpus.max_pairs or None
        encoding = files.encoding
        reading = Reading(encoding, settings.languages, files.columns)
        parallel = open_parallel(files.train, reading, most)
        (source, target) = parallel.texts
        reading = replace(reading, languages=parallel.languages)
        self.settings = settings = settings.with_languages(parallel.languages)
        dev = open_parallel(files.dev, reading).documents() if files.dev else []
        extra = [open_text(path, encoding) for path in files.monolingual]
        links, gold = _read_links(files, source, most)
        claim(out)
        self.stages = Stages(out / CACHE, workers, settings.corpus.shard_words)
        self.checksums = {"source": source.checksum(), "target": target.checksum()}

        hold_out = not dev and settings.tune.tuner != "none"
        text = self._prepare_text(source, target, hold_out)
        self.pipelines = (
            TextPipeline.from_bundle(text.bundle.part("source_text")),
            TextPipeline.from_bundle(text.bundle.part("target_text")),
        )
        self.resources = Resources(
            self.stages,
            text,
            settings.align,
            settings.lm,
            settings.syntax,
            settings.languages,
            settings.prune,
            settings.corpus.sample_words,
            threads=workers.threads,
            device=torch.device(device),
        )
        if files.links and links is not None:
            self.resources.given_links = self._links(links, files.links)
        if files.gold_links and gold is not None:
            self.resources.gold_links = self._links(gold, files.gold_links)
        if extra:
            self.resources.monolingual = self._prepare_monolingual(extra)

        if held := text.bundle["held_out"].tolist():
            log.warning("No dev set was given: holding out %s training pairs.", f"{len(held):,}")
            dev = [source.select(held), target.select(held)]
        elif hold_out:
            log.warning("No dev set was given and none can be spared: the weights stay untuned.")
        self.dev = DevSet.of(dev, self.pipelines) if dev else None
        self.checksums |= {f"dev{i}": document.checksum() for i, document in enumerate(dev)}
        self.checksums |= {
            f"monolingual{i}": document.checksum() for i, document in enumerate(extra)
        }

    def run(self, seed: int | None = None, save: bool = True) -> Model:
        settings = self.settings if seed is None else replace(self.settings, seed=seed)
        model = Model([], self.pipelines, settings, self.checksums)
        for name in self.names:
            model.systems[name] = SYSTEMS[name].learn(
                self.resources, getattr(settings, name), *model.bases(name)
            )
            self._add_features(model.system(name))
            model.to(self.resources.device)
            self.initial_weights[name] = model.system(name).scorer.weights
            if self.dev:
                self.tuned[name] = tune_system(model, name, self.dev, self.stages)
            model.cpu()  # where the next system is put together
        if save:
            model.save(self.out)
        return model.to(self.resources.device)

    def _add_features(self, system: System) -> None:
        for name, prototype in self.features[system.name].items():
            if prototype is None:
                feature = learn_feature(name, self.resources, self.settings.feature)
            else:
                feature = copy.deepcopy(prototype)
            system.add_feature(name, feature)

    def _links(self, links: Ragged, path: PathLike) -> Artifact:
        return Artifact.of(
            Bundle.of(links=links_for(self.resources.corpus, links, display_name(path)))
        )

    def _prepare_text(self, source: Text, target: Text, hold_out: bool) -> Artifact:
        settings = self.settings
        texts = (source, target)
        languages = settings.languages
        casing = settings.pretokenized, settings.lowercase

        def compute(scratch: Scratch) -> Bundle:
            left = learn_pipeline(source, languages[0], *casing, scratch)
            right = learn_pipeline(target, languages[1], *casing, scratch)
            bundle = Bundle.of(source_text=left.to_bundle(), target_text=right.to_bundle())
            corpus = build_corpus(texts, (left, right), settings.corpus, scratch, hold_out)
            return Bundle(bundle.tensors | corpus.tensors, bundle.values)

        inputs = [self.checksums, languages, casing, settings.corpus, hold_out]
        return self.stages.sharded("text", inputs, compute)

    def _prepare_monolingual(self, texts: Sequence[Text]) -> Artifact:
        def compute(scratch: Scratch) -> Bundle:
            vocabulary = Vocabulary(self.resources.corpus.target_vocabulary)
            encoded = [encode_text(scratch, own, self.pipelines[1], vocabulary)[0] for own in texts]
            shards = (
                text.select(rows) for text in encoded for rows in scratch.shards(text.lengths)
            )
            text = scratch.join_texts(own.select(where(own.lengths > 0)) for own in shards)
            return Bundle.of(text=text, vocabulary=vocabulary.to_tensor())

        inputs = [self.resources.text, *(text.checksum() for text in texts)]
        return self.stages.sharded("monolingual", inputs, compute)


def _read_links(
    files: Files, source: Text, most: int | None
) -> tuple[Ragged | None, Ragged | None]:
    """The user's links for all pairs, and the sure gold links of the first."""
    links = gold = None
    if files.links:
        links = packed_links(
            every for _, every in islice(read_links(files.links, files.encoding), most)
        )
        require_same_length((source.name, source), (display_name(files.links), links))
    if files.gold_links:
        rows = islice(read_links(files.gold_links, files.encoding, first=1), most)
        gold = packed_links(sure for sure, _ in rows)
        if len(gold) > len(source):
            raise InputError(f"{files.gold_links} has more lines than {source.name}.")
        if len(gold.values) == 0:
            raise InputError(f"{files.gold_links} has no sure link, written i-j.")
    return links, gold

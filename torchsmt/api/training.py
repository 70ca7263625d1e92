"""From a user's files to a tuned model."""

import copy
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import torch

from torchsmt.align.links import Link, read_links
from torchsmt.api.added import Features, named_features, prototypes
from torchsmt.api.model import Model
from torchsmt.api.settings import SYSTEMS, Settings
from torchsmt.api.tuning import DevSet, tune_system
from torchsmt.errors import InputError
from torchsmt.ops.ragged import Ragged, where
from torchsmt.progress import log
from torchsmt.settings import override
from torchsmt.storage.directory import CACHE, claim
from torchsmt.storage.files import Bundle
from torchsmt.storage.stages import Artifact, Stages
from torchsmt.syntax.documents import Document, learn_pipeline, read_document, read_parallel
from torchsmt.systems.contract import System
from torchsmt.systems.corpus import build_corpus, encode_document, links_for
from torchsmt.systems.optional import learn_feature
from torchsmt.systems.resources import Resources
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import PathLike, display_name, require_same_length
from torchsmt.text.vocabulary import Vocabulary
from torchsmt.tune.loop import Tuned, tuner_named


@dataclass(frozen=True)
class Files:
    source: PathLike
    target: PathLike
    dev: Sequence[PathLike] = ()  # the source, then its references
    monolingual: Sequence[PathLike] = ()
    links: PathLike | None = None
    gold_links: PathLike | None = None
    encoding: str | None = None
    code: Path = Path()  # where the import paths of features start


def train(
    source: PathLike,
    target: PathLike,
    out: PathLike,
    *,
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
) -> Model:
    """Train, tune and save a model in `out`. The same call resumes an interrupted run."""
    references = _several(dev_target)
    if (dev_source is None) != (not references):
        raise InputError("A dev set needs both sides: give --dev-source and --dev-target.")
    dev = [] if dev_source is None else [dev_source, *references]
    files = Files(source, target, dev, _several(monolingual), links, gold_links, encoding)
    chosen = override(Settings(), settings or {})
    return Training(files, chosen, Path(out), features, device).run(threads)


def _several(paths: PathLike | Sequence[PathLike]) -> list[PathLike]:
    return list(paths) if isinstance(paths, Sequence) and not isinstance(paths, str) else [paths]


class Training:
    """Making one reads and checks every input, so that a fault shows before the long work."""

    def __init__(
        self,
        files: Files,
        settings: Settings,
        out: Path,
        features: Features = (),
        device: torch.device | str = "cpu",
    ) -> None:
        self.settings, self.out = settings, out
        self.names = settings.system_names
        self.initial_weights: dict[str, torch.Tensor] = {}  # of the last run, by system
        self.tuned: dict[str, Tuned] = {}  # likewise
        tuner_named(settings.tune.tuner)
        given = named_features(features)
        self.features = {
            name: prototypes(named_features(settings.features_of(name), files.code) | given)
            for name in self.names
        }
        source, target = read_parallel([files.source, files.target], files.encoding)
        dev = read_parallel(files.dev, files.encoding) if files.dev else []
        extra = [read_document(path, files.encoding) for path in files.monolingual]
        links = read_links(files.links, files.encoding) if files.links else None
        if files.links and links is not None:
            require_same_length((source.name, source), (display_name(files.links), links))
        gold = read_links(files.gold_links, files.encoding, first=1) if files.gold_links else []
        if len(gold) > len(source):
            raise InputError(f"{files.gold_links} has more lines than {source.name}.")
        if files.gold_links and not any(sure for sure, _ in gold):
            raise InputError(f"{files.gold_links} has no sure link, written i-j.")
        claim(out)
        self.stages = Stages(out / CACHE)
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
            (settings.source_lang, settings.target_lang),
            (source.trees, target.trees),
            device=torch.device(device),
        )
        if files.links and links is not None:
            self.resources.given_links = self._links([every for _, every in links], files.links)
        if files.gold_links:
            self.resources.gold_links = self._links([sure for sure, _ in gold], files.gold_links)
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

    def run(self, threads: int, seed: int | None = None, save: bool = True) -> Model:
        settings = self.settings if seed is None else replace(self.settings, seed=seed)
        self.resources.threads = threads
        model = Model([], self.pipelines, settings, self.checksums)
        for name in self.names:
            model.systems[name] = SYSTEMS[name].learn(
                self.resources, getattr(settings, name), *model.bases(name)
            )
            self._add_features(model.system(name))
            model.to(self.resources.device)
            self.initial_weights[name] = model.system(name).scorer.weights
            if self.dev:
                self.tuned[name] = tune_system(model, name, self.dev, self.stages, threads)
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

    def _links(self, links: Sequence[list[Link]], path: PathLike) -> Artifact:
        return Artifact.of(
            Bundle.of(links=links_for(self.resources.corpus, links, display_name(path)))
        )

    def _prepare_text(self, source: Document, target: Document, hold_out: bool) -> Artifact:
        settings = self.settings
        languages, casing = (
            (settings.source_lang, settings.target_lang),
            (settings.pretokenized, settings.lowercase),
        )

        def compute() -> Bundle:
            left = learn_pipeline(source.segments, languages[0], *casing)
            right = learn_pipeline(target.segments, languages[1], *casing)
            corpus = build_corpus((source, target), (left, right), settings.corpus)
            count = min(settings.corpus.held_out, len(corpus.rows) // 10) if hold_out else 0
            held = torch.zeros(len(corpus.rows), dtype=torch.bool)
            held[(2 * torch.arange(count) + 1) * len(held) // max(2 * count, 1)] = (
                True  # evenly spread
            )
            bundle = Bundle.of(
                source_text=left.to_bundle(),
                target_text=right.to_bundle(),
                held_out=corpus.rows[held],
            )
            bundle.tensors |= corpus.select(where(~held)).to_bundle().tensors
            return bundle

        return self.stages.run(
            "text", [self.checksums, languages, casing, settings.corpus, hold_out], compute
        )

    def _prepare_monolingual(self, documents: Sequence[Document]) -> Artifact:
        def compute() -> Bundle:
            vocabulary = Vocabulary(self.resources.corpus.target_vocabulary)
            text = Ragged.cat(
                [encode_document(d, self.pipelines[1], vocabulary) for d in documents]
            )
            return Bundle.of(
                text=text.select(where(text.lengths > 0)), vocabulary=vocabulary.to_tensor()
            )

        return self.stages.run(
            "monolingual", [self.resources.text, *map(Document.checksum, documents)], compute
        )

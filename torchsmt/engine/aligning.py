"""An aligner for raw text: training it, its directory, and linking new pairs."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from pathlib import Path

from torchsmt.align.aligner import align
from torchsmt.align.links import Link, Linked
from torchsmt.align.new_pairs import LINK_MODEL, MAX_LINKED_TOKENS, LinkModel, learn_link_model
from torchsmt.corpus.encoded import Corpus, Findings, build_corpus
from torchsmt.corpus.orthography import learn_pipeline
from torchsmt.corpus.parallel import ParallelText
from torchsmt.corpus.segments import Segment, read_segment
from torchsmt.engine.encoding import sides_of
from torchsmt.engine.engine import TEXT_PARTS
from torchsmt.engine.preparation import Pipelines, checked_segments
from torchsmt.engine.settings import Settings
from torchsmt.errors import InputError
from torchsmt.jobs.scratch import Scratch
from torchsmt.ops.ragged import Ragged
from torchsmt.progress import log
from torchsmt.storage.directory import locate, open_parts, save_directory
from torchsmt.storage.files import Bundle
from torchsmt.storage.manifest import Manifest, read_manifest
from torchsmt.text.carrying import with_tags_of
from torchsmt.text.passage import Line
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import PathLike, require_same_length

# Every line gets its links unless it is very long, however unfit it would be for training.
LENIENT = {
    "corpus.max_length": MAX_LINKED_TOKENS,
    "corpus.max_ratio": MAX_LINKED_TOKENS,
    "corpus.clean": False,
}


@dataclass(frozen=True)
class Alignment:
    """A sentence pair's tokens as they were typed, and its links, which count them from 0."""

    source_tokens: tuple[str, ...]
    target_tokens: tuple[str, ...]
    links: tuple[Link, ...]


class Aligner:
    """Made by `torchsmt.train_aligner` or `torchsmt.load_aligner`."""

    def __init__(self, stored: Bundle, pipelines: Pipelines, languages: tuple[str, str]) -> None:
        self.stored = stored
        self.pipelines = pipelines
        self.languages = languages
        self._model = LinkModel(stored)

    def align(self, sources: Iterable[Segment], targets: Iterable[Segment]) -> list[Alignment]:
        """The links of each pair of lines. A pair with an empty or very long side has none."""
        pairs = self._read(checked_segments(sources), checked_segments(targets), whole=False)
        return [
            Alignment(source.typed, target.typed, tuple(links))
            for (source, target), links in zip(pairs, self._links(pairs), strict=True)
        ]

    def carry_tags(self, sources: Iterable[str], translations: Iterable[str]) -> list[str]:
        """Each translation as it is, with its source's tags around the words that match."""
        if self.pipelines[0].tokenizer is None:
            raise InputError("This aligner takes tokens as given, so it sees no tags.")
        texts = checked_segments(translations)
        pairs = self._read(checked_segments(sources), texts, whole=True)
        return [
            with_tags_of(source, str(text), target, links)
            for (source, target), text, links in zip(pairs, texts, self._links(pairs), strict=True)
        ]

    def save(self, folder: PathLike) -> None:
        """Write its directory, or replace the aligner in one. Other files are left alone."""
        texts = zip(TEXT_PARTS, self.pipelines, strict=True)
        parts = {name: pipeline.to_bundle() for name, pipeline in texts}
        settings = {"source_lang": self.languages[0], "target_lang": self.languages[1]}
        manifest = Manifest(kind="aligner", settings=settings)
        save_directory(Path(folder), manifest, {LINK_MODEL: self.stored, **parts})

    def _read(
        self, sources: Sequence[Segment], targets: Sequence[Segment], whole: bool
    ) -> list[tuple[Line, Line]]:
        require_same_length(("The source", sources), ("the target", targets))
        source_side, target_side = self.pipelines
        return [
            (read_segment(source, source_side, whole), read_segment(target, target_side, whole))
            for source, target in zip(sources, targets, strict=True)
        ]

    def _links(self, pairs: Sequence[tuple[Line, Line]]) -> list[list[Link]]:
        return self._model.link([(source.forms, target.forms) for source, target in pairs])


def open_aligner(name: PathLike) -> Aligner:
    folder = locate(name)
    manifest = read_manifest(folder)
    if LINK_MODEL not in manifest.files:
        raise InputError(f"{folder} holds no aligner. Make one with torchsmt align --save.")
    parts = open_parts(folder, manifest)
    source, target = (TextPipeline.from_bundle(parts[n], with_steps=False) for n in TEXT_PARTS)
    languages = manifest.settings.get("source_lang", ""), manifest.settings.get("target_lang", "")
    return Aligner(parts[LINK_MODEL], (source, target), languages)


@dataclass(frozen=True)
class AlignedText:
    """A parallel text that was aligned by training on it."""

    pipelines: Pipelines
    languages: tuple[str, str]
    corpus: Corpus
    links: Ragged  # of the corpus's pairs
    settings: Settings

    @staticmethod
    def of(parallel: ParallelText, settings: Settings, scratch: Scratch) -> "AlignedText":
        source, target = parallel.texts
        source_side, target_side = sides_of(settings, parallel.languages)
        pipelines = (
            learn_pipeline(source, source_side, scratch),
            learn_pipeline(target, target_side, scratch),
        )
        stored = build_corpus((source, target), pipelines, settings.corpus, scratch)
        for notice in Findings.from_bundle(stored).notices():
            log.warning("%s", notice)
        corpus = Corpus.from_bundle(stored)
        vocabularies = corpus.source_vocabulary, corpus.target_vocabulary
        links = align(corpus.source, corpus.target, *vocabularies, settings.align, scratch)
        return AlignedText(pipelines, parallel.languages, corpus, links, settings)

    def aligner(self, scratch: Scratch) -> Aligner:
        corpus = self.corpus
        linked = Linked(corpus.source, corpus.target, self.links)
        shards = map(linked.select, scratch.shards(linked.lengths))
        vocabularies = corpus.source_vocabulary, corpus.target_vocabulary
        stored = learn_link_model(shards, vocabularies, self.settings.align)
        return Aligner(stored, self.pipelines, self.languages)

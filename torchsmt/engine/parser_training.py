"""Trains a parser from files."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from torchsmt.align.aligner import align
from torchsmt.align.settings import AlignSettings
from torchsmt.corpus.encoded import Corpus, build_corpus
from torchsmt.corpus.segments import Document, bare_tokens_of, read_document, read_parallel
from torchsmt.corpus.settings import CorpusSettings
from torchsmt.engine.parsing import TextParser
from torchsmt.errors import InputError
from torchsmt.jobs.stages import Stages
from torchsmt.progress import log
from torchsmt.settings import override
from torchsmt.storage.directory import CACHE, claim, save_directory
from torchsmt.storage.files import Bundle
from torchsmt.storage.manifest import Manifest
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.parser.settings import ParserSettings
from torchsmt.syntax.parser.storage import PARSER, TEXT, read_parser
from torchsmt.syntax.parser.training import train_parser
from torchsmt.syntax.projection import project_corpus
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import PathLike
from torchsmt.text.tokenizer import Tokenizer


@dataclass(frozen=True)
class Projection:
    """Text in the parser's language, and its translation as trees or as text for `parser`."""

    text: PathLike
    translation: PathLike
    parser: PathLike | None


def read_treebank(path: PathLike, encoding: str | None = None) -> list[Tree]:
    document = read_document(path, encoding)
    if not document.trees:
        raise InputError(f"{document.name} holds no trees. A treebank is a CoNLL-U file.")
    return document.trees


def learn_parser(
    treebanks: Sequence[PathLike],
    projection: Projection | None,
    out: Path,
    language: str,
    changes: Mapping[str, Any],
    pretokenized: bool = False,
    encoding: str | None = None,
) -> TextParser:
    """Train a parser and save it in `out`."""
    settings = override(ParserSettings(), changes)
    if not treebanks and projection is None:
        raise InputError("Give a treebank with --train, or parallel text with --project.")
    annotated = [tree for path in treebanks for tree in read_treebank(path, encoding)]
    parallel = (
        read_parallel([projection.text, projection.translation], encoding) if projection else []
    )
    helper = None
    if projection and projection.parser:
        helper = TextParser(*read_parser(projection.parser))
    if parallel and not (helper or parallel[1].trees):
        raise InputError(f"{parallel[1].name} has no trees. Name its parser with --project-parser.")
    claim(out, "parser")
    pipeline = TextPipeline(None if pretokenized else Tokenizer.for_language(language))
    sources = [Document("", annotated, ()), *parallel]
    data = {
        name: d.checksum()
        for name, d in zip(("trees", "text", "translation"), sources, strict=False)
    }

    def compute() -> Bundle:
        projected = []
        if parallel:
            text, other = parallel
            trees = other.trees or (
                helper.parse(other.segments, pretokenized=pretokenized) if helper else []
            )
            projected = _project(
                text, Document(other.name, trees, other.lines), pipeline, not annotated
            )
        log.info("%d annotated and %d projected trees", len(annotated), len(projected))
        return train_parser(annotated, projected, language, settings).to_bundle()

    inputs = [data, helper and helper.stored.digest(), language, pretokenized, settings]
    trained = Stages(out / CACHE).run("parser", inputs, compute).bundle
    manifest = Manifest(kind="parser", settings=dataclasses.asdict(settings), data=data)
    save_directory(out, manifest, {PARSER: trained, TEXT: pipeline.to_bundle()})
    return TextParser(trained, pipeline.to_bundle())


def _project(
    text: Document, parsed: Document, pipeline: TextPipeline, complete: bool
) -> list[Tree]:
    folding = dataclasses.replace(pipeline, lowercase=True)
    corpus = Corpus.from_bundle(
        build_corpus((text, parsed), (folding, folding), CorpusSettings(), bare=True)
    )
    vocabularies = corpus.source_vocabulary, corpus.target_vocabulary
    links = align(corpus.source, corpus.target, *vocabularies, AlignSettings()).tolist()
    rows = corpus.rows.tolist()
    trees = parsed.trees
    tokens = (bare_tokens_of(text.segments[row], pipeline) for row in rows)
    return project_corpus(zip(tokens, (trees[row] for row in rows), links, strict=True), complete)

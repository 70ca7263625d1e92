"""A parallel corpus as word ids, without the pairs that are unfit to train on."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch

from torchsmt.align.links import Link, check_links
from torchsmt.errors import InputError
from torchsmt.ops.ragged import Ragged
from torchsmt.progress import log, progress
from torchsmt.settings import bounded
from torchsmt.storage.files import Bundle
from torchsmt.syntax.documents import Document, tokens_of
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import MAX_TOKENS, line_error
from torchsmt.text.vocabulary import Vocabulary


@dataclass(frozen=True)
class CorpusSettings:
    max_length: int = bounded(100, 1, MAX_TOKENS)  # tokens on either side of a training pair
    max_ratio: float = bounded(9.0, 1)  # of the longer side's length to the shorter's
    held_out: int = bounded(1000, 1)  # pairs taken as the dev set if there is none; a tenth at most


@dataclass(frozen=True)
class Corpus:
    source: Ragged
    target: Ragged
    source_vocabulary: Vocabulary
    target_vocabulary: Vocabulary
    rows: torch.Tensor  # of each pair in the documents, to keep trees and links in step

    def select(self, pairs: torch.Tensor) -> "Corpus":
        source, target = self.source.select(pairs), self.target.select(pairs)
        return replace(self, source=source, target=target, rows=self.rows[pairs])

    def to_bundle(self) -> Bundle:
        return Bundle.of(
            source=self.source,
            target=self.target,
            source_vocabulary=self.source_vocabulary.to_tensor(),
            target_vocabulary=self.target_vocabulary.to_tensor(),
            rows=self.rows,
        )

    @staticmethod
    def from_bundle(bundle: Bundle) -> "Corpus":
        return Corpus(
            bundle.ragged("source"),
            bundle.ragged("target"),
            Vocabulary.from_tensor(bundle["source_vocabulary"]),
            Vocabulary.from_tensor(bundle["target_vocabulary"]),
            bundle["rows"],
        )


def encode_document(document: Document, pipeline: TextPipeline, vocabulary: Vocabulary) -> Ragged:
    """The word ids of every segment. New words join `vocabulary`."""
    segments = progress(document.segments, f"reading {document.name}")
    folded = (pipeline.fold_case(tokens_of(segment, pipeline)) for segment in segments)
    return Ragged.from_lists([vocabulary.add(token) for token in tokens] for tokens in folded)


def build_corpus(
    documents: tuple[Document, Document],
    pipelines: tuple[TextPipeline, TextPipeline],
    settings: CorpusSettings,
) -> Corpus:
    vocabularies = Vocabulary(), Vocabulary()
    source, target = map(encode_document, documents, pipelines, vocabularies)
    lengths = zip(source.lengths.tolist(), target.lengths.tolist(), strict=True)
    faults = [_fault(min(pair), max(pair), settings) for pair in lengths]
    for fault, count in Counter(filter(None, faults)).items():
        first = documents[0].lines[faults.index(fault)]
        log.warning(
            "Left out %s %s (the first at line %d).",
            f"{count:,} pair{'s' * (count > 1)}",
            fault,
            first,
        )
    rows = torch.tensor([row for row, fault in enumerate(faults) if not fault], dtype=torch.int64)
    if len(rows) == 0:
        raise InputError(
            f"{documents[0].name} and {documents[1].name} have no usable sentence pair."
        )
    return Corpus(source.select(rows), target.select(rows), *vocabularies, rows)


def _fault(shorter: int, longer: int, settings: CorpusSettings) -> str:
    if shorter == 0:
        return "with an empty side"
    if longer > settings.max_length:
        return f"longer than corpus.max_length={settings.max_length} tokens"
    if longer > settings.max_ratio * shorter:
        return f"with a length ratio above corpus.max_ratio={settings.max_ratio:g}"
    return ""


def links_for(corpus: Corpus, links: Sequence[list[Link]], name: str) -> Ragged:
    """The user's links, which cover the first pairs read, for those that are in `corpus`."""
    rows = [row for row in corpus.rows.tolist() if row < len(links)]
    if not rows:
        raise InputError(f"{name} links none of the pairs that are used in training.")
    lengths = corpus.source.lengths.tolist(), corpus.target.lengths.tolist()
    for row, source_length, target_length in zip(rows, *lengths, strict=False):
        try:
            check_links(links[row], source_length, target_length)
        except ValueError as error:
            advice = "Links count tokens, so tokenise the text and give --pretokenized."
            raise line_error(name, row + 1, f"{error} {advice}") from None
    return Ragged.from_pairs(links[row] for row in rows)

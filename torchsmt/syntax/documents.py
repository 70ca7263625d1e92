"""Reads a file of sentences, be they lines of text or CoNLL-U trees."""

import hashlib
import os
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

from torchsmt.syntax.conllu import Tree, is_first_word, is_metadata, parse_conllu
from torchsmt.text.casing import Truecaser
from torchsmt.text.contractions import Contractions
from torchsmt.text.detokenizer import Detokenizer
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import STDIN, PathLike, display_name, read_lines, require_same_length
from torchsmt.text.tokenizer import Tokenizer

Segment = str | Tree  # a sentence as the user gave it

_CONLLU_NAMES = tuple(
    kind + packing
    for kind in (".conllu", ".conll", ".conllx")
    for packing in ("", ".gz", ".bz2", ".xz")
)


@dataclass(frozen=True)
class Document:
    name: str
    segments: Sequence[Segment]
    lines: Sequence[int]  # where each segment starts in the file

    def __len__(self) -> int:
        return len(self.segments)

    @property
    def trees(self) -> list[Tree]:
        """Empty for plain text."""
        return [segment for segment in self.segments if isinstance(segment, Tree)]

    def checksum(self) -> str:
        """Of the decoded content, so that saving a file in another encoding changes nothing."""
        digest = hashlib.sha256()
        for segment in self.segments:
            digest.update(f"{segment}\n".encode())
        return digest.hexdigest()

    def select(self, rows: Sequence[int]) -> "Document":
        return Document(self.name, [self.segments[i] for i in rows], [self.lines[i] for i in rows])


def stream_segments(path: PathLike, encoding: str | None = None) -> Iterator[tuple[int, Segment]]:
    """(line number, segment). CoNLL-U is known by the file's name or by its first word line."""
    lines, start = read_lines(path, encoding), []
    for line in lines:
        start.append(line)
        # On a pipe, looking ahead would hold up the answer, so only a clear header makes us wait.
        may_wait = path != STDIN or is_metadata(start[0])
        if not (may_wait and (line.startswith("#") or not line.strip())):
            break
    if os.fspath(path).lower().endswith(_CONLLU_NAMES) or (start and is_first_word(start[-1])):
        yield from parse_conllu(chain(start, lines), path)
    else:
        yield from enumerate(chain(start, lines), 1)


def read_document(path: PathLike, encoding: str | None = None) -> Document:
    numbered = list(stream_segments(path, encoding))
    return Document(display_name(path), [s for _, s in numbered], [n for n, _ in numbered])


def read_parallel(paths: Sequence[PathLike], encoding: str | None = None) -> list[Document]:
    documents = [read_document(path, encoding) for path in paths]
    require_same_length(*((document.name, document) for document in documents))
    return documents


def tokens_of(segment: Segment, pipeline: TextPipeline) -> list[str]:
    """The tokens in their original case. A tree's words are its tokens."""
    return list(segment.forms) if isinstance(segment, Tree) else pipeline.split(segment)


def text_of(segment: Segment, pipeline: TextPipeline) -> str:
    """The segment as a reference for output that went through `pipeline`."""
    text = pipeline.join(segment.forms) if isinstance(segment, Tree) else segment
    return " ".join((text.lower() if pipeline.lowercase else text).split())


def learn_pipeline(
    segments: Sequence[Segment], language: str, pretokenized: bool, lowercase: bool = False
) -> TextPipeline:
    if pretokenized:
        return TextPipeline(lowercase=lowercase)
    plain = TextPipeline(tokenizer := Tokenizer.for_language(language))
    spacing = Detokenizer.learn(tokenizer.chunks(s) for s in segments if isinstance(s, str))
    casing = Truecaser() if lowercase else Truecaser.learn(tokens_of(s, plain) for s in segments)
    contractions = Contractions.learn(
        (s.forms, s.contractions) for s in segments if isinstance(s, Tree)
    )
    return TextPipeline(tokenizer, casing, spacing, lowercase, contractions)

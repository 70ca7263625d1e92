"""Reads a file of sentences, be they lines of text or CoNLL-U trees."""

import hashlib
import os
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice

from torchsmt.errors import InputError
from torchsmt.jobs.scratch import Scratch
from torchsmt.syntax.conllu import Tree, is_first_word, is_metadata, parse_conllu
from torchsmt.text.passage import Line
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reader import read_line, read_words
from torchsmt.text.reading import (
    STDIN,
    PathLike,
    display_name,
    has_suffix,
    read_lines,
    require_same_length,
)
from torchsmt.text.tokens import given_tokens
from torchsmt.text.writer import write_words

Segment = str | Tree  # a sentence as the user gave it

_BYTES_PER_WORD = 1000  # in a task that holds a shard of text or trees


class Text:
    """Segments that can be read again and again."""

    name: str

    def __len__(self) -> int:
        raise NotImplementedError

    def numbered(self) -> Iterator[tuple[int, Segment]]:
        """With the line where each starts."""
        raise NotImplementedError

    def __iter__(self) -> Iterator[Segment]:
        return (segment for _, segment in self.numbered())

    @property
    def has_trees(self) -> bool:
        return isinstance(next(iter(self), None), Tree)

    def checksum(self) -> str:
        """Of the decoded content, so that saving a file in another encoding changes nothing."""
        return _survey(self)[1]

    def line_of(self, row: int) -> int:
        return next(islice(self.numbered(), row, None))[0]

    def select(self, rows: Iterable[int]) -> "Document":
        """In the order of the text."""
        wanted = set(rows)
        entries = [entry for row, entry in enumerate(self.numbered()) if row in wanted]
        return Document(self.name, [s for _, s in entries], [n for n, _ in entries])


def _survey(segments: Iterable[Segment]) -> tuple[int, str]:
    digest = hashlib.sha256()
    count = 0
    for segment in segments:
        digest.update(f"{segment}\n".encode())
        count += 1
    return count, digest.hexdigest()


@dataclass(frozen=True)
class Document(Text):
    """A text in memory."""

    name: str
    segments: Sequence[Segment]
    lines: Sequence[int]  # where each segment starts in the file

    def __len__(self) -> int:
        return len(self.segments)

    def __iter__(self) -> Iterator[Segment]:
        return iter(self.segments)

    def numbered(self) -> Iterator[tuple[int, Segment]]:
        return zip(self.lines, self.segments, strict=True)

    @property
    def trees(self) -> list[Tree]:
        """Empty for plain text."""
        return [segment for segment in self.segments if isinstance(segment, Tree)]


class Streamed(Text):
    """A file that stays on disk. Making one reads it through, so that any fault shows at once."""

    def __init__(self, path: PathLike, read: Callable[[], Iterable[tuple[int, Segment]]]) -> None:
        self.name = display_name(path)
        self.path = path
        self._read = read
        self._stamp = self._modified()
        self._length, self._checksum = _survey(self)

    def __len__(self) -> int:
        return self._length

    def checksum(self) -> str:
        return self._checksum

    def numbered(self) -> Iterator[tuple[int, Segment]]:
        yield from self._read()
        if self._modified() != self._stamp:
            raise InputError(f"{self.name} changed while it was being read. Start again.")

    def _modified(self) -> tuple[int, int] | None:
        status = os.stat(self.path) if can_reread(self.path) else None
        return status and (status.st_size, status.st_mtime_ns)


class Extended(Text):
    """A text with more lines after its last."""

    def __init__(self, text: Text, more: Sequence[str]) -> None:
        self.name = text.name
        self._text = text
        self._more = more

    def __len__(self) -> int:
        return len(self._text) + len(self._more)

    def numbered(self) -> Iterator[tuple[int, Segment]]:
        line = 0
        for line, segment in self._text.numbered():
            yield line, segment
        yield from enumerate(self._more, line + 1)


def can_reread(path: PathLike) -> bool:
    return path != STDIN and os.path.isfile(path)


def open_text(path: PathLike, encoding: str | None = None, most: int | None = None) -> Text:
    """Of the first `most` segments. What can be read only once, such as a pipe, is held whole."""
    if can_reread(path):
        return Streamed(path, lambda: islice(stream_segments(path, encoding), most))
    document = read_document(path, encoding)
    return Document(document.name, document.segments[:most], document.lines[:most])


def shards_of(text: Text, scratch: Scratch) -> Iterator[list[Segment]]:
    """At least one. A line counts as one word for every four characters."""
    shard, room = list[Segment](), (most := scratch.words_at_once(_BYTES_PER_WORD))
    for segment in text:
        if room <= 0:
            yield shard
            shard = []
            room = most
        shard.append(segment)
        room -= 1 + len(segment) // (1 if isinstance(segment, Tree) else 4)
    yield shard


def stream_segments(path: PathLike, encoding: str | None = None) -> Iterator[tuple[int, Segment]]:
    """(line number, segment). CoNLL-U is known by the file's name or by its first word line."""
    lines = read_lines(path, encoding)
    start = []
    for line in lines:
        start.append(line)
        # On a pipe, looking ahead would hold up the answer, so only a clear header makes us wait.
        may_wait = path != STDIN or is_metadata(start[0])
        if not (may_wait and (line.startswith("#") or not line.strip())):
            break
    if has_suffix(path, ".conllu", ".conll", ".conllx") or (start and is_first_word(start[-1])):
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


def read_segment(segment: Segment, pipeline: TextPipeline, whole: bool = False) -> Line:
    """A tree's words are its tokens, and it is one sentence."""
    if isinstance(segment, Tree):
        return read_words(segment.forms, pipeline)
    return read_line(segment, pipeline, whole)


def tokens_of(segment: Segment, pipeline: TextPipeline) -> list[str]:
    """The tokens that training has of a line, as they were typed."""
    return list(read_segment(segment, pipeline).typed)


def bare_tokens_of(segment: Segment, pipeline: TextPipeline) -> list[str]:
    """All tokens of a line, with nothing protected or left out."""
    return list(segment.forms) if isinstance(segment, Tree) else pipeline.split(segment)


def text_of(segment: Segment, pipeline: TextPipeline) -> str:
    """The segment as a reference for output that went through `pipeline`."""
    if isinstance(segment, Tree):
        segment = write_words(given_tokens(list(segment.forms), pipeline).forms, pipeline)
    return " ".join((segment.lower() if pipeline.lowercase else segment).split())


def read_plain(paths: Sequence[PathLike], encoding: str | None = None) -> list[list[str]]:
    """Parallel files as lines, with a tree's words for its line."""
    return [[text_of(s, TextPipeline()) for s in d] for d in read_parallel(paths, encoding)]

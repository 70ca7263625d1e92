"""Parallel text: a file for each side, or one file for both."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

from torchsmt.corpus.formats import open_pairs
from torchsmt.corpus.pairs import Languages, Reading
from torchsmt.corpus.segments import Document, Segment, Streamed, Text, open_text
from torchsmt.errors import InputError
from torchsmt.text.languages import base_language
from torchsmt.text.reading import PathLike, require_same_length


@dataclass(frozen=True)
class ParallelText:
    texts: Sequence[Text]  # the source, then the target or the references
    languages: Languages  # the user's, or else those that the file names

    def documents(self) -> list[Document]:
        return [text.select(range(len(text))) for text in self.texts]


def parallel_paths(
    corpus: PathLike | None, source: PathLike | None, targets: Sequence[PathLike], flag: str = "--"
) -> list[PathLike]:
    """The files of one of the two ways to give parallel text. `flag` opens the flags' names."""
    as_one_file = corpus is not None and source is None and not targets
    as_sides = corpus is None and source is not None and bool(targets)
    if not as_one_file and not as_sides:
        raise InputError(
            f"Parallel text needs both sides: give {flag}source and {flag}target, or else one "
            f"file with both as {flag}corpus."
        )
    return [path for path in (corpus, source, *targets) if path is not None]


def open_parallel(
    paths: Sequence[PathLike], reading: Reading, most: int | None = None
) -> ParallelText:
    """The first `most` pairs. A single path holds both sides."""
    if len(paths) == 1:
        return _open_one_file(paths[0], reading, most)
    texts = [open_text(path, reading.encoding, most) for path in paths]
    require_same_length(*((text.name, text) for text in texts))
    return ParallelText(texts, reading.languages)


def _open_one_file(path: PathLike, reading: Reading, most: int | None) -> ParallelText:
    file = open_pairs(path, reading)

    def sources() -> Iterator[tuple[int, Segment]]:
        return ((pair.line, pair.source) for pair in islice(file.pairs(), most))

    def targets() -> Iterator[tuple[int, Segment]]:
        return ((pair.line, pair.target) for pair in islice(file.pairs(), most))

    texts = [Streamed(file.path, sources), Streamed(file.path, targets)]
    source_language = reading.languages[0] or base_language(file.languages[0])
    target_language = reading.languages[1] or base_language(file.languages[1])
    return ParallelText(texts, (source_language, target_language))

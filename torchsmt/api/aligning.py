"""`train_aligner` and `load_aligner`."""

from collections.abc import Mapping
from typing import Any

from torchsmt.corpus.parallel import Reading, open_parallel, parallel_paths
from torchsmt.engine.aligning import LENIENT, AlignedText, Aligner, open_aligner
from torchsmt.engine.settings import Settings
from torchsmt.jobs.scratch import temporary_scratch
from torchsmt.jobs.workers import Workers
from torchsmt.text.reading import PathLike


def train_aligner(
    source: PathLike | None = None,
    target: PathLike | None = None,
    *,
    corpus: PathLike | None = None,
    columns: str = "",
    encoding: str | None = None,
    settings: Mapping[str, Any] | None = None,
    threads: int = 1,
) -> Aligner:
    """Learn to link words from parallel text, which is given as for `train`."""
    chosen = Settings().changed({**LENIENT, **(settings or {})})
    paths = parallel_paths(corpus, source, [] if target is None else [target])
    reading = Reading(encoding, chosen.languages, columns)
    parallel = open_parallel(paths, reading, chosen.corpus.max_pairs or None)
    with (
        Workers(threads) as workers,
        temporary_scratch(workers, chosen.corpus.shard_words) as scratch,
    ):
        return AlignedText.of(parallel, chosen, scratch).aligner(scratch)


def load_aligner(name: PathLike) -> Aligner:
    """Open an aligner's directory, or the aligner of a translation model."""
    return open_aligner(name)

"""`train`."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

import torch

from torchsmt.api.model import Model
from torchsmt.console import DEFAULT_MEMORY
from torchsmt.corpus.parallel import parallel_paths
from torchsmt.engine.features import Features, named_features
from torchsmt.engine.inputs import Files
from torchsmt.engine.settings import Settings
from torchsmt.engine.summary import summary
from torchsmt.engine.training import Training, train_model
from torchsmt.imports import Code
from torchsmt.jobs.workers import Workers
from torchsmt.text.reading import PathLike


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
    code: Iterable[str | type] = (),
) -> Model:
    """Train, tune and save a model in `out`. The same call resumes an interrupted run."""
    if out is None:
        raise TypeError("train() needs `out`, the folder for the model.")
    paths = parallel_paths(corpus, source, [] if target is None else [target])
    references = _several(dev_target)
    has_dev = references or dev_source or dev_corpus
    dev = parallel_paths(dev_corpus, dev_source, references, "--dev-") if has_dev else []
    files = Files(paths, dev, _several(monolingual), links, gold_links, encoding, columns)
    users_code = Code(code)
    chosen = Settings().changed(settings or {}, users_code)
    named = named_features(features)
    training = Training(files, chosen, Path(out), users_code, named, torch.device(device))
    with Workers(threads, memory, scheduler) as workers:
        trained = train_model(training, training.stages(workers))
    trained.engine.save(training.out)
    return Model(trained.engine, summary(trained))


def _several(paths: PathLike | Sequence[PathLike]) -> list[PathLike]:
    return list(paths) if isinstance(paths, Sequence) and not isinstance(paths, str) else [paths]

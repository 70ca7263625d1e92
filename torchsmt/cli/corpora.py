"""Turns the flags that name parallel text into that text."""

from argparse import Namespace

from torchsmt.corpus.parallel import ParallelText, Reading, open_parallel, parallel_paths
from torchsmt.engine.dev_set import DevSet
from torchsmt.engine.engine import Engine
from torchsmt.engine.settings import Settings


def parallel_of(options: Namespace, settings: Settings) -> ParallelText:
    targets = [options.target] if isinstance(options.target, str) else options.target or []
    paths = parallel_paths(options.corpus, options.source, targets)
    return open_parallel(paths, Reading(options.encoding, settings.languages, options.columns))


def dev_set_of(options: Namespace, engine: Engine) -> DevSet:
    documents = parallel_of(options, engine.settings).documents()
    return DevSet.of(documents, engine.pipelines_for(options.pretokenized))

"""Chooses between words and subwords for each side, and their size, by small trials on dev."""

import logging
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace

from torchsmt.corpus.encoded import sample_of
from torchsmt.corpus.pieces import unknown_share
from torchsmt.corpus.settings import SIDES
from torchsmt.engine.dev_set import DevSet
from torchsmt.engine.settings import Settings
from torchsmt.jobs.stages import Artifact, Stages
from torchsmt.metrics.registry import METRICS, metric_label
from torchsmt.progress import log, map_batches
from torchsmt.storage.files import Bundle
from torchsmt.text.settings import AUTOMATIC

Sizes = tuple[int, int]  # of the source's pieces and the target's; 0 keeps words whole

_LEAST_PAIRS, _LEAST_DEV = 1000, 100  # without which a trial would be noise
_LEAST_UNKNOWN = 0.04  # the share of unknown dev words from which on a side may gain
_TRIAL_WORDS = 200_000
_TRIAL_DEV = 400
_FIRST_SIZE = 3000
_FACTOR = 3  # between the sizes that are tried
_MARGIN = 0.2  # metric points by which pieces have to beat words


def choose_sizes(
    text: Artifact,
    dev: DevSet | None,
    settings: Settings,
    stages: Stages,
    dev_score: Callable[[Artifact, Settings], float],
) -> Sizes:
    """`dev_score` trains a phrase system on a corpus, with settings that fix both sizes."""
    asked = settings.text.source_pieces, settings.text.target_pieces
    fixed = max(asked[0], 0), max(asked[1], 0)
    corpus = text.bundle
    if not dev or len(dev.prepared) < _LEAST_DEV or len(corpus["rows"]) < _LEAST_PAIRS:
        return fixed
    dev_words = [p.passage.forms for p in dev.prepared], dev.references[0]
    is_open = [
        size == AUTOMATIC and unknown_share(words, corpus, side) >= _LEAST_UNKNOWN
        for size, words, side in zip(asked, dev_words, SIDES, strict=True)
    ]
    if not any(is_open):
        return fixed

    quick = _quick(settings)

    def compute() -> Bundle:
        sample = _sample(text)
        with _quietly():
            scores = _search(
                fixed,
                is_open,
                lambda sizes: dev_score(sample, with_sizes(quick, sizes)),
                stages.workers.processes,  # as many as the memory allows
            )
        return Bundle.of(scores=[[*sizes, score] for sizes, score in scores.items()])

    key = [text, dev.checksum(), asked, quick.to_stored()]
    cached_stages = stages if settings.tune.metric in METRICS else Stages()
    tried = cached_stages.run("trials", key, compute).bundle["scores"]
    scores = {(source, target): score for source, target, score in tried}
    for sizes, score in scores.items():
        log.info("Trial of %s: %s %.2f", describe(sizes), metric_label(settings.tune.metric), score)
    return _best(scores, fixed)


def with_sizes(settings: Settings, sizes: Sizes) -> Settings:
    return replace(
        settings, text=replace(settings.text, source_pieces=sizes[0], target_pieces=sizes[1])
    )


def describe(sizes: Sizes) -> str:
    return " to ".join(f"{size:,} pieces" if size else "words" for size in sizes)


def _search(
    fixed: Sizes, is_open: Sequence[bool], score_of: Callable[[Sizes], float], threads: int
) -> dict[Sizes, float]:
    """First words against pieces on each open side, and then a smaller and a larger size."""
    scores: dict[Sizes, float] = {}

    def run(candidates: list[Sizes]) -> None:
        new = [sizes for sizes in dict.fromkeys(candidates) if sizes not in scores]
        scores.update(zip(new, map_batches(score_of, new, "trials", threads), strict=True))

    source_sizes, target_sizes = (
        (0, _FIRST_SIZE) if opened else (size,) for size, opened in zip(fixed, is_open, strict=True)
    )
    run([(source, target) for source in source_sizes for target in target_sizes])
    best = _best(scores, fixed)
    scaled = (
        [
            round(size * factor) if opened else size
            for size, opened in zip(best, is_open, strict=True)
        ]
        for factor in (1 / _FACTOR, _FACTOR)
    )
    run([(source, target) for source, target in scaled])
    return scores


def _best(scores: dict[Sizes, float], fixed: Sizes) -> Sizes:
    return max(scores, key=lambda sizes: scores[sizes] + _MARGIN * (sizes == fixed))


def _sample(text: Artifact) -> Artifact:
    corpus = text.bundle
    rows = sample_of(
        corpus.ragged("source").lengths.maximum(corpus.ragged("target").lengths), _TRIAL_WORDS
    )
    sides = Bundle.of(
        **{side: corpus.ragged(side).select(rows) for side in SIDES}, rows=corpus["rows"][rows]
    )
    return Artifact(f"{text.key} sample", Bundle(corpus.tensors | sides.tensors, corpus.values))


def _quick(settings: Settings) -> Settings:
    """The phrase system alone, with short phrases, a narrow beam and two rounds of tuning."""
    tune = replace(settings.tune, metric="bleu")  # the user's metric would need its code here
    quick = replace(settings, tune=tune).changed(
        {
            "systems": "phrase",
            "default_system": "",
            "features": "",
            "phrase.features": "",
            "align": {"model1_iterations": 3, "hmm_iterations": 2},
            "lm.order": 4,
            "phrase.table.max_length": 4,
            "phrase.deletion_cost": False,
            "phrase.search": {"stack_size": 20, "candidates": 150, "table_limit": 10},
            "tune": {"tuner": "risk", "rounds": 2, "nbest": 20, "sentences": _TRIAL_DEV},
        }
    )
    return replace(quick, tune=replace(quick.tune, metric=settings.tune.metric))


@contextmanager
def _quietly() -> Iterator[None]:
    def drop(_: logging.LogRecord) -> bool:
        return False

    log.addFilter(drop)
    try:
        yield
    finally:
        log.removeFilter(drop)

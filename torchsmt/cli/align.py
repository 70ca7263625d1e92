"""`align`."""

import json
import sys
from argparse import Namespace
from collections.abc import Iterator
from itertools import chain, islice
from pathlib import Path

from torchsmt.align.links import Link, alignment_error_rate, format_links, read_links
from torchsmt.cli.corpora import parallel_of
from torchsmt.cli.options import training_settings_of
from torchsmt.corpus.parallel import ParallelText
from torchsmt.corpus.segments import Segment, tokens_of
from torchsmt.engine.aligning import LENIENT, AlignedText, Aligner, open_aligner
from torchsmt.engine.preparation import Pipelines
from torchsmt.engine.settings import Settings
from torchsmt.errors import InputError
from torchsmt.jobs.scratch import temporary_scratch
from torchsmt.jobs.workers import Workers
from torchsmt.ops.ragged import Ragged
from torchsmt.progress import log, progress
from torchsmt.storage.directory import claim

_PAIRS_AT_ONCE = 5000

Gold = list[tuple[list[Link], list[Link]]]


def run(options: Namespace) -> None:
    if options.model:
        _use_saved(options)
    elif options.format == "tags":
        raise InputError("--format tags needs --model. Make an aligner with --save.")
    else:
        _train(options)


def _train(options: Namespace) -> None:
    settings = Settings().changed(LENIENT | training_settings_of(options))
    if settings.corpus.max_pairs:
        raise InputError("align prints a line for every pair, so it takes no corpus.max_pairs.")
    parallel = parallel_of(options, settings)
    gold = _gold_of(options, parallel)
    if options.save:
        claim(Path(options.save), "aligner")
    workers = Workers(options.threads, options.memory)
    with temporary_scratch(workers, settings.corpus.shard_words) as scratch:
        aligned = AlignedText.of(parallel, settings, scratch)
        if options.save:
            aligned.aligner(scratch).save(options.save)
            log.info("Saved the aligner in %s", options.save)
        kept = aligned.corpus.rows
        lengths = kept.new_zeros(len(parallel.texts[0])).index_copy(0, kept, aligned.links.lengths)
        links = Ragged.from_lengths(aligned.links.values, lengths)  # none for the pairs left out
        rows = (row for shard in scratch.shards(lengths) for row in links.select(shard).tolist())
        _print_links(rows, gold, parallel, aligned.pipelines, options.format)


def _use_saved(options: Namespace) -> None:
    aligner = open_aligner(options.model)
    given = training_settings_of(options)
    fixed = sorted(given.keys() - {"source_lang", "target_lang", "pretokenized"})
    if fixed:
        raise InputError(f"{fixed[0]} was fixed when {options.model} was made.")
    if options.pretokenized:
        source, target = aligner.pipelines
        aligner.pipelines = source.pretokenized(), target.pretokenized()
    languages = dict(zip(("source_lang", "target_lang"), aligner.languages, strict=True))
    parallel = parallel_of(options, Settings().changed(languages | given))
    if options.format == "tags":
        if any(text.has_trees for text in parallel.texts):
            raise InputError("--format tags takes lines of text, not trees.")
        for sources, targets in _blocks(parallel):
            lines = aligner.carry_tags(map(str, sources), map(str, targets))
            sys.stdout.writelines(f"{line}\n" for line in lines)
        return
    gold = _gold_of(options, parallel)
    _print_links(_links(aligner, parallel), gold, parallel, aligner.pipelines, options.format)


def _blocks(parallel: ParallelText) -> Iterator[tuple[list[Segment], list[Segment]]]:
    source, target = map(iter, parallel.texts)
    for _ in progress(range(0, len(parallel.texts[0]), _PAIRS_AT_ONCE), "aligning"):
        yield list(islice(source, _PAIRS_AT_ONCE)), list(islice(target, _PAIRS_AT_ONCE))


def _links(aligner: Aligner, parallel: ParallelText) -> Iterator[list[Link]]:
    for block in _blocks(parallel):
        yield from (list(alignment.links) for alignment in aligner.align(*block))


def _gold_of(options: Namespace, parallel: ParallelText) -> Gold:
    gold = list(read_links(options.gold, options.encoding, first=1)) if options.gold else []
    source = parallel.texts[0]
    if len(gold) > len(source):
        raise InputError(
            f"{options.gold} has {len(gold):,} lines but {source.name} only {len(source):,}."
        )
    return gold


def _print_links(
    rows: Iterator[list[Link]], gold: Gold, parallel: ParallelText, pipelines: Pipelines, style: str
) -> None:
    if gold:
        first = list(islice(rows, len(gold)))
        rate = alignment_error_rate(Ragged.from_pairs(first), gold)
        log.info("Alignment error rate: %.2f on %d sentences", rate, len(gold))
        rows = chain(first, rows)
    if style == "links":
        sys.stdout.writelines(f"{format_links(row)}\n" for row in rows)
        return
    for source, target, row in zip(*parallel.texts[:2], rows, strict=True):
        pair = {
            "source": tokens_of(source, pipelines[0]),
            "target": tokens_of(target, pipelines[1]),
        }
        print(json.dumps(pair | {"links": row}, ensure_ascii=False))

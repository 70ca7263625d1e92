"""`align`."""

import json
import sys
from argparse import Namespace

from torchsmt.align.aligner import align
from torchsmt.align.links import alignment_error_rate, format_links, read_links
from torchsmt.cli.corpora import parallel_of
from torchsmt.cli.options import temporary_scratch, training_settings_of
from torchsmt.corpus.encoded import Corpus, Findings, build_corpus
from torchsmt.corpus.orthography import learn_pipeline
from torchsmt.corpus.segments import tokens_of
from torchsmt.engine.encoding import sides_of
from torchsmt.engine.settings import Settings
from torchsmt.errors import InputError
from torchsmt.jobs.workers import Workers
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.records import slice_rows
from torchsmt.progress import log

# Every line gets its links unless it is very long, however unfit it would be for training.
_LENIENT = {"corpus.max_length": 400, "corpus.max_ratio": 400, "corpus.clean": False}


def run(options: Namespace) -> None:
    settings = Settings().changed(_LENIENT | training_settings_of(options))
    if settings.corpus.max_pairs:
        raise InputError("align prints a line for every pair, so it takes no corpus.max_pairs.")
    parallel = parallel_of(options, settings)
    (source, target) = parallel.texts
    languages = parallel.languages
    gold = list(read_links(options.gold, options.encoding, first=1)) if options.gold else []
    if len(gold) > len(source):
        raise InputError(
            f"{options.gold} has {len(gold):,} lines but {source.name} only {len(source):,}."
        )
    workers = Workers(options.threads, options.memory)
    with temporary_scratch(workers, settings.corpus.shard_words) as scratch:
        source_side, target_side = sides_of(settings, languages)
        source_pipeline = learn_pipeline(source, source_side, scratch)
        target_pipeline = learn_pipeline(target, target_side, scratch)
        pipelines = source_pipeline, target_pipeline
        stored = build_corpus((source, target), pipelines, settings.corpus, scratch)
        for notice in Findings.from_bundle(stored).notices():
            log.warning("%s", notice)
        corpus = Corpus.from_bundle(stored)
        vocabularies = corpus.source_vocabulary, corpus.target_vocabulary
        aligned = align(corpus.source, corpus.target, *vocabularies, settings.align, scratch)
        lengths = corpus.rows.new_zeros(len(source)).index_copy(0, corpus.rows, aligned.lengths)
        links = Ragged.from_lengths(aligned.values, lengths)  # none for the pairs left out
        if gold:
            rate = alignment_error_rate(slice_rows(links, slice(0, len(gold))), gold)
            log.info("Alignment error rate: %.2f on %d sentences", rate, len(gold))
        rows = (row for shard in scratch.shards(lengths) for row in links.select(shard).tolist())
        if options.format == "links":
            sys.stdout.writelines(f"{format_links(row)}\n" for row in rows)
            return
        for source_segment, target_segment, row in zip(source, target, rows, strict=True):
            pair = {
                "source": tokens_of(source_segment, source_pipeline),
                "target": tokens_of(target_segment, target_pipeline),
            }
            print(json.dumps(pair | {"links": row}, ensure_ascii=False))

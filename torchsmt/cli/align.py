"""`align`."""

import json
from argparse import Namespace

from torchsmt.align.aligner import align
from torchsmt.align.links import alignment_error_rate, format_links, read_links
from torchsmt.api.settings import Settings
from torchsmt.cli.options import training_settings_of
from torchsmt.errors import InputError
from torchsmt.ops.ragged import Ragged
from torchsmt.progress import log
from torchsmt.settings import override
from torchsmt.storage.scratch import Scratch
from torchsmt.syntax.documents import learn_pipeline, read_parallel, tokens_of
from torchsmt.systems.corpus import Corpus, build_corpus

# Every line gets its links unless it is very long, however unfit it would be for training.
_LENIENT = {"corpus.max_length": 400, "corpus.max_ratio": 400}


def run(options: Namespace) -> None:
    settings = override(Settings(), _LENIENT | training_settings_of(options))
    source, target = read_parallel([options.source, options.target], options.encoding)
    gold = list(read_links(options.gold, options.encoding, first=1)) if options.gold else []
    if len(gold) > len(source):
        raise InputError(
            f"{options.gold} has {len(gold):,} lines but {source.name} only {len(source):,}."
        )
    if settings.corpus.max_pairs:
        raise InputError("align prints a line for every pair, so it takes no corpus.max_pairs.")
    casing = settings.pretokenized, settings.lowercase
    left = learn_pipeline(source, settings.source_lang, *casing)
    right = learn_pipeline(target, settings.target_lang, *casing)
    corpus = Corpus.from_bundle(build_corpus((source, target), (left, right), settings.corpus))
    vocabularies = corpus.source_vocabulary, corpus.target_vocabulary
    found = align(
        corpus.source,
        corpus.target,
        *vocabularies,
        settings.align,
        Scratch(shard_words=settings.corpus.shard_words),
    )
    by_row = dict(zip(corpus.rows.tolist(), found.tolist(), strict=True))
    links = [by_row.get(row, []) for row in range(len(source))]
    if gold:
        rate = alignment_error_rate(Ragged.from_pairs(links[: len(gold)]), gold)
        log.info("Alignment error rate: %.2f on %d sentences", rate, len(gold))
    for row, pairs in enumerate(links):
        if options.format == "links":
            print(format_links(pairs))
            continue
        tokens = tokens_of(source.segments[row], left), tokens_of(target.segments[row], right)
        print(
            json.dumps(
                {"source": tokens[0], "target": tokens[1], "links": pairs}, ensure_ascii=False
            )
        )

"""`translate`."""

import dataclasses
import json
import math
import os
import sys
from argparse import Namespace
from collections import Counter
from collections.abc import Iterator, Mapping
from contextlib import ExitStack, suppress
from pathlib import Path

from torchsmt.align.links import format_links
from torchsmt.cli.options import decoder_of, glossary_of
from torchsmt.cli.streaming import CHUNK, answer_stream
from torchsmt.console import DEFAULT_MEMORY
from torchsmt.corpus.segments import Segment
from torchsmt.engine.dispatch import Dispatcher
from torchsmt.engine.engine import Engine
from torchsmt.engine.hypothesis import Hypothesis
from torchsmt.engine.request import Request
from torchsmt.errors import InputError
from torchsmt.jobs.memory import GIGABYTE
from torchsmt.jobs.scratch import Scratch, temporary_scratch
from torchsmt.jobs.workers import Workers
from torchsmt.progress import log
from torchsmt.storage.files import replacing
from torchsmt.text.escapes import escape
from torchsmt.text.reading import STDIN, display_name
from torchsmt.text.scripts import is_open_word

_THREADS_A_CHUNK = 4
_CHUNKS_A_GPU = 8  # enough to fill a large one


def run(options: Namespace) -> None:
    style = options.format or ("moses" if options.nbest else "text")
    n = options.nbest or 1
    if style in ("text", "tsv") and n > 1:
        advice = "With --nbest use moses or jsonl."
        raise InputError(f"--format {style} has one line a sentence. {advice}")
    engine = decoder_of(options)
    glossary = glossary_of(options, engine)
    list_path, list_size = _nbest_list(engine, options)
    if list_path == STDIN:
        style = "moses"
        n = list_size
    request = Request(options.system, max(n, list_size), glossary, options.pretokenized)
    engine.system(request.system)  # so that a fault shows before any input is read
    origins = Counter[str]()

    def answer(segments: list[Segment], done: int) -> None:
        for number, hypotheses in enumerate(dispatcher.translate(segments, request), done):
            sys.stdout.writelines(f"{_line(style, number, h, engine)}\n" for h in hypotheses[:n])
            if list_file:
                list_file.writelines(f"{_moses_line(number, h, engine)}\n" for h in hypotheses)
            origins.update(_word_origins(hypotheses[0]))

    with ExitStack() as stack:
        list_file = None
        if list_path not in ("", STDIN):
            written = stack.enter_context(replacing(Path(list_path)))
            list_file = stack.enter_context(open(written, "w", encoding="utf-8", newline="\n"))
        scratch = Scratch(Workers(options.threads, _half_the_memory()))
        with suppress(OSError):  # without a temporary folder, the work stays in this process
            scratch = stack.enter_context(temporary_scratch(scratch.workers))
        dispatcher = Dispatcher(engine, scratch, is_stream=True)
        is_cpu = engine.systems.device.type == "cpu"
        chunks = math.ceil(options.threads / _THREADS_A_CHUNK) if is_cpu else _CHUNKS_A_GPU
        answer_stream(options.input, options.encoding, answer, max(CHUNK // request.n, 64) * chunks)
    _report_unknown_words(origins)
    if glossary is not None and not origins["glossary"]:
        _warn_of_unused_glossary(options.glossary, glossary)


def _nbest_list(engine: Engine, options: Namespace) -> tuple[str, int]:
    """The file and the size that a moses.ini asks for, unless the flags ask for another output."""
    if engine.moses_ini is None or options.nbest or options.format:
        return "", 0
    from torchsmt.systems.phrase.moses_ini import nbest_list_of  # slow to import

    return nbest_list_of(engine.moses_ini) or ("", 0)


def _word_origins(hypothesis: Hypothesis) -> Iterator[str]:
    """How each source word was translated. Numbers and signs count only in a term."""
    for step in hypothesis.derivation:
        for place in step.source:
            if step.origin == "glossary" or is_open_word(hypothesis.source_tokens[place]):
                yield step.origin


def _report_unknown_words(origins: Counter[str]) -> None:
    if unknown := origins["guessed"] + origins["copied"]:
        log.info(
            "Unknown words: %s of %s (%.1f%%), of which %s got a guess.",
            f"{unknown:,}",
            f"{origins.total():,}",
            100 * unknown / origins.total(),
            f"{origins['guessed']:,}",
        )


def _warn_of_unused_glossary(path: str, glossary: Mapping[str, str]) -> None:
    name = display_name(path)
    if not glossary:
        log.warning("The glossary %s has no terms.", name)
        return
    log.warning(
        "No term of the glossary %s matched the input. Its first term is %.60r. If that is in the "
        "target language, name the languages in a header row.",
        name,
        next(iter(glossary)),
    )


def _half_the_memory() -> str:
    """The budget, of which each process counts as a gigabyte."""
    if not hasattr(os, "sysconf"):
        return DEFAULT_MEMORY
    installed = os.sysconf("SC_PHYS_PAGES") * os.sysconf("SC_PAGE_SIZE")
    return f"{max(installed // 2 // GIGABYTE, 1)}G"


def _line(style: str, number: int, hypothesis: Hypothesis, engine: Engine) -> str:
    if style == "text":
        return hypothesis.text
    if style == "tsv":
        return "\t".join(
            [hypothesis.text.replace("\t", " "), hypothesis.system, "; ".join(hypothesis.notes)]
        )
    if style == "jsonl":
        return json.dumps({"id": number, **dataclasses.asdict(hypothesis)}, ensure_ascii=False)
    return _moses_line(number, hypothesis, engine)


def _moses_line(number: int, hypothesis: Hypothesis, engine: Engine) -> str:
    scorer = engine.system(hypothesis.system).scorer
    values = [f"{value + 0.0:.7g}" for value in hypothesis.features.values()]
    features = " ".join(
        f"{name}= {' '.join(values[columns])}"
        for name, columns in scorer.columns.items()
        if scorer[name].tunable or name in scorer.added  # as in Moses
    )
    text = " ".join(escape(word) if "|" in word else word for word in hypothesis.text.split())
    score = f"{hypothesis.score:.7g}"
    return " ||| ".join([str(number), text, features, score, format_links(hypothesis.links)])

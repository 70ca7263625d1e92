"""`translate`."""

import dataclasses
import json
import math
import os
import sys
import time
from argparse import Namespace
from contextlib import ExitStack
from functools import cached_property
from typing import Any

from torchsmt.align.links import format_links
from torchsmt.api.model import Model, TooLongError
from torchsmt.cli.options import decoder_of, glossary_of, temporary_scratch
from torchsmt.cli.streaming import CHUNK, answer_stream
from torchsmt.console import DEFAULT_MEMORY
from torchsmt.corpus.segments import Segment
from torchsmt.engine.hypothesis import Hypothesis
from torchsmt.engine.remote import Remote, can_travel
from torchsmt.errors import InputError
from torchsmt.jobs.workers import Workers
from torchsmt.progress import log
from torchsmt.text.escapes import escape

_LONG_JOB, _WORTH_SENDING = 5.0, 32  # seconds, and sentences at once
_THREADS_A_CHUNK = 4


def run(options: Namespace) -> None:
    style = options.format or ("moses" if options.nbest else "text")
    n = options.nbest or 1
    if style in ("text", "tsv") and n > 1:
        raise InputError(
            f"--format {style} has one line a sentence. With --nbest use moses or jsonl."
        )
    glossary = glossary_of(options)
    model = decoder_of(options)
    model.require_systems([options.system] if options.system else [])  # before any input is read
    asked = {"system": options.system, "glossary": glossary, "pretokenized": options.pretokenized}

    def answer(segments: list[Segment], done: int) -> None:
        lists = translator.nbest(segments, n, asked)
        for number, hypotheses in enumerate(lists, done):
            sys.stdout.writelines(f"{_line(style, number, h, model)}\n" for h in hypotheses)

    with ExitStack() as stack:
        translator = _Translator(model, options.threads, stack)
        most = max(CHUNK // n, 64) * math.ceil(options.threads / _THREADS_A_CHUNK)
        answer_stream(options.input, options.encoding, answer, most)


class _Translator:
    """Starts on threads. Once a job proves long, it moves to processes, which are slow to start
    but share no interpreter lock."""

    def __init__(self, model: Model, threads: int, stack: ExitStack) -> None:
        self.model = model
        self.threads = threads
        self.stack = stack
        self.seconds = 0.0
        self.may_move = threads > 1 and model.system().device.type == "cpu" and can_travel(model)

    @cached_property
    def remote(self) -> Remote:
        memory = DEFAULT_MEMORY
        if hasattr(os, "sysconf"):  # half of the machine's, of which a process counts as a gigabyte
            memory = f"{max(os.sysconf('SC_PHYS_PAGES') * os.sysconf('SC_PAGE_SIZE') >> 31, 1)}G"
        scratch = temporary_scratch(Workers(self.threads, memory))
        return Remote(self.model, self.stack.enter_context(scratch))

    def nbest(
        self, segments: list[Segment], n: int, asked: dict[str, Any]
    ) -> list[list[Hypothesis]]:
        if self.may_move and self.seconds > _LONG_JOB and len(segments) >= _WORTH_SENDING:
            try:
                return self.remote.nbest(segments, n, **asked)
            except TooLongError:
                raise
            except InputError as error:  # as when the model's files have been replaced
                log.warning("Going on in one process. %s", error)
                self.may_move = False
        start = time.monotonic()
        lists = self.model.nbest(segments, n, threads=self.threads, **asked)
        self.seconds += time.monotonic() - start
        return lists


def _line(style: str, number: int, hypothesis: Hypothesis, model: Model) -> str:
    if style == "text":
        return hypothesis.text
    if style == "tsv":
        return "\t".join([hypothesis.text, hypothesis.system, "; ".join(hypothesis.notes)])
    if style == "jsonl":
        return json.dumps({"id": number, **dataclasses.asdict(hypothesis)}, ensure_ascii=False)
    scorer = model.system(hypothesis.system).scorer
    values = [f"{value + 0.0:.7g}" for value in hypothesis.features.values()]
    features = (
        f"{name}= {' '.join(values[columns])}"
        for name, columns in scorer.columns.items()
        if scorer[name].tunable or name in scorer.added  # as in Moses
    )
    text = " ".join(escape(word) if "|" in word else word for word in hypothesis.text.split())
    fields = (
        number,
        text,
        " ".join(features),
        f"{hypothesis.score:.7g}",
        format_links(hypothesis.links),
    )
    return " ||| ".join(map(str, fields))

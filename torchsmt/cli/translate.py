"""`translate`: answers lines as they arrive, in batches when they arrive fast."""

import dataclasses
import json
import queue
import sys
import threading
from argparse import Namespace
from collections.abc import Iterable, Iterator
from typing import TypeVar

from torchsmt.align.links import format_links
from torchsmt.api.hypothesis import Hypothesis
from torchsmt.api.model import TooLongError, load
from torchsmt.cli.options import device_of, settings_of
from torchsmt.errors import InputError
from torchsmt.features.loglinear import LogLinear
from torchsmt.syntax.documents import Segment, stream_segments
from torchsmt.text.escapes import escape
from torchsmt.text.glossary import read_glossary
from torchsmt.text.reading import line_error

T = TypeVar("T")

_CHUNK = 2000  # sentences held at once
_PATIENCE = 0.02  # seconds to wait for one more line


def run(options: Namespace) -> None:
    style, n = options.format or ("moses" if options.nbest else "text"), options.nbest or 1
    if style == "text" and n > 1:
        raise InputError("--format text has one line a sentence. With --nbest use moses or jsonl.")
    glossary = read_glossary(options.glossary, options.encoding) if options.glossary else None
    device = device_of(options)
    model = load(options.model, settings_of(options)).to(device)
    scorer, done = model.system(options.system).scorer, 0

    def answer(segments: list[Segment]) -> None:
        lists = model.nbest(
            segments,
            n,
            system=options.system,
            glossary=glossary,
            pretokenized=options.pretokenized,
            threads=options.threads,
        )
        for number, hypotheses in enumerate(lists, done):
            sys.stdout.writelines(f"{_line(style, number, h, scorer)}\n" for h in hypotheses)
        sys.stdout.flush()

    for chunk in as_they_come(
        stream_segments(options.input, options.encoding), max(_CHUNK // n, 64)
    ):
        segments = [segment for _, segment in chunk]
        try:
            answer(segments)
        except TooLongError as error:
            answer(segments[: error.place])
            raise line_error(options.input, chunk[error.place][0], error.cause) from None
        done += len(chunk)


def as_they_come(items: Iterable[T], most: int) -> Iterator[list[T]]:
    """Chunks of up to `most` items. A chunk ends early when the next item is not there yet."""
    waiting: queue.Queue[tuple[T] | Exception | None] = queue.Queue(most)

    def read() -> None:
        try:
            for item in items:
                waiting.put((item,))
            waiting.put(None)
        except Exception as error:  # raised again by the consumer, after the items before it
            waiting.put(error)

    threading.Thread(target=read, daemon=True).start()
    chunk: list[T] = []
    while True:
        try:
            entry = waiting.get(timeout=_PATIENCE if chunk else None)
        except queue.Empty:
            yield chunk
            chunk = []
            continue
        if isinstance(entry, tuple):
            chunk.append(entry[0])
        if chunk and (len(chunk) == most or not isinstance(entry, tuple)):
            yield chunk
            chunk = []
        if isinstance(entry, Exception):
            raise entry
        if entry is None:
            return


def _line(style: str, number: int, hypothesis: Hypothesis, scorer: LogLinear) -> str:
    if style == "text":
        return hypothesis.text
    if style == "jsonl":
        return json.dumps({"id": number, **dataclasses.asdict(hypothesis)}, ensure_ascii=False)
    values = [f"{value + 0.0:.7g}" for value in hypothesis.features.values()]
    features = (
        f"{name}= {' '.join(values[columns])}"
        for name, columns in scorer.columns.items()
        if scorer[name].tunable  # as in Moses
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

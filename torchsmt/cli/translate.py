"""`translate`."""

import dataclasses
import json
import sys
from argparse import Namespace

from torchsmt.align.links import format_links
from torchsmt.api.added import named_features
from torchsmt.api.hypothesis import Hypothesis
from torchsmt.api.model import Model
from torchsmt.api.settings import HYBRID, HYBRID_PARTS
from torchsmt.cli.options import device_of, features_of, model_of, settings_of
from torchsmt.cli.streaming import CHUNK, answer_stream
from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.syntax.documents import Segment
from torchsmt.text.escapes import escape
from torchsmt.text.glossary import read_glossary


def run(options: Namespace) -> None:
    style, n = options.format or ("moses" if options.nbest else "text"), options.nbest or 1
    if style in ("text", "tsv") and n > 1:
        raise InputError(
            f"--format {style} has one line a sentence. With --nbest use moses or jsonl."
        )
    glossary = read_glossary(options.glossary, options.encoding) if options.glossary else None
    device = device_of(options)
    model = model_of(options, settings_of(options)).to(device)
    held = {
        type(f).__name__ for own in model.systems for f in model.system(own).scorer.added.values()
    }
    for name in named_features(features_of(options)).keys() - held:
        log.warning("The model has no feature %s. Add it with `train` or `tune`.", name)
    for name in HYBRID_PARTS if options.system == HYBRID else [options.system]:
        model.system(name)  # refuses an unknown one before any input is read

    def answer(segments: list[Segment], done: int) -> None:
        lists = model.nbest(
            segments,
            n,
            system=options.system,
            glossary=glossary,
            pretokenized=options.pretokenized,
            threads=options.threads,
        )
        for number, hypotheses in enumerate(lists, done):
            sys.stdout.writelines(f"{_line(style, number, h, model)}\n" for h in hypotheses)

    answer_stream(options.input, options.encoding, answer, max(CHUNK // n, 64))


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

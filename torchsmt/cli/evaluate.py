"""`score`, `compare` and `oracle`."""

import dataclasses
import json
from argparse import Namespace
from typing import Any

from torchsmt.cli.options import dev_set_of, model_of
from torchsmt.corpus.segments import read_plain
from torchsmt.engine.oracles import JudgedLists, oracle_bleu
from torchsmt.metrics.bleu import Bleu
from torchsmt.metrics.corpus import corpus_scores, scoring_tokens
from torchsmt.metrics.nist import Nist
from torchsmt.metrics.significance import (
    approximate_randomization,
    paired_bootstrap,
    per_comparison_level,
)
from torchsmt.report.tables import format_table
from torchsmt.settings import listed


def score(options: Namespace) -> None:
    hypotheses, *references = read_plain([options.input, *options.reference], options.encoding)
    scores = corpus_scores(hypotheses, references, options.tokenize, options.lowercase)
    if options.format == "json":
        print(json.dumps({name: dataclasses.asdict(score) for name, score in scores.items()}))
        return
    for name, result in scores.items():
        print(f"{name} = {result.value:.2f}  {result.signature}")


def compare(options: Namespace) -> None:
    names = [options.baseline, *options.others]
    texts = read_plain([*names, *options.reference], options.encoding)
    outputs = texts[: len(names)]
    references = texts[len(names) :]
    style = options.tokenize, options.lowercase
    scores = [corpus_scores(output, references, *style)[options.metric] for output in outputs]
    metric = (Bleu if options.metric == "BLEU" else Nist)(
        scoring_tokens(references, references, *style)
    )
    first, *others = (
        metric.of_tokens(tokens)[None] for tokens in scoring_tokens(outputs, references, *style)
    )
    rows: list[dict[str, Any]] = [
        {"output": n, options.metric: s.value} for n, s in zip(names, scores, strict=True)
    ]
    level = per_comparison_level(len(others))
    for row, other in zip(rows[1:], others, strict=True):
        arguments = other, first, metric.score, options.trials, options.seed
        row["p bootstrap"] = paired_bootstrap(*arguments)
        row["p randomisation"] = approximate_randomization(*arguments)
        row["significant"] = (
            "yes" if max(row["p bootstrap"], row["p randomisation"]) < level else "no"
        )
    footer = f"{options.metric} {scores[0].signature}\nSignificant is both p below {level:.4f}."
    print(json.dumps(rows) if options.format == "json" else f"{format_table(rows)}\n{footer}")


def oracle(options: Namespace) -> None:
    model = model_of(options)
    systems = list(map(model.system, listed(options.systems or "") or model.systems))
    data = dev_set_of(options, model)
    groups = {s.name: [JudgedLists.of(s, data, options.nbest, options.threads)] for s in systems}
    groups[" + ".join(groups)] = [lists for (lists,) in groups.values()]
    rows = [
        {"system": name} | {f"top-{n} oracle": oracle_bleu(lists, n) for n in (1, options.nbest)}
        for name, lists in groups.items()
    ]
    print(format_table(rows))

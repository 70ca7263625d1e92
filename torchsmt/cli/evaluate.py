"""`score`, `compare` and `oracle`."""

import dataclasses
import json
from argparse import Namespace
from typing import Any

from torchsmt.cli.corpora import dev_set_of
from torchsmt.cli.options import engine_of
from torchsmt.corpus.segments import read_plain
from torchsmt.engine.oracles import JudgedLists, oracle_bleu
from torchsmt.imports import Code
from torchsmt.metrics.contract import Metric
from torchsmt.metrics.corpus import corpus_scores, scoring_tokens, token_score
from torchsmt.metrics.registry import METRICS, metric_label, metric_name
from torchsmt.metrics.significance import (
    approximate_randomization,
    paired_bootstrap,
    per_comparison_level,
)
from torchsmt.report.tables import format_table
from torchsmt.settings import listed


def score(options: Namespace) -> None:
    hypotheses, *references = read_plain([options.input, *options.reference], options.encoding)
    style = options.tokenize, options.lowercase
    scores = corpus_scores(hypotheses, references, *style)
    if options.metric:
        metric = _metric_class(options.metric)
        if metric.name not in METRICS:
            scores[metric.name] = token_score(metric, hypotheses, references, *style)
    if options.format == "json":
        print(json.dumps({name: dataclasses.asdict(score) for name, score in scores.items()}))
        return
    for name, result in scores.items():
        print(f"{name} = {result.value:.2f}  {result.signature}")


def compare(options: Namespace) -> None:
    metric_class = _metric_class(options.metric)
    label = metric_label(metric_class.name)
    names = [options.baseline, *options.others]
    texts = read_plain([*names, *options.reference], options.encoding)
    outputs = texts[: len(names)]
    references = texts[len(names) :]
    style = options.tokenize, options.lowercase
    scores = [
        corpus_scores(output, references, *style).get(label)
        or token_score(metric_class, output, references, *style)
        for output in outputs
    ]
    rows: list[dict[str, Any]] = [
        {"output": name, label: score.value} for name, score in zip(names, scores, strict=True)
    ]

    metric = metric_class(scoring_tokens(references, references, *style, metric_class))
    output_tokens = scoring_tokens(outputs, references, *style, metric_class)
    baseline, *others = (metric.of_tokens(tokens)[None] for tokens in output_tokens)
    level = per_comparison_level(len(others))
    for row, other in zip(rows[1:], others, strict=True):
        arguments = other, baseline, metric.score, options.trials, options.seed
        row["p bootstrap"] = paired_bootstrap(*arguments)
        row["p randomisation"] = approximate_randomization(*arguments)
        is_significant = max(row["p bootstrap"], row["p randomisation"]) < level
        row["significant"] = "yes" if is_significant else "no"
    footer = f"{label} {scores[0].signature}\nSignificant is both p below {level:.4f}."
    print(json.dumps(rows) if options.format == "json" else f"{format_table(rows)}\n{footer}")


def oracle(options: Namespace) -> None:
    engine = engine_of(options)
    systems = list(map(engine.system, listed(options.systems or "") or engine.systems))
    data = dev_set_of(options, engine)
    groups = {s.name: [JudgedLists.of(s, data, options.nbest, options.threads)] for s in systems}
    groups[" + ".join(groups)] = [lists for (lists,) in groups.values()]
    rows = [
        {"system": name} | {f"top-{n} oracle": oracle_bleu(lists, n) for n in (1, options.nbest)}
        for name, lists in groups.items()
    ]
    print(format_table(rows))


def _metric_class(named: str) -> type[Metric]:
    code = Code()
    return METRICS.find(metric_name(named, code), code)

"""`score` and `oracle`."""

import dataclasses
import json
from argparse import Namespace

from torchsmt.api.model import load
from torchsmt.api.oracles import JudgedLists, oracle_bleu
from torchsmt.api.tuning import DevSet
from torchsmt.metrics.corpus import corpus_scores
from torchsmt.recipes.results import format_table
from torchsmt.syntax.documents import read_parallel, text_of
from torchsmt.text.pipeline import TextPipeline


def score(options: Namespace) -> None:
    documents = read_parallel([options.input, *options.reference], options.encoding)
    hypotheses, *references = ([text_of(s, TextPipeline()) for s in d.segments] for d in documents)
    scores = corpus_scores(hypotheses, references, options.tokenize, options.lowercase)
    if options.format == "json":
        print(json.dumps({name: dataclasses.asdict(score) for name, score in scores.items()}))
        return
    for name, result in scores.items():
        print(f"{name} = {result.value:.2f}  {result.signature}")


def oracle(options: Namespace) -> None:
    documents = read_parallel([options.source, *options.target], options.encoding)
    model = load(options.model)
    systems = (
        [model.system(name) for name in options.systems.split(",")]
        if options.systems
        else list(map(model.system, model.systems))
    )
    source, target = (p.pretokenized() if options.pretokenized else p for p in model.pipelines)
    data = DevSet.of(documents, (source, target))
    groups = {s.name: [JudgedLists.of(s, data, options.nbest, options.threads)] for s in systems}
    groups[" + ".join(groups)] = [lists for (lists,) in groups.values()]
    rows = [
        {"system": name} | {f"top-{n} oracle": oracle_bleu(lists, n) for n in (1, options.nbest)}
        for name, lists in groups.items()
    ]
    print(format_table(rows))

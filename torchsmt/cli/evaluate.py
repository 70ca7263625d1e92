"""`score`."""

import dataclasses
import json
from argparse import Namespace

from torchsmt.metrics.corpus import corpus_scores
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

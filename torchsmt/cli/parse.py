"""`parse` and `train-parser`."""

import sys
from argparse import Namespace
from pathlib import Path

from torchsmt.api.parsing import load_parser
from torchsmt.cli.options import device_of
from torchsmt.cli.streaming import answer_stream
from torchsmt.corpus.segments import Segment
from torchsmt.engine.parser_training import Projection, learn_parser, read_treebank
from torchsmt.settings import parse_assignments
from torchsmt.syntax.analysis import graph_of
from torchsmt.syntax.conllu import format_conllu
from torchsmt.syntax.fstructures import matrix
from torchsmt.syntax.parser.evaluation import accuracies


def parse(options: Namespace) -> None:
    """CoNLL-U has no empty sentences, so `sent_id` says which input a tree belongs to."""
    parser = load_parser(options.model).to(device_of(options))

    def answer(segments: list[Segment], done: int) -> None:
        trees = parser.parse(segments, pretokenized=options.pretokenized, threads=options.threads)
        for number, (segment, tree) in enumerate(zip(segments, trees, strict=True), done + 1):
            text = segment if isinstance(segment, str) else " ".join(tree.forms)
            if tree and options.format != "conllu":
                graph = graph_of(tree, in_chunks=options.format != "graph")
                shown = graph if options.format == "graph" else matrix(graph)
                print(f"# {number}: {text}\n{shown}\n")
            elif tree:
                sys.stdout.write(format_conllu(tree, [f"sent_id = {number}"], text))

    answer_stream(options.input, options.encoding, answer)


def train(options: Namespace) -> None:
    dev = read_treebank(options.dev, options.encoding) if options.dev else None
    projection = None
    if options.project:
        text, translation = options.project
        projection = Projection(text, translation, options.project_parser)
    parser = learn_parser(
        options.train or (),
        projection,
        Path(options.out),
        options.lang,
        parse_assignments(options.set),
        options.pretokenized,
        options.encoding,
    )
    if dev:
        scores = accuracies(parser.parse(dev), dev)
        print("  ".join(f"{name} {score:.2f}" for name, score in scores.items()))
    print(f"Saved the parser in {options.out}")

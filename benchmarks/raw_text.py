"""How a model copes with the same text in other shapes, and what handling text costs.

python benchmarks/raw_text.py --model de-en --source F --reference F [--system phrase]
"""

import argparse
import gc
import time
from unittest import mock

import torch

import torchsmt
from torchsmt.metrics.corpus import corpus_scores
from torchsmt.report.tables import format_table
from torchsmt.systems.decoding import decode
from torchsmt.text.reading import read_lines

CASES = {"capitals": str.upper, "title case": str.title, "lower case": str.lower}
MARKERS = "• ", "- ", "– ", "1. ", "a) "


def share(outputs: list[str], expected: list[str]) -> float:
    return 100 * sum(map(str.__eq__, outputs, expected)) / len(expected)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", required=True)
    parser.add_argument("--source", required=True)
    parser.add_argument("--reference", required=True)
    parser.add_argument("--system", default="phrase")
    options = parser.parse_args()
    torch.set_num_threads(1)
    model = torchsmt.load(options.model)
    source = list(read_lines(options.source))
    reference = list(read_lines(options.reference))

    def translate(lines: list[str]) -> list[str]:
        return model.translate(lines, system=options.system)

    def bleu(lines: list[str], lowercase: bool = True) -> float:
        return corpus_scores(lines, [reference], lowercase=lowercase)["BLEU"].value

    translate(source[:50])  # loads the kernels
    gc.freeze()  # as the command does, or one sweep over torch's objects would count as text
    search_seconds = []

    def timed_decode(*arguments: object) -> object:
        start = time.process_time()
        nbest = decode(*arguments)
        search_seconds.append(time.process_time() - start)
        return nbest

    with mock.patch("torchsmt.engine.translation.decode", timed_decode):
        start = time.process_time()
        plain = translate(source)
        text_share = 1 - sum(search_seconds) / (time.process_time() - start)

    results = {"BLEU": bleu(plain, lowercase=False), "case-blind BLEU": bleu(plain)}
    for name, recase in CASES.items():
        results[f"the same in {name}"] = bleu(translate(list(map(recase, source))))
    for name, rows in {
        "that end in a stop": [i for i, line in enumerate(source) if line.endswith(tuple(".!?"))],
        "of any kind": list(range(len(source))),
    }.items():
        threes = [rows[i : i + 3] for i in range(0, len(rows) - 2, 3)]
        joined = translate([" ".join(source[i] for i in three) for three in threes])
        expected = [" ".join(plain[i] for i in three) for three in threes]
        results[f"% plain: three lines {name}, joined"] = share(joined, expected)
    markers = [MARKERS[i % len(MARKERS)] for i in range(len(source))]
    listed = translate(list(map(str.__add__, markers, source)))
    results["% plain: after a list marker"] = share(listed, list(map(str.__add__, markers, plain)))
    results["% of the time outside the search"] = 100 * text_share
    print(format_table([{"measure": name, "value": value} for name, value in results.items()]))


if __name__ == "__main__":
    main()

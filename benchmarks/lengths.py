"""Decoding time against sentence length for each of a model's systems, on one thread.

python benchmarks/lengths.py --model DIR --input F

A sentence of each length is made by joining or cutting the input's. Parsing is included.
"""

import argparse
import time

import torch

import torchsmt
from torchsmt.console import positive
from torchsmt.corpus.segments import read_document, tokens_of
from torchsmt.report.tables import format_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", required=True)
    parser.add_argument("--input", required=True)
    parser.add_argument("--systems", metavar="a,b")
    parser.add_argument("--lengths", type=positive, nargs="+", default=[10, 20, 40, 80, 160, 320])
    parser.add_argument("--words", type=positive, default=960, help="decoded at each length")
    options = parser.parse_args()
    torch.set_num_threads(1)
    model = torchsmt.load(options.model)
    source = model.engine.pipelines[0]
    text = [
        source.fold_case(tokens_of(segment, source)) for segment in read_document(options.input)
    ]

    def sentences(length: int) -> list[str]:
        made = []
        tokens = []
        for sentence in text:
            if len(tokens := tokens + sentence) >= length:
                made.append(" ".join(tokens[:length]))
                tokens = []
        return made[: max(options.words // length, 1)]

    rows = []
    for system in options.systems.split(",") if options.systems else model.systems:
        model.translate(sentences(5)[:5], system=system, pretokenized=True)  # loads the kernels
        rows.append(row := {"ms a sentence": system})
        for length in options.lengths:
            batch = sentences(length)
            start = time.process_time()
            model.translate(batch, system=system, pretokenized=True)
            row[f"{length} words"] = round(1000 * (time.process_time() - start) / len(batch))
    print(format_table(rows))


if __name__ == "__main__":
    main()

"""Sentences a second for a model's systems, parsing included and loading aside.

python benchmarks/systems.py --model DIR --input F [--systems a,b] [--set key=value]
"""

import argparse
import resource
import time

import torch

import torchsmt
from torchsmt.console import add_settings, add_threads, positive
from torchsmt.corpus.segments import read_document
from torchsmt.report.tables import format_table
from torchsmt.settings import parse_assignments


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", required=True)
    parser.add_argument("--input", required=True)
    parser.add_argument("--systems", metavar="a,b")
    parser.add_argument("--first", type=positive, metavar="N", help="use only so many sentences")
    add_threads(parser)
    add_settings(parser)
    options = parser.parse_args()
    torch.set_num_threads(1)
    model = torchsmt.load(options.model, parse_assignments(options.set))
    sentences = read_document(options.input).segments[: options.first]
    rows = []
    for system in options.systems.split(",") if options.systems else model.systems:
        model.translate(sentences[:5], system=system)  # loads the kernels
        start = time.perf_counter()
        output = model.translate(sentences, system=system, threads=options.threads)
        speed = len(sentences) / (time.perf_counter() - start)
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss // 1024
        rows.append(
            {
                "system": system,
                "sentences/s": speed,
                "empty": str(output.count("")),
                "peak MB": peak,
            }
        )
    print(format_table(rows))


if __name__ == "__main__":
    main()

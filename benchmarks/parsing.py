"""Accuracy on gold tokens, and speed, of a parser that is already trained.

python benchmarks/parsing.py --model en --test TREEBANK...
"""

import argparse
from pathlib import Path

import torch

import torchsmt
from torchsmt.console import add_threads
from torchsmt.engine.parser_training import read_treebank
from torchsmt.recipes.parser import score_parser
from torchsmt.report.tables import format_table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", required=True, metavar="NAME|DIR")
    parser.add_argument("--test", type=Path, nargs="+", required=True)
    add_threads(parser)
    options = parser.parse_args()
    torch.set_num_threads(1)
    model = torchsmt.load_parser(options.model)
    rows = [score_parser(model, f.name, read_treebank(f), options.threads) for f in options.test]
    print(format_table(rows))


if __name__ == "__main__":
    main()

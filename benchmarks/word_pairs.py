"""The F-measure of PSDIG's word pair model against gold links.

python benchmarks/word_pairs.py --source F --target F --gold F --parsers fr en [--fit 100]

The files are tokenised, and the gold links (target-source, from 1) are those of their first lines.
Every row is scored on the gold sentences after the first `--fit`. Precision counts possible links
as right, and recall is of the sure ones.
"""

import argparse

import torch

import torchsmt
from torchsmt.align.aligner import align
from torchsmt.align.links import read_links
from torchsmt.align.model1 import train_model1
from torchsmt.align.settings import AlignSettings
from torchsmt.ops.ragged import Ragged
from torchsmt.syntax.trees import Trees
from torchsmt.systems.psdig.pairs import Heuristics, fit_pairs, permitted_pairs
from torchsmt.text.reading import read_lines
from torchsmt.text.vocabulary import Vocabulary

_PARSED = 2000  # sentences, from which the model without gold links learns


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for name in ("--source", "--target", "--gold"):
        parser.add_argument(name, required=True)
    parser.add_argument("--parsers", nargs=2, required=True, metavar="NAME|DIR")
    parser.add_argument("--fit", type=int, default=100, help="gold sentences that may be fitted to")
    options = parser.parse_args()

    sides = [list(read_lines(path)) for path in (options.source, options.target)]
    tokens = [[line.lower().split() for line in lines] for lines in sides]
    vocabularies = [Vocabulary.of(text) for text in tokens]
    texts = [words.encode(text) for words, text in zip(vocabularies, tokens, strict=True)]
    parsed = torch.arange(_PARSED)
    links = align(*texts, *vocabularies, AlignSettings()).select(parsed)
    source, target = (
        Trees.of(
            torchsmt.load_parser(name).parse(lines[:_PARSED], pretokenized=True),
            text.select(parsed),
        )
        for name, lines, text in zip(options.parsers, sides, texts, strict=True)
    )
    heuristics = Heuristics(source, target, links, train_model1(texts[1], texts[0]))

    gold = list(read_links(options.gold, None, first=1))
    sure = [{(i, j) for j, i in own} for own, _ in gold]
    possible = [{(i, j) for j, i in (*own, *more)} for own, more in gold]
    scored = range(options.fit, len(gold))

    def report(name: str, found: Ragged) -> None:
        rows = [set(map(tuple, row)) for row in found.tolist()]
        precision = sum(len(rows[s] & possible[s]) for s in scored) / sum(
            len(rows[s]) for s in scored
        )
        recall = sum(len(rows[s] & sure[s]) for s in scored) / sum(len(sure[s]) for s in scored)
        f_measure = 2 * precision * recall / (precision + recall)
        print(f"{name:<28} P {100 * precision:.1f}  R {100 * recall:.1f}  F {100 * f_measure:.1f}")

    report("the aligner's links", links)
    given = Ragged.from_pairs(map(sorted, sure[: options.fit]))
    for name, labels in ("without gold links", None), (f"with {options.fit} gold sentences", given):
        pairs = permitted_pairs(heuristics, fit_pairs(heuristics, labels))
        found = torch.stack([source.position[pairs.source], target.position[pairs.target]], dim=1)
        report(name, Ragged.from_rows(found, source.node_to_sentence[pairs.source], _PARSED))


if __name__ == "__main__":
    main()

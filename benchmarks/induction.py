"""Attachment accuracy of the unsupervised parser, on tags and on Brown classes.

python benchmarks/induction.py --train TREEBANK --test TREEBANK --tagger en
"""

import argparse

from torchsmt.engine.parser_training import read_treebank
from torchsmt.report.tables import format_table
from torchsmt.syntax.induction import InducedParser
from torchsmt.syntax.parser.evaluation import short_sentence_attachment
from torchsmt.syntax.parser.storage import read_parser


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--train", required=True, help="only its words are used")
    parser.add_argument("--test", required=True)
    parser.add_argument("--tagger", required=True, metavar="NAME|DIR")
    options = parser.parse_args()
    text = [tree.forms for tree in read_treebank(options.train)]
    gold = read_treebank(options.test)
    rows = []
    for name, tagger in (("tags", read_parser(options.tagger)[0]), ("Brown classes", None)):
        parsed = InducedParser(InducedParser.learn(text, tagger)).parse(
            [tree.forms for tree in gold]
        )
        rows.append({"classes": name, **short_sentence_attachment(parsed, gold)})
    print(format_table(rows))


if __name__ == "__main__":
    main()

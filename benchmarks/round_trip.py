"""Sentence to graph to sentence, with a generator learned from the training text.

python benchmarks/round_trip.py --train F --test F [--parser en]

The files are CoNLL-U, or tokenised text for the parser. BLEU is on lower-cased tokens.
"""

import argparse
import time
from dataclasses import replace

import torch

import torchsmt
from torchsmt.corpus.segments import read_document
from torchsmt.features.builtin import LanguageModel
from torchsmt.generate.generator import Generator, GeneratorSettings, Scores
from torchsmt.generate.packed import PackedGraphs
from torchsmt.lm.kneser_ney import estimate
from torchsmt.lm.settings import LanguageModelSettings
from torchsmt.metrics.corpus import corpus_scores
from torchsmt.ops.ragged import length_batches
from torchsmt.syntax.analysis import analyze
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.words import Words
from torchsmt.text.strings import Strings
from torchsmt.text.vocabulary import OpenVocabulary, Vocabulary


def read_trees(path: str, parser: str) -> list[Tree]:
    document = read_document(path)
    trees = document.trees or torchsmt.load_parser(parser).parse(
        document.segments, pretokenized=True
    )
    return [replace(tree, forms=tuple(map(str.lower, tree.forms))) for tree in trees if tree]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--train", required=True)
    parser.add_argument("--test", required=True)
    parser.add_argument("--parser", default="en", metavar="NAME|DIR")
    options = parser.parse_args()
    train = read_trees(options.train, options.parser)
    test = read_trees(options.test, options.parser)
    generator = Generator(Generator.learn(analyze(Words.of(train, Strings()))))
    words = Vocabulary.of(tree.forms for tree in train)
    ngrams = estimate(
        words.encode(tree.forms for tree in train), len(words), LanguageModelSettings()
    )
    model = LanguageModel(ngrams, torch.arange(len(words)))
    settings = GeneratorSettings()
    order_weights = torch.tensor([1.5, 0.0, 0.0, 0.0])

    output = [""] * len(test)
    repaired = 0
    start = time.perf_counter()
    for batch in length_batches(list(map(len, test)), 2000):
        strings = Strings()
        graphs = PackedGraphs.of(analyze(Words.of([test[place] for place in batch], strings)))
        wordings = generator.wordings(graphs, settings.wordings)
        word_ids = strings.ids_in(wordings.words.values, OpenVocabulary(words).add_all)
        local = wordings.score + 3.0 * wordings.words.lengths
        scores = Scores(local, order_weights, model.reader(torch.tensor(1.0)), word_ids, 2.5)
        said = generator(graphs, wordings, scores, 1, settings)
        written = said.words.with_values(wordings.words.values[said.words.values])
        for place, line in zip(batch, strings.spell(strings.joined(written, " ")), strict=True):
            output[place] = line
        repaired += int((wordings.repairs.join(said.wordings).lengths > 0).sum())
    speed = len(test) / (time.perf_counter() - start)
    bleu = corpus_scores(output, [[" ".join(tree.forms) for tree in test]], "none")["BLEU"]
    print(
        f"BLEU {bleu.value:.2f}; {repaired} of {len(test)} repaired; {speed:.0f} sentences a second"
    )


if __name__ == "__main__":
    main()

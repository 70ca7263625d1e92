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
from torchsmt.generate.generator import Generator, GeneratorSettings, Weights
from torchsmt.lm.kneser_ney import estimate
from torchsmt.lm.settings import LanguageModelSettings
from torchsmt.metrics.corpus import corpus_scores
from torchsmt.ops.ragged import length_batches
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.graphs import analyze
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
    generator = Generator(Generator.learn([(tree.forms, analyze(tree)) for tree in train]))
    words = Vocabulary.of(tree.forms for tree in train)
    ngrams = estimate(
        words.encode(tree.forms for tree in train), len(words), LanguageModelSettings()
    )
    model = LanguageModel(ngrams, torch.arange(len(words)))
    weights = Weights(torch.tensor([1.0, 0.0, 0.0, 1.5]), torch.tensor(1.0), torch.tensor(3.0))

    output = [""] * len(test)
    repaired = 0
    start = time.perf_counter()
    for batch in length_batches(list(map(len, test)), 2000):
        vocabulary = OpenVocabulary(words)
        graphs = [[(analyze(test[i]).graph, 0.0)] for i in batch]
        said = generator(graphs, 1, vocabulary, model, weights, GeneratorSettings())
        for row, (place, ids) in enumerate(zip(batch, said.words.tolist(), strict=True)):
            output[place] = " ".join(map(vocabulary.spell, ids))
            repaired += bool(said.repairs[row])
    speed = len(test) / (time.perf_counter() - start)
    bleu = corpus_scores(output, [[" ".join(tree.forms) for tree in test]], "none")["BLEU"]
    print(
        f"BLEU {bleu.value:.2f}; {repaired} of {len(test)} repaired; {speed:.0f} sentences a second"
    )


if __name__ == "__main__":
    main()

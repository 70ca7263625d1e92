"""Dev score against CPU time for several networks, each translating alone.

python benchmarks/network.py --source F --target F --links F --dev-source F --dev-target F \\
    --set epochs=3 "" "width=128" "optimizer=adam"

The text is tokenised, and the links are those that `torchsmt align` prints. Each further argument
is one network: keys of `network`, with spaces between.
"""

import argparse
import time

import sacrebleu
import torch

from torchsmt.align.links import Linked
from torchsmt.console import add_settings, guarded
from torchsmt.neural.beam import beam_search
from torchsmt.neural.network import Network
from torchsmt.neural.settings import NeuralSettings
from torchsmt.neural.sizing import resolved
from torchsmt.neural.training import Material, Trainer
from torchsmt.ops.ragged import Ragged, length_batches
from torchsmt.report.tables import format_table
from torchsmt.settings import override, parse_assignments
from torchsmt.text.reading import read_lines
from torchsmt.text.vocabulary import Vocabulary

BEAM = 5


def tokens_of(path: str) -> list[list[str]]:
    return [line.split() for line in read_lines(path)]


def translate(network: Network, sentences: list[list[str]]) -> list[str]:
    sources = [network.pieces.table(tokens).values.tolist() for tokens in sentences]
    outputs: dict[int, str] = {}
    for batch in length_batches(list(map(len, sources)), 1000):
        found = beam_search(network, Ragged.from_lists(sources[row] for row in batch), BEAM)
        for place, pieces in zip(found.sentence.tolist(), found.pieces.tolist(), strict=True):
            text = "".join(network.pieces.spellings[piece] for piece in pieces)
            outputs.setdefault(batch[place], text.replace("▁", " ").strip())
    return [outputs[row] for row in range(len(sentences))]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for flag in "--source", "--target", "--links", "--dev-source", "--dev-target":
        parser.add_argument(flag, required=True)
    parser.add_argument("networks", nargs="+")
    add_settings(parser)
    options = parser.parse_args()
    torch.set_num_threads(1)
    source = tokens_of(options.source)
    target = tokens_of(options.target)
    pairs = ([tuple(map(int, link.split("-"))) for link in row] for row in tokens_of(options.links))
    vocabularies = Vocabulary.of(source), Vocabulary.of(target)
    sides = vocabularies[0].encode(source), vocabularies[1].encode(target)
    material = Material(Linked(*sides, Ragged.from_pairs(pairs)), vocabularies)
    references = [list(read_lines(options.dev_target))]
    rows = []
    for keys in options.networks:
        settings = override(NeuralSettings(), parse_assignments([*options.set, *keys.split()]))
        settings = resolved(settings, max(len(side.values) for side in sides))
        start = time.process_time()
        network = Trainer(material, settings, torch.device("cpu")).run(None)
        seconds = time.process_time() - start
        outputs = translate(network, tokens_of(options.dev_source))
        bleu = sacrebleu.corpus_bleu(outputs, references, tokenize="none", force=True).score
        rows.append({"network": keys or "default", "CPU seconds": seconds, "dev BLEU": bleu})
    print(format_table(rows))


if __name__ == "__main__":
    raise SystemExit(guarded(main))

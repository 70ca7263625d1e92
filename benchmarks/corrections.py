"""What a model gains by learning each reference after it has translated its sentence.

The model is copied first, so it keeps none of them.
"""

import argparse
import time
from tempfile import TemporaryDirectory

import torch
from sacrebleu.metrics import CHRF

import torchsmt
from torchsmt.text.reading import read_lines


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    for flag in "--model", "--source", "--target":
        parser.add_argument(flag, required=True)
    options = parser.parse_args()
    torch.set_num_threads(1)
    sources = list(read_lines(options.source))
    references = list(read_lines(options.target))
    model = torchsmt.load(options.model)
    outputs = {"without corrections": model.translate(sources), "with them": []}
    seconds = []
    with TemporaryDirectory() as folder:
        model.save(folder)
        for source, reference in zip(sources, references, strict=True):
            outputs["with them"] += model.translate([source])
            if source.strip() and reference.strip():
                start = time.perf_counter()
                model.learn(source, reference)
                (again,) = model.translate([source])
                seconds.append(time.perf_counter() - start)
                assert again.strip() == reference.strip()
    for name, lines in outputs.items():
        print(f"chrF++ {name}: {CHRF(word_order=2).corpus_score(lines, [references]).score:.2f}")
    median = sorted(seconds)[len(seconds) // 2]
    print(f"Seconds until a correction comes back: median {median:.3f}, longest {max(seconds):.3f}")


if __name__ == "__main__":
    main()

"""Trains SIL's Thot, a phrase-based peer that installs from PyPI, and translates a test set.

It runs in an environment of its own and imports nothing of torchsmt:

    python -m venv thot-venv
    thot-venv/bin/pip install 'sil-machine[thot]==1.9.2' sil-thot==3.5.3 sacrebleu
    OMP_NUM_THREADS=1 thot-venv/bin/python -P benchmarks/thot.py \\
        --source train.fr.gz --target train.bam.gz --test test.fr.gz --out test.out
    thot-venv/bin/sacrebleu test.bam.gz -i test.out -m bleu chrf --chrf-word-order 2

Without -P this file would hide the library's own package, which is also named `thot`.

The steps are those of the library's own build job: its settings for a new model, hidden Markov
word alignment, the Latin tokeniser and detokeniser, lower-casing and the unigram truecaser.
Thot takes no development set. It tunes for BLEU on a tenth of the training pairs, at most 1,000,
and then trains on those too.

Three things differ from that job. Reordering is on. The search is breadth-first, the default of
`ThotSmtParameters`, as the job's best-first search is slower. And `complete_casing` follows the
truecaser.

Each tuning pass decodes all the tuning sentences, about ten short ones a second on one core, so
full tuning can take hours. --tune-sentences and --tune-evaluations bound it.
"""

import argparse
import gzip
import shutil
import sys
import time
from collections.abc import Sequence
from pathlib import Path
from tempfile import TemporaryDirectory

import machine
from machine.corpora import DictionaryTextCorpus, MemoryText, TextCorpus, TextRow
from machine.tokenization import LatinWordDetokenizer, LatinWordTokenizer
from machine.translation import UnigramTruecaser

if Path(sys.path[0]).resolve() == Path(__file__).resolve().parent:
    sys.exit("This file hides the package `thot`. Run it as python -P benchmarks/thot.py.")

from machine.translation.thot import (
    ThotSmtModel,
    ThotSmtModelTrainer,
    ThotSmtParameters,
    ThotWordAlignmentModelType,
)
from machine.translation.thot.simplex_model_weight_tuner import SimplexModelWeightTuner
from machine.translation.thot.thot_utils import (
    load_smt_decoder,
    load_smt_model,
    to_sentence,
    to_target_tokens,
)

ALIGNMENT = ThotWordAlignmentModelType.HMM
NEW_MODEL = Path(machine.__path__[0], "jobs", "thot", "thot-new-model")


class BoundedTuner(SimplexModelWeightTuner):
    """The library's downhill simplex, on an evenly spaced sample of the held-out pairs."""

    def __init__(self, sentences: int, evaluations: int) -> None:
        super().__init__(ALIGNMENT, max_function_evaluations=evaluations)
        self.sentences = sentences
        self.passes = 0

    def tune(self, parameters, sources, targets, stats, progress) -> ThotSmtParameters:
        count = min(self.sentences, len(sources))
        sample = [number * len(sources) // count for number in range(count)]
        report(f"trained; tuning on {count} of {len(sources)} held-out pairs")
        sources = [sources[index] for index in sample]
        targets = [targets[index] for index in sample]
        self.model = load_smt_model(ALIGNMENT, parameters)
        tuned = super().tune(parameters, sources, targets, stats, progress)
        self.model.clear()
        report(f"tuned to BLEU {100 * stats.metrics['bleu']:.2f} in {self.passes} passes")
        return tuned

    def _generate_translations(self, parameters, sources) -> list[Sequence[str]]:
        """Only the weights change between passes, so skip the library's reloading of the model."""
        self.passes += 1
        self.model.weights = parameters.model_weights
        decoder = load_smt_decoder(self.model, parameters)
        translations = decoder.translate_batch([to_sentence(source) for source in sources])
        decoder.clear()
        return [to_target_tokens(translation.target) for translation in translations]


def report(stage: str) -> None:
    print(f"{time.process_time():7.1f} CPU seconds: {stage}", file=sys.stderr)


def read_lines(path: Path) -> list[str]:
    opener = gzip.open if path.suffix == ".gz" else open
    try:
        with opener(path, "rt", encoding="utf-8-sig", newline="\n") as file:
            return [line.strip() for line in file]
    except (OSError, EOFError, UnicodeDecodeError) as error:
        sys.exit(f"Cannot read {path}: {error}. Give UTF-8 text, plain or as .gz.")


def write_lines(path: Path, lines: Sequence[str]) -> None:
    path.write_text("".join(f"{line}\n" for line in lines), encoding="utf-8")


def tokenized_corpus(lines: Sequence[str]) -> TextCorpus:
    """Tokenise once: given raw text, the trainer would do it again on each of its passes."""
    tokenizer = LatinWordTokenizer()
    rows = [
        TextRow("train", number, list(tokenizer.tokenize(line)))
        for number, line in enumerate(lines)
    ]
    corpus = DictionaryTextCorpus(MemoryText("train", rows))
    corpus.is_tokenized = True
    return corpus


def train(
    source: TextCorpus, target: TextCorpus, folder: Path, reordering: int, tuner: BoundedTuner
) -> ThotSmtParameters:
    """Write a model into `folder`, and return its parameters with the tuned weights."""
    shutil.copytree(NEW_MODEL, folder, dirs_exist_ok=True)
    parameters = ThotSmtParameters.load(folder / "smt.cfg")
    parameters.model_non_monotonicity = reordering
    parameters.decoder_breadth_first = True
    with ThotSmtModelTrainer(
        ALIGNMENT,
        source.align_rows(target),
        parameters,
        lowercase_source=True,
        lowercase_target=True,
    ) as trainer:
        trainer._model_weight_tuner = tuner  # the trainer has no public way to bound its tuning
        trainer.train()
        trainer.save()
        weights = " ".join(f"{weight:.2f}" for weight in trainer.parameters.model_weights)
        report(f"trained on the held-out pairs too; the weights are {weights}")
        return trainer.parameters


def train_truecaser(target: TextCorpus) -> UnigramTruecaser:
    truecaser = UnigramTruecaser()
    with truecaser.create_trainer(target) as trainer:
        trainer.train()
        trainer.save()
    return truecaser


def translate(
    lines: Sequence[str], parameters: ThotSmtParameters, truecaser: UnigramTruecaser
) -> list[str]:
    with ThotSmtModel(
        ALIGNMENT,
        parameters,
        source_tokenizer=LatinWordTokenizer(),
        target_detokenizer=LatinWordDetokenizer(),
        lowercase_source=True,
        lowercase_target=True,
        truecaser=truecaser,
    ) as model:
        return [model.translate(line).translation if line else "" for line in lines]


def first_letter(line: str) -> str:
    return next(filter(str.isalnum, line), "")


def complete_casing(
    translations: Sequence[str], sources: Sequence[str], training_targets: Sequence[str]
) -> list[str]:
    """Restore the capitals that the truecaser leaves out and a cased score would count.

    It never capitalises the start of a sentence. Nor does it learn from one, so a Cherokee word
    seen only there stays in small letters, which ordinary Cherokee text does not use.
    """
    characters = set("".join(training_targets))
    unused_to_capital = {
        ord(small): small.upper()
        for small in set("".join(translations)) - characters
        if small.islower() and small.upper() in characters
    }
    capitalized = sum(first_letter(line).isupper() for line in training_targets)
    target_capitalizes = 2 * capitalized > len(training_targets)
    completed = []
    for translation, source in zip(translations, sources, strict=True):
        line = translation.translate(unused_to_capital)
        if target_capitalizes and not first_letter(source).islower():
            letter = first_letter(line)
            line = line.replace(letter, letter.upper(), 1)
        completed.append(line)
    return completed


def parse_options() -> argparse.Namespace:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--source", type=Path, required=True, help="training text, plain or .gz")
    parser.add_argument("--target", type=Path, required=True, help="its translation")
    parser.add_argument("--test", type=Path, required=True, help="the text to translate")
    parser.add_argument("--out", type=Path, required=True)
    parser.add_argument(
        "--library-out", type=Path, help="also write the output as the truecaser leaves it"
    )
    parser.add_argument(
        "--reordering",
        type=int,
        default=2,
        metavar="N",
        help="source words that the decoder may skip, Thot's -nomon (%(default)s; 0 is monotone)",
    )
    parser.add_argument(
        "--tune-sentences",
        type=int,
        default=1000,
        metavar="N",
        help="tune on at most so many held-out pairs (%(default)s, as in the library)",
    )
    parser.add_argument(
        "--tune-evaluations",
        type=int,
        default=100,
        metavar="N",
        help="weights to try after the first simplex's eight (%(default)s, as in the library)",
    )
    options = parser.parse_args()
    if options.reordering < 0:
        parser.error("--reordering must be 0 or more.")
    if min(options.tune_sentences, options.tune_evaluations) < 1:
        parser.error("--tune-sentences and --tune-evaluations must be 1 or more.")
    for path in filter(None, (options.out, options.library_out)):
        if path.is_dir() or not path.parent.is_dir():
            parser.error(f"Cannot write {path}. Name a file in a folder that exists.")
    return options


def main() -> None:
    options = parse_options()
    sources = read_lines(options.source)
    targets = read_lines(options.target)
    test = read_lines(options.test)
    if len(sources) != len(targets):
        sys.exit(
            f"{options.source} has {len(sources):,} lines but {options.target} has "
            f"{len(targets):,}. They must match line for line."
        )
    source_corpus = tokenized_corpus(sources)
    target_corpus = tokenized_corpus(targets)
    tuner = BoundedTuner(options.tune_sentences, options.tune_evaluations)
    with TemporaryDirectory(prefix="thot-") as folder:
        parameters = train(source_corpus, target_corpus, Path(folder), options.reordering, tuner)
        translations = translate(test, parameters, train_truecaser(target_corpus))
    write_lines(options.out, complete_casing(translations, test, targets))
    if options.library_out:
        write_lines(options.library_out, translations)
    report(f"translated {len(test):,} lines")


if __name__ == "__main__":
    main()

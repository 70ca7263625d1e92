"""How often each system of a model keeps a negation and the numbers of its source.

python benchmarks/meaning.py --model DIR --source dev.fr.gz --reference dev.en.gz

Negations are counted where both the source and the reference have one.
"""

import argparse
import re
from collections.abc import Collection

import torchsmt
from torchsmt.text.languages import base_language
from torchsmt.text.negation import negations, sure_negations
from torchsmt.text.reading import read_lines

_WORD = re.compile(r"n't|\w+?(?=n't)|\w+")
_DIGITS = re.compile(r"\d+")


def negates(line: str, words: Collection[str]) -> bool:
    return any(word in words for word in _WORD.findall(line.lower().replace("’", "'")))


def keeps_numbers(source: str, output: str) -> bool:
    digits = "".join(_DIGITS.findall(output))
    return all(run in digits for run in _DIGITS.findall(source))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--model", required=True)
    parser.add_argument("--source", required=True)
    parser.add_argument("--reference", required=True)
    parser.add_argument("--systems", help="with commas between; all by default")
    options = parser.parse_args()
    model = torchsmt.load(options.model)
    source_language, target_language = map(base_language, model.engine.settings.languages)
    source_words = sure_negations(source_language)
    target_words = negations(target_language)
    pairs = list(zip(read_lines(options.source), read_lines(options.reference), strict=True))
    negated = [s for s, t in pairs if negates(s, source_words) and negates(t, target_words)]
    numbered = [source for source, _ in pairs if _DIGITS.search(source)]
    for system in options.systems.split(",") if options.systems else list(model.engine.systems):
        outputs = model.translate(negated, system=system)
        kept = sum(negates(output, target_words) for output in outputs)
        whole = sum(map(keeps_numbers, numbered, model.translate(numbered, system=system)))
        print(
            f"{system}: negation in {kept} of {len(negated)}, numbers in {whole} of {len(numbered)}"
        )


if __name__ == "__main__":
    main()

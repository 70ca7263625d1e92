"""`lm train` and `lm score`."""

import math
import sys
from argparse import Namespace
from pathlib import Path

from torchsmt.errors import InputError
from torchsmt.lm.arpa import arpa_lines, read_arpa, write_arpa
from torchsmt.lm.kneser_ney import LanguageModelSettings, estimate
from torchsmt.settings import override
from torchsmt.syntax.documents import read_document, tokens_of
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import display_name
from torchsmt.text.tokenizer import Tokenizer
from torchsmt.text.vocabulary import UNKNOWN, Vocabulary, with_sentence_ends


def train(options: Namespace) -> None:
    settings = override(
        LanguageModelSettings(), {"order": options.order, "min_count": options.min_count}
    )
    if options.out and Path(options.out).resolve() == Path(options.input).resolve():
        raise InputError(f"--out would overwrite the input, {options.input}.")
    text = _tokens(options)
    vocabulary = Vocabulary.of(text)
    model = estimate(vocabulary.encode(text), len(vocabulary), settings)
    if options.out:
        write_arpa(Path(options.out), model, vocabulary)
    else:
        sys.stdout.writelines(f"{line}\n" for line in arpa_lines(model, vocabulary))


def score(options: Namespace) -> None:
    tokens = _tokens(options)
    model, vocabulary = read_arpa(options.model, options.encoding)
    text = vocabulary.encode(tokens)
    scores = model.score_words(text)
    if options.sentences:
        sys.stdout.writelines(f"{sum(row) / math.log(10):.6f}\n" for row in scores.tolist())
        return
    known, values = with_sentence_ends(text, start=False).values != UNKNOWN, scores.values.double()
    print(f"Perplexity: {(-values.mean()).exp():.2f}")
    print(f"Perplexity without unknown words: {(-values[known].mean()).exp():.2f}")
    print(f"Unknown words: {int((~known).sum())} of {len(known)} tokens")


def _tokens(options: Namespace) -> list[list[str]]:
    """Case is kept, since an ARPA file has no place for a truecaser."""
    pipeline = TextPipeline(None if options.pretokenized else Tokenizer.for_language(options.lang))
    text = [tokens_of(s, pipeline) for s in read_document(options.input, options.encoding).segments]
    if not any(text):
        raise InputError(f"{display_name(options.input)} has no words.")
    return text

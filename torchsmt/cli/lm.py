"""`lm train` and `lm score`."""

import math
import sys
from argparse import Namespace
from pathlib import Path

from torchsmt.corpus.encoded import encode_text
from torchsmt.corpus.segments import bare_tokens_of, open_text, read_document
from torchsmt.errors import InputError
from torchsmt.jobs.scratch import temporary_scratch
from torchsmt.jobs.workers import Workers
from torchsmt.lm.arpa import arpa_lines, read_arpa, write_arpa
from torchsmt.lm.kneser_ney import estimate
from torchsmt.lm.settings import LanguageModelSettings
from torchsmt.settings import override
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
    text = open_text(options.input, options.encoding)
    vocabulary = Vocabulary()
    with temporary_scratch(Workers(options.threads, options.memory)) as scratch:
        words = encode_text(scratch, text, _pipeline(options), vocabulary, bare=True).words
        _require_words(options, len(words.values) > 0)
        model = estimate(words, len(vocabulary), settings, scratch)
    if options.out:
        write_arpa(Path(options.out), model, vocabulary)
    else:
        sys.stdout.writelines(f"{line}\n" for line in arpa_lines(model, vocabulary))


def score(options: Namespace) -> None:
    pipeline = _pipeline(options)
    tokens = [bare_tokens_of(s, pipeline) for s in read_document(options.input, options.encoding)]
    _require_words(options, any(tokens))
    model, vocabulary = read_arpa(options.model, options.encoding)
    text = vocabulary.encode(tokens)
    scores = model.score_words(text)
    if options.sentences:
        sys.stdout.writelines(f"{sum(row) / math.log(10):.6f}\n" for row in scores.tolist())
        return
    known = with_sentence_ends(text, start=False).values != UNKNOWN
    values = scores.values.double()
    print(f"Perplexity: {(-values.mean()).exp():.2f}")
    print(f"Perplexity without unknown words: {(-values[known].mean()).exp():.2f}")
    print(f"Unknown words: {int((~known).sum())} of {len(known)} tokens")


def _pipeline(options: Namespace) -> TextPipeline:
    """Case is kept, since an ARPA file has no place for a truecaser."""
    return TextPipeline(None if options.pretokenized else Tokenizer.for_language(options.lang))


def _require_words(options: Namespace, found: bool) -> None:
    if not found:
        raise InputError(f"{display_name(options.input)} has no words.")

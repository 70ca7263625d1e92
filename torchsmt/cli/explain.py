"""`explain`."""

from argparse import Namespace
from itertools import islice
from pathlib import Path

from torchsmt.cli.options import decoder_of, glossary_of
from torchsmt.corpus.segments import Segment, stream_segments
from torchsmt.engine.preparation import TooLongError
from torchsmt.engine.request import Request
from torchsmt.errors import InputError
from torchsmt.report.explanation import MAX_SENTENCES, choices, page_of
from torchsmt.report.page import require_free
from torchsmt.text.reading import STDIN, line_error


def run(options: Namespace) -> None:
    """With `--out`, the translations go to standard output in the page's place."""
    if options.out:
        require_free(Path(options.out))
    engine = decoder_of(options)
    request = Request(None, options.nbest, glossary_of(options, engine), options.pretokenized)
    name, lines, segments = _read(options)
    try:
        explained = choices(engine, segments, options.shown, request, options.threads)
    except TooLongError as error:
        raise line_error(name, lines[error.place], error.cause) from None
    if not options.out:
        print(page_of(explained).html)
        return
    page_of(explained).save(options.out)
    for text, text_choices in explained:
        translations = (f"  {choice.system:<13}{choice.best.text}" for choice in text_choices)
        print(text, *translations, "", sep="\n")
    print(f"Open {options.out} to see why.")


def _read(options: Namespace) -> tuple[str, list[int], list[Segment]]:
    """What to call the input in an error, the line of each sentence, and the sentences."""
    if options.sentences:
        if options.input != STDIN:
            raise InputError("Give sentences or --input, but not both.")
        return "The sentences", list(range(1, len(options.sentences) + 1)), options.sentences
    numbered = list(islice(stream_segments(options.input, options.encoding), MAX_SENTENCES + 1))
    if len(numbered) > MAX_SENTENCES:
        cause = f"one page explains {MAX_SENTENCES} sentences at most. Give fewer."
        raise line_error(options.input, numbered[-1][0], cause)
    if not numbered:
        raise line_error(options.input, 1, "there is no sentence to explain.")
    return options.input, [line for line, _ in numbered], [segment for _, segment in numbered]

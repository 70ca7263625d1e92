"""`explain`."""

from argparse import Namespace
from itertools import islice
from pathlib import Path

from torchsmt.api.model import TooLongError
from torchsmt.cli.options import decoder_of, glossary_of
from torchsmt.corpus.segments import Segment, stream_segments
from torchsmt.errors import InputError
from torchsmt.report.explanation import MAX_SENTENCES, choices, page_of
from torchsmt.report.page import require_free
from torchsmt.text.reading import STDIN, line_error


def run(options: Namespace) -> None:
    """With `--out`, the translations go to standard output in the page's place."""
    if options.out:
        require_free(Path(options.out))
    glossary = glossary_of(options)
    model = decoder_of(options)
    name, lines, segments = _read(options)
    asked = options.shown, options.nbest, glossary, options.pretokenized, options.threads
    try:
        explained = choices(model, segments, *asked)
    except TooLongError as error:
        raise line_error(name, lines[error.place], error.cause) from None
    if not options.out:
        print(page_of(explained).html)
        return
    page_of(explained).save(options.out)
    for text, found in explained:
        print(text, *(f"  {own.system:<13}{own.best.text}" for own in found), "", sep="\n")
    print(f"Open {options.out} to see why.")


def _read(options: Namespace) -> tuple[str, list[int], list[Segment]]:
    """What to call the input in an error, the line of each sentence, and the sentences."""
    if options.sentences:
        if options.input != STDIN:
            raise InputError("Give sentences or --input, but not both.")
        return "The sentences", list(range(1, len(options.sentences) + 1)), options.sentences
    found = list(islice(stream_segments(options.input, options.encoding), MAX_SENTENCES + 1))
    if len(found) > MAX_SENTENCES:
        cause = f"one page explains {MAX_SENTENCES} sentences at most. Give fewer."
        raise line_error(options.input, found[-1][0], cause)
    if not found:
        raise line_error(options.input, 1, "there is no sentence to explain.")
    return options.input, [line for line, _ in found], [segment for _, segment in found]

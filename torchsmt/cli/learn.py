"""`learn`."""

from argparse import Namespace
from pathlib import Path

from torchsmt.cli.corpora import parallel_of
from torchsmt.cli.options import engine_of
from torchsmt.corpus.segments import Document, read_document, read_segment
from torchsmt.engine.correcting import UnfitCorrectionError, learn
from torchsmt.engine.engine import Engine
from torchsmt.engine.preparation import TooLongError
from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.text.scripts import is_open_word

_SWAPPED = 0.6  # by which the shares of known source words then differ
_LEAST_WORDS = 10


def run(options: Namespace) -> None:
    if options.forget and (options.source or options.target or options.corpus):
        raise InputError("Give --forget or corrections to learn, but not both.")
    engine = engine_of(options)
    if options.out:
        engine.save(Path(options.out))
    if engine.corrections.path is None and not engine.is_from_moses:
        raise InputError(f"{options.model} is a shipped model. Give --out for a copy that learns.")
    if options.forget:
        sources = read_document(options.forget, options.encoding).segments
        done = f"Removed {engine.corrections.remove(map(str, sources)):,}"
    elif options.out and not (options.source or options.target or options.corpus):
        done = "Copied the model"
    else:
        done = f"Learned {_learn(engine, options):,}"
    print(f"{done}. Corrections in {engine.corrections.path}: {len(engine.corrections.read()):,}")


def _learn(engine: Engine, options: Namespace) -> int:
    source, target = parallel_of(options, engine.settings).documents()
    if source.trees or target.trees:
        raise InputError("learn takes lines of text, not trees.")
    pairs = list(zip(map(str, source), map(str, target), strict=True))
    rows = [row for row, pair in enumerate(pairs) if all(side.strip() for side in pair)]
    halves = [
        row for row, pair in enumerate(pairs) if bool(pair[0].strip()) != bool(pair[1].strip())
    ]
    if halves:
        message = "Left out %d pairs with an empty side (the first at line %d)."
        log.warning(message, len(halves), source.lines[halves[0]])
    if pairs and _known_share(engine, target) > _known_share(engine, source) + _SWAPPED:
        cause = "the model knows the words of the translations far better than those of the sources"
        raise InputError(f"The sides of {source.name} seem to be the wrong way round: {cause}.")
    try:
        learn(engine, [pairs[row][0] for row in rows], [pairs[row][1] for row in rows])
    except (TooLongError, UnfitCorrectionError) as error:
        line = source.lines[rows[error.place]]
        raise InputError(f"{source.name}, line {line}: {error.cause}") from None
    return len(rows)


def _known_share(engine: Engine, text: Document) -> float:
    """Of its words, read as source text. A few words count for little."""
    pipeline = engine.pipelines[0]
    words = [
        f
        for line in text.segments[:200]
        for f in read_segment(line, pipeline).forms
        if is_open_word(f)
    ]
    return sum(map(pipeline.knows, words)) / max(len(words), _LEAST_WORDS)

"""`tokenize`: text as the tables of `export` have it, and back."""

from argparse import Namespace

from torchsmt.cli.options import engine_of
from torchsmt.cli.streaming import answer_stream
from torchsmt.corpus.segments import Segment, read_segment
from torchsmt.engine.preparation import prepare
from torchsmt.text.escapes import escape, unescape
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import read_lines
from torchsmt.text.steps import join_pieces, split_word
from torchsmt.text.writer import write_words


def run(options: Namespace) -> None:
    pipelines = engine_of(options).pipelines
    side = options.side or ("target" if options.reverse else "source")
    if options.reverse:
        for line in read_lines(options.input, options.encoding):
            print(_as_text(line, pipelines[side == "target"]))
        return

    def answer(segments: list[Segment], _: int) -> None:
        if side == "source":
            lines = prepare(segments, pipelines)
            texts = [[t for s in line.sentences for t in s.sentence.tokens] for line in lines]
        else:
            texts = [_target_pieces(segment, pipelines[1]) for segment in segments]
        for tokens in texts:
            print(*map(escape, tokens))

    answer_stream(options.input, options.encoding, answer)


def _target_pieces(segment: Segment, target: TextPipeline) -> list[str]:
    forms = read_segment(segment, target.without_look_up()).forms
    return [piece for form in forms for piece in split_word(target.steps, form)]


def _as_text(line: str, pipeline: TextPipeline) -> str:
    words = join_pieces(pipeline.steps, [unescape(token) for token in line.split()])
    return write_words([word for word, _ in words], pipeline)

"""A parser for raw text."""

from collections.abc import Iterable

from torch import nn

from torchsmt.corpus.segments import Segment, bare_tokens_of
from torchsmt.engine.preparation import checked_segments, require_short
from torchsmt.ops.backend import job_of
from torchsmt.storage.files import Bundle
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.induction import parser_from_bundle
from torchsmt.text.pipeline import TextPipeline


class TextParser(nn.Module):
    """Made by `torchsmt.load_parser`. Move it with `.to(device)`."""

    def __init__(self, stored: Bundle, text: Bundle) -> None:
        super().__init__()
        self.stored = stored
        self.parser = parser_from_bundle(stored)
        self.pipeline = TextPipeline.from_bundle(text, with_steps=False)

    def parse(
        self, sentences: Iterable[Segment], *, pretokenized: bool = False, threads: int = 1
    ) -> list[Tree]:
        """One tree for each sentence. Given a tree, its words are parsed afresh."""
        pipeline = TextPipeline() if pretokenized else self.pipeline
        typed = [bare_tokens_of(segment, pipeline) for segment in checked_segments(sentences)]
        for place, tokens in enumerate(typed):
            require_short(tokens, place)
        with job_of(sum(map(len, typed))):
            return self.parser.parse(typed, threads)

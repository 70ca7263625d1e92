"""Sentences with references, as tuning and oracles take them."""

from collections.abc import Sequence
from dataclasses import dataclass

from torchsmt.corpus.segments import Document
from torchsmt.engine.translation import TooLongError, prepare
from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import line_error


@dataclass(frozen=True)
class DevSet:
    sentences: Sequence[Sentence]
    references: Sequence[Sequence[Sequence[str]]]  # [reference][sentence], tokens

    @staticmethod
    def of(documents: Sequence[Document], pipelines: tuple[TextPipeline, TextPipeline]) -> "DevSet":
        """From the source and its references, without the sentences that lack a side."""
        source = _sentences(documents[0], pipelines[0])
        references = [_sentences(document, pipelines[1]) for document in documents[1:]]
        usable = [
            row
            for row, sentence in enumerate(source)
            if sentence and any(reference[row] for reference in references)
        ]
        if not usable:
            raise InputError(f"{documents[0].name} has no sentence with a reference to tune on.")
        if len(usable) < len(source):
            log.warning("Left out %d dev sentences with an empty side.", len(source) - len(usable))
        tokens = [[sentence.tokens for sentence in reference] for reference in references]
        return DevSet(source, tokens).select(usable)

    def select(self, rows: Sequence[int]) -> "DevSet":
        references = [[reference[row] for row in rows] for reference in self.references]
        return DevSet([self.sentences[row] for row in rows], references)

    def sample(self, most: int) -> "DevSet":
        """Evenly spread sentences, or all for 0."""
        size = len(self.sentences)
        return self.select([i * size // most for i in range(most)]) if 0 < most < size else self


def _sentences(document: Document, pipeline: TextPipeline) -> list[Sentence]:
    try:
        return prepare(document.segments, pipeline)[1]
    except TooLongError as error:
        raise line_error(document.name, document.lines[error.place], error.cause) from None

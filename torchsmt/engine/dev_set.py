"""Sentences with references, as tuning and oracles take them."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import chain

from torchsmt.corpus.segments import Document
from torchsmt.engine.drafts import joined_outputs
from torchsmt.engine.preparation import (
    Pipelines,
    Prepared,
    PreparedLine,
    TooLongError,
    prepare,
    prepare_sentence,
)
from torchsmt.errors import InputError
from torchsmt.progress import log
from torchsmt.search.nbest import NBest
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.passage import Passage
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import MAX_TOKENS, line_error
from torchsmt.text.vocabulary import Vocabulary

Words = Sequence[str]


@dataclass(frozen=True)
class DevSet:
    """A line is split into sentences only if its references have as many."""

    prepared: Sequence[Prepared]
    references: Sequence[Sequence[Words]]  # [reference][sentence]
    pipelines: Pipelines

    @staticmethod
    def of(documents: Sequence[Document], pipelines: Pipelines, quietly: bool = False) -> "DevSet":
        """From the source and its references, without the lines that lack a side."""
        plain_target = TextPipeline(lowercase=pipelines[1].lowercase)
        reading = pipelines[1].without_look_up(), plain_target
        source = _prepared(documents[0], pipelines)
        references = [_prepared(document, reading) for document in documents[1:]]
        rows = [
            _rows(line, others, pipelines)
            for line, *others in zip(source, *references, strict=True)
        ]
        if not any(rows):
            raise InputError(f"{documents[0].name} has no sentence with a reference to tune on.")
        unusable = sum(not row for row in rows)
        if unusable and not quietly:
            log.warning("Left out %d dev lines with an empty or over-long side.", unusable)
        sentences, words = zip(*chain.from_iterable(rows), strict=True)
        return DevSet(sentences, list(zip(*words, strict=True)), pipelines)

    @property
    def sentences(self) -> list[Sentence]:
        return [prepared.sentence for prepared in self.prepared]

    def checksum(self) -> str:
        return hashlib.sha256(repr((self.sentences, self.references)).encode()).hexdigest()

    def sample(self, most: int) -> "DevSet":
        """Evenly spread sentences, or all for 0."""
        size = len(self.prepared)
        rows = [i * size // most for i in range(most)] if 0 < most < size else range(size)
        return self._rows(rows)

    def _rows(self, rows: Sequence[int]) -> "DevSet":
        references = [[reference[row] for row in rows] for reference in self.references]
        return DevSet([self.prepared[row] for row in rows], references, self.pipelines)

    def in_words(self, nbest: NBest) -> NBest:
        """The lists with their pieces joined, for a metric. Only their words are rewritten."""
        if not self.pipelines[1].steps:
            return nbest
        outputs = joined_outputs(nbest, self.pipelines)
        vocabulary = Vocabulary.of(outputs)
        words = vocabulary.encode(outputs, nbest.hypotheses.sentence.device)
        return NBest(nbest.changed(words=words).hypotheses, vocabulary)


def _prepared(document: Document, pipelines: Pipelines) -> list[PreparedLine]:
    try:
        return prepare(document.segments, pipelines)
    except TooLongError as error:
        raise line_error(document.name, document.lines[error.place], error.cause) from None


def _rows(
    line: PreparedLine, references: Sequence[PreparedLine], pipelines: Pipelines
) -> list[tuple[Prepared, list[Words]]]:
    """The line's sentences, each with the words of its references."""
    by_reference = [[s.passage.forms for s in reference.sentences] for reference in references]
    counts = {len(sentences) for sentences in by_reference if sentences}
    if not (line.sentences and counts):
        return []
    if counts == {len(line.sentences)}:
        return [
            (sentence, [words[number] if words else () for words in by_reference])
            for number, sentence in enumerate(line.sentences)
        ]
    whole = line.sentences[0]
    if len(line.sentences) > 1:
        forms = [form for sentence in line.sentences for form in sentence.passage.forms]
        whole = prepare_sentence(Passage(forms, forms), (), pipelines)
    joined = [list(chain.from_iterable(sentences)) for sentences in by_reference]
    return [(whole, list(joined))] if len(whole.passage.forms) <= MAX_TOKENS else []

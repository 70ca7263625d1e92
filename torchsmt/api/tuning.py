"""Tunes one system of a model on a dev set."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass

from torch import Tensor

from torchsmt.api.model import Model, TooLongError, prepare
from torchsmt.errors import InputError
from torchsmt.metrics.bleu import Bleu
from torchsmt.progress import log
from torchsmt.search.nbest import NBest
from torchsmt.storage.stages import Stages
from torchsmt.syntax.documents import Document
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import line_error
from torchsmt.tune.loop import Tuned, tune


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
            i for i, sentence in enumerate(source) if sentence and any(r[i] for r in references)
        ]
        if not usable:
            raise InputError(f"{documents[0].name} has no sentence with a reference to tune on.")
        if len(usable) < len(source):
            log.warning("Left out %d dev sentences with an empty side.", len(source) - len(usable))
        return DevSet(
            [source[i] for i in usable], [[r[i].tokens for i in usable] for r in references]
        )


def _sentences(document: Document, pipeline: TextPipeline) -> list[Sentence]:
    try:
        return prepare(document.segments, pipeline)[1]
    except TooLongError as error:
        raise line_error(document.name, document.lines[error.place], error.cause) from None


def tune_system(model: Model, name: str | None, dev: DevSet, stages: Stages, threads: int) -> Tuned:
    """Start from the system's weights, and leave it with the best ones found."""
    system, settings = model.system(name), model.settings
    scorer, start = system.scorer, system.scorer.weights
    sentences = system.analyze(dev.sentences, threads)
    tuning = system.tune_settings(settings.tune)

    def decode(weights: Tensor, n: int) -> NBest:
        scorer.weights = weights
        try:
            return system.decode(sentences, n, threads)
        finally:
            scorer.weights = start

    tables = {part: bundle.digest() for part, bundle in system.parts.items()}
    inputs = [system.name, system.settings, tables, hashlib.sha256(repr(dev).encode()).hexdigest()]
    metric = Bleu(dev.references)
    for base in model.bases(system.name):
        inputs += [
            base.settings,
            base.scorer.weights.tolist(),
            *(part.digest() for part in base.parts.values()),
        ]
    with system.tuning():
        tuned = tune(decode, metric, start, scorer.tunable, tuning, settings.seed, stages, inputs)
    scorer.weights, model.dev_scores[system.name] = tuned.weights, round(tuned.score, 2)
    log.info("%s: dev BLEU %.2f", system.name, tuned.score)
    return tuned

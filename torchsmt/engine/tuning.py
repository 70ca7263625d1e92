"""Tunes one system of a model on a dev set."""

import hashlib
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache
from typing import Any

from torch import Tensor

from torchsmt.api.model import Model, TooLongError, prepare
from torchsmt.corpus.segments import Document
from torchsmt.engine.remote import remote_for
from torchsmt.errors import InputError
from torchsmt.features.contract import MissingColumnError
from torchsmt.jobs.stages import Stages
from torchsmt.learning.features import BUILT_IN
from torchsmt.metrics.bleu import Bleu
from torchsmt.metrics.forest_bleu import ForestBleu
from torchsmt.progress import log
from torchsmt.search.forest import Forest
from torchsmt.search.nbest import NBest
from torchsmt.settings import override
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.contract import System
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import line_error
from torchsmt.tune.contract import JudgedForest, TuneSettings
from torchsmt.tune.loop import CRITERIA, Task, Tuned, tune, tuner_named
from torchsmt.tune.modules import Modules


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

    def sample(self, most: int) -> "DevSet":
        """Evenly spread sentences, or all for 0."""
        size = len(self.sentences)
        rows = [i * size // most for i in range(most)] if 0 < most < size else range(size)
        references = [[own[row] for row in rows] for own in self.references]
        return DevSet([self.sentences[row] for row in rows], references)


def _sentences(document: Document, pipeline: TextPipeline) -> list[Sentence]:
    try:
        return prepare(document.segments, pipeline)[1]
    except TooLongError as error:
        raise line_error(document.name, document.lines[error.place], error.cause) from None


def choose_tuner(model: Model, name: str | None, tuner: str | None) -> None:
    """By default the model's own, unless that would not train all there is to train."""
    if tuner is None:
        own = model.settings.tune.tuner
        learns = model.system(name).learning_features
        needs_gradients = own not in CRITERIA and learns(model.settings.tune)
        tuner = "risk" if needs_gradients else "mert" if own == "none" else own
    tuner_named(tuner)
    model.settings = override(model.settings, {"tune.tuner": tuner})


def tune_system(model: Model, name: str | None, dev: DevSet, stages: Stages) -> Tuned:
    """Start from the system's weights, and leave it with the best ones found."""
    system = model.system(name)
    settings = model.settings
    threads = stages.workers.threads
    dev = dev.sample(settings.tune.sentences)
    scorer = system.scorer
    start = system.scorer.weights
    metric = Bleu(dev.references)
    sentences = system.analyze(dev.sentences, threads)
    tuning = system.tune_settings(settings.tune)

    @cache
    def candidates() -> NBest:
        assert remote is not None
        return remote.decode(system.name, start, sentences, tuning.nbest).to(system.device)

    def decode(weights: Tensor, n: int) -> NBest:
        scorer.weights = weights
        if remote and system.only_ranks:
            return system.rank(candidates(), n)
        if remote:
            return remote.decode(system.name, weights, sentences, n).to(system.device)
        return system.decode(sentences, n, threads)

    def forest(weights: Tensor) -> JudgedForest:
        scorer.weights = weights
        found = system.forests(sentences, tuning.edges, metric.vocabulary, threads)
        if found is None:
            log.info("%s has no forest that all its features score: using its lists.", system.name)
            nbest = decode(weights, tuning.nbest)
            lists = nbest.hypotheses
            words = nbest.words_in(metric.vocabulary)
            found = Forest.of_lists(lists.sentence, words, lists.features)
        return found, ForestBleu(metric, found, found.features @ weights)

    modules = _modules(system, sentences, tuning)
    task = Task(decode, forest, metric, start, scorer.tunable, modules)
    inputs = _identity(system, model.bases(system.name), dev)
    before = modules.flat() if modules else start
    try:
        with system.tuning(tuning), stages.scratch("tuning") as scratch:
            remote = None if modules else remote_for(model, system.name, scratch)
            if stages.workers.scheduler and not remote:
                log.warning("With features of your own, or parameters to train, tuning stays here.")
            tuned = tune(
                task,
                tuning,
                settings.seed,
                stages if inputs else Stages(None, stages.workers),
                inputs,
            )
    except BaseException:
        scorer.weights = start
        if modules:
            modules.assign(before)
        raise
    for own, feature in system.learning_features(tuning).items() if modules else ():
        if modules and not any(id(p) in modules.reached for p in feature.parameters()):
            causes = "Its weight is zero, it leaves torch, or the lists have nothing better."
            log.warning("No gradient reached the parameters of %s. %s", own, causes)
    for own in model.dev_scores:
        if system in model.bases(own):
            log.warning("%s builds on %s, so tune it again too.", own, system.name)
    was_default = model.system() is system
    scorer.weights = tuned.weights
    model.dev_scores[system.name] = round(tuned.score, 2)
    if was_default and model.system() is not system:  # by scores that may be on another dev set
        log.info("Setting default_system=%s, so that it stays the default.", system.name)
        model.settings = override(model.settings, {"default_system": system.name})
    log.info("%s: dev BLEU %.2f", system.name, tuned.score)
    return tuned


def _identity(system: System, bases: Sequence[System], dev: DevSet) -> list[Any]:
    """All that decoding depends on besides the weights. Nothing, if a user's code is part of it:
    that may have changed in ways that no hash would show."""
    added = [own.scorer.added for own in (system, *bases)]
    if any(type(feature) not in BUILT_IN.values() for own in added for feature in own.values()):
        return []
    tables = {part: bundle.digest() for part, bundle in system.parts.items()}
    inputs = [system.name, system.settings, tables, hashlib.sha256(repr(dev).encode()).hexdigest()]
    for base in bases:
        parts = (part.digest() for part in base.parts.values())
        inputs += [base.settings, base.scorer.weights.tolist(), *parts]
    return inputs + [[n, f.to_bundle().digest()] for own in added for n, f in own.items()]


def _modules(system: System, sentences: Sequence[Sentence], tuning: TuneSettings) -> Modules | None:
    learning = system.learning_features(tuning)
    if not learning or tuning.tuner == "none":
        return None
    if tuning.tuner not in CRITERIA:
        log.warning(
            "The tuner %s cannot train the parameters inside %s. Use --tuner risk for that.",
            tuning.tuner,
            " and ".join(learning),
        )
        return None

    def values(nbest: NBest) -> Tensor:
        try:
            return system.rescore(nbest, sentences, learning).hypotheses.features
        except MissingColumnError as error:
            limit = "may read only the columns that all systems give"
            raise InputError(f"A feature with parameters {limit}. {error}") from None

    fresh, pretrained = (
        [p for f in learning.values() if f.learned_from_corpus == kind for p in f.parameters()]
        for kind in (False, True)
    )
    return Modules(fresh, pretrained, values)

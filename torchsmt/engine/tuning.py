"""Tunes one system of a model on a dev set."""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property, partial
from typing import Any

import torch
from torch import Tensor

from torchsmt.engine.dev_set import DevSet
from torchsmt.engine.dispatch import Dispatcher
from torchsmt.engine.engine import Engine
from torchsmt.engine.features import is_built_in
from torchsmt.errors import InputError
from torchsmt.features.builtin import LANGUAGE_MODEL
from torchsmt.features.contract import Feature, MissingColumnError, RecurrentFeature
from torchsmt.features.deletion import DeletionCost
from torchsmt.imports import users_fault
from torchsmt.jobs.scratch import Scratch
from torchsmt.jobs.stages import Stages
from torchsmt.metrics.bleu import Bleu
from torchsmt.metrics.contract import Metric
from torchsmt.metrics.forest_bleu import ForestBleu
from torchsmt.metrics.registry import METRICS, metric_label
from torchsmt.progress import log
from torchsmt.search.forest import Forest
from torchsmt.search.nbest import NBest
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.abilities import AdjustsTuning, ExtendsBase, bases_fixed
from torchsmt.systems.contract import System
from torchsmt.systems.decoding import forests, rank, rerankers, rescore, with_trees
from torchsmt.systems.registry import SYSTEMS
from torchsmt.text.steps import STEPS
from torchsmt.tune.contract import JudgedForest
from torchsmt.tune.loop import CRITERIA, Task, Tuned, tune, tuner_named
from torchsmt.tune.modules import Modules
from torchsmt.tune.settings import TuneSettings
from torchsmt.tune.subspace import full_weights, in_subspace

_MOST_LISTED_WORDS = 1_600_000  # in a round; five such rounds take about 2 GB
_SHORTEST_LIST = 20
_NETWORK_ROUNDS = 3


def check_tuning(settings: TuneSettings) -> None:
    tuner_named(settings.tuner)
    if settings.tuner == "forest" and settings.metric != Bleu.name:
        raise InputError(f"The tuner forest counts only BLEU. Use risk for {settings.metric}.")


def choose_tuner(engine: Engine, name: str | None, tuner: str | None) -> None:
    """By default the model's own, unless that would not train all there is to train."""
    if tuner is None:
        tuner = engine.settings.tune.tuner
        if tuner not in CRITERIA and learning_features(engine.system(name), engine.settings.tune):
            tuner = "risk"
        elif tuner == "none":
            tuner = TuneSettings().tuner
    tuner_named(tuner)
    engine.change_settings({"tune.tuner": tuner})
    check_tuning(engine.settings.tune)


def tune_settings_of(system: System, settings: TuneSettings) -> TuneSettings:
    """The model's settings for tuning, as they hold for one system."""
    if isinstance(system, AdjustsTuning):
        settings = system.tune_settings(settings)
    return settings.anchored(system.settings.anchor)


def tune_system(
    engine: Engine,
    name: str | None,
    dev: DevSet,
    stages: Stages,
    is_recorded: bool = True,
    most_rounds: int | None = None,
) -> Tuned:
    """Start from the system's weights, and leave it with the best ones found."""
    system = engine.system(name)
    settings = tune_settings_of(system, engine.settings.tune)
    settings = replace(settings, rounds=min(settings.rounds, most_rounds or settings.rounds))
    dev = dev.sample(settings.sentences)
    if settings.tuner in CRITERIA and learning_features(system, settings):
        dev, settings = _within_memory(dev, settings)
    metric = METRICS.find(settings.metric, engine.code)(dev.references)
    _check_score(metric, dev)
    sentences = with_trees(system, dev.sentences, stages.workers.threads)
    modules = _trainable_modules(system, sentences, settings)
    identity = _identity(engine, system, dev)
    cached_stages = stages if identity else Stages(None, stages.workers)

    initial_weights = system.scorer.weights
    initial_parameters = modules.flat() if modules else None
    try:
        with bases_fixed(system), stages.scratch("tuning") as scratch:
            # Another process would not see the parameters change.
            dispatcher = Dispatcher(engine, Scratch(stages.workers) if modules else scratch)
            if stages.workers.scheduler and (modules or not dispatcher.can_send):
                log.warning("With features of your own, or parameters to train, tuning stays here.")
            threads = stages.workers.threads
            decoder = _DevDecoder(system, dev, sentences, metric, settings, dispatcher, threads)
            tunable = system.scorer.tunable
            task = Task(
                decoder.nbest,
                decoder.forest,
                metric,
                initial_weights,
                tunable,
                modules,
                dev.in_words,
                partial(_with_deletion_cost, system),
                system.base_weights() if isinstance(system, ExtendsBase) else None,
                system.traits.only_ranks,
            )
            run = partial(tune, seed=engine.settings.seed, stages=cached_stages)
            tuned = _tune_in_turn(system, task, settings, run, identity)
    except BaseException:
        system.scorer.weights = initial_weights
        if modules and initial_parameters is not None:
            modules.assign(initial_parameters)
        raise
    system.scorer.weights = tuned.weights
    if modules:
        _report_untrained(system, modules, settings)
    if tuned.curve and tuned.score <= tuned.curve[0]:
        log.warning("Tuning gained nothing on dev, so %s is as good as it was.", system.name)
    if is_recorded:
        _record(engine, system, tuned.score)
    return tuned


def _tune_in_turn(
    system: System,
    task: Task,
    settings: TuneSettings,
    run: Callable[..., Tuned],
    identity: list[Any],
) -> Tuned:
    """A network that steers the search is tuned last, against the other weights as a whole.

    Tuned along with them, it would stand in for features that the first pass still needs.
    """
    scorer = system.scorer
    networks = [
        name
        for name, feature in rerankers(system).items()
        if isinstance(feature, RecurrentFeature) and feature.learned_from_corpus
    ]
    if not networks or system.traits.only_ranks or settings.tuner == "none":
        return run(task, settings, inputs=identity)
    places = range(len(task.weights))
    columns = [column for name in networks for column in places[scorer.columns[name]]]
    without = task.weights.clone()
    without[columns] = 0
    scorer.resting = frozenset(networks)
    try:
        first = run(replace(task, weights=without), settings, inputs=[*identity, "first pass"])
    finally:
        scorer.resting = frozenset()

    scale = first.weights[task.tunable].abs().sum() / without[task.tunable].abs().sum()
    start = first.weights.clone()
    start[columns] = scale * task.weights[columns]
    few, basis = in_subspace(replace(task, weights=start), columns)
    tuner = "risk" if settings.tuner == "forest" else settings.tuner
    settings = replace(settings, tuner=tuner, rounds=min(settings.rounds, _NETWORK_ROUNDS))
    # The first pass may have trained parameters, which no key of a cached round would show.
    uncached = {"stages": Stages()} if task.modules else {}
    second = run(few, settings, inputs=[*identity, start.tolist()], **uncached)
    seconds = first.seconds + second.seconds
    curve = first.curve + second.curve
    return Tuned(full_weights(second.weights, basis), second.score, curve, None, seconds)


def _with_deletion_cost(system: System, weights: Tensor) -> Tensor:
    scorer = system.scorer
    weights = weights.clone()
    for name, feature in scorer.of_kind(DeletionCost).items():
        least = feature.least_share * weights[scorer.columns[LANGUAGE_MODEL]].abs()
        weight = weights[scorer.columns[name]]
        is_too_low = (weight < least) & ~torch.isclose(weight, least)  # a mean may round down
        weights[scorer.columns[name]] = torch.where(is_too_low, least, weight)
    return weights


def _within_memory(dev: DevSet, settings: TuneSettings) -> tuple[DevSet, TuneSettings]:
    """Training parameters holds every round's hypotheses whole: shorten the lists, then the set."""
    words = sum(map(len, dev.sentences))
    if words * settings.nbest <= _MOST_LISTED_WORDS:
        return dev, settings
    nbest = min(max(_MOST_LISTED_WORDS // words, _SHORTEST_LIST), settings.nbest)
    dev = dev.sample(len(dev.prepared) * _MOST_LISTED_WORDS // (words * nbest))
    log.info(
        "To save memory, tuning takes %d-best lists of %d sentences.", nbest, len(dev.prepared)
    )
    return dev, replace(settings, nbest=nbest)


class _DevDecoder:
    """Decodes the dev set with the weights that a tuner asks for."""

    def __init__(
        self,
        system: System,
        dev: DevSet,
        sentences: Sequence[Sentence],
        metric: Metric,
        settings: TuneSettings,
        dispatcher: Dispatcher,
        threads: int,
    ) -> None:
        self._system = system
        self._dev = dev
        self._sentences = sentences
        self._metric = metric
        self._settings = settings
        self._dispatcher = dispatcher
        self._threads = threads
        self._initial_weights = system.scorer.weights

    @torch.no_grad()
    def nbest(self, weights: Tensor, n: int) -> NBest:
        system = self._system
        if not system.traits.only_ranks:
            system.scorer.weights = weights
            return self._dispatcher.decode(system, self._sentences, n)
        candidates = self._candidates
        system.scorer.weights = weights
        learning = learning_features(system, self._settings)
        return rank(system, rescore(system, candidates, self._sentences, learning), n)

    def forest(self, weights: Tensor) -> JudgedForest:
        system = self._system
        bleu = self._metric
        assert isinstance(bleu, Bleu)
        system.scorer.weights = weights
        edges = self._settings.edges
        forest = None
        if not self._dev.pipelines[1].steps:  # BLEU counts whole words
            forest = forests(system, self._sentences, edges, bleu.vocabulary, self._threads)
        if forest is None:
            log.info("%s has no forest that all its features score: using its lists.", system.name)
            nbest = self._dev.in_words(self.nbest(weights, self._settings.nbest))
            words = nbest.words_in(bleu.vocabulary)
            forest = Forest.of_lists(nbest.hypotheses.sentence, words, nbest.hypotheses.features)
        return forest, ForestBleu(bleu, forest, forest.features @ weights)

    @cached_property
    def _candidates(self) -> NBest:
        """All that a system which only ranks will ever find."""
        self._system.scorer.weights = self._initial_weights
        return self._dispatcher.decode(self._system, self._sentences, self._settings.nbest)


def _check_score(metric: Metric, dev: DevSet) -> None:
    """Tuners score many sums at once, which a user's metric may not expect."""
    statistics = metric.count_all([dev.references[0][0]], [0]).expand(2, 3, -1)
    wanted = f"The score method of {metric.name} must turn a [2, 3, statistic] tensor into [2, 3]"
    try:
        scores = metric.score(statistics)
    except Exception as error:
        raise users_fault(wanted, error) from None
    if not isinstance(scores, Tensor) or scores.shape != (2, 3):
        raise InputError(f"{wanted}.")


def _record(engine: Engine, system: System, score: float) -> None:
    """Note the dev score, and keep it from changing the default: the dev set may be another."""
    for other in engine.dev_scores:
        if other in SYSTEMS.names(engine.code) and system.name in engine.bases(other):
            log.warning("%s builds on %s, so tune it again too.", other, system.name)
    was_default = engine.default_system == system.name
    engine.set_dev_score(system.name, round(score, 2))
    if was_default and engine.default_system != system.name:
        log.info("Setting default_system=%s, so that it stays the default.", system.name)
        engine.change_settings({"default_system": system.name})
    log.info("%s: dev %s %.2f", system.name, metric_label(engine.settings.tune.metric), score)


def _identity(engine: Engine, system: System, dev: DevSet) -> list[Any]:
    """All that decoding depends on besides the weights, as the key of cached rounds.

    It is empty if a user's code has a part: that may have changed in ways that no hash shows.
    """
    bases = [engine.system(name) for name in engine.bases(system.name)]
    involved = [system, *bases]
    added = [item for member in involved for item in member.scorer.added.items()]
    if (
        engine.settings.tune.metric not in METRICS
        or any(step.name not in STEPS for side in dev.pipelines for step in side.steps)
        or any(member.name not in SYSTEMS for member in involved)
        or not all(is_built_in(feature) for _, feature in added)
    ):
        return []
    part_names: set[str] = set()
    for member in involved:
        entry = engine.entries.get(member.name)
        part_names.update(entry.parts if entry and entry.parts is not None else engine.parts)
    return [
        [(member.name, member.settings) for member in involved],
        [base.scorer.weights.tolist() for base in bases],
        {name: engine.parts[name].digest() for name in part_names},
        [(name, feature.to_bundle().digest()) for name, feature in added],
        dev.checksum(),
        *["reparsed"] * system.reparses,
    ]


def learning_features(system: System, settings: TuneSettings) -> dict[str, Feature]:
    """Those with parameters for a gradient tuner to train."""
    return {
        name: feature
        for name, feature in system.scorer.added.items()
        if any(parameter.requires_grad for parameter in feature.parameters())
        and (settings.networks or not feature.learned_from_corpus)
    }


def _trainable_modules(
    system: System, sentences: Sequence[Sentence], settings: TuneSettings
) -> Modules | None:
    learning = learning_features(system, settings)
    if not learning or settings.tuner == "none":
        return None
    if settings.tuner not in CRITERIA:
        log.warning(
            "The tuner %s cannot train the parameters inside %s. Use --tuner risk for that.",
            settings.tuner,
            " and ".join(learning),
        )
        return None

    def feature_vectors(nbest: NBest) -> Tensor:
        try:
            return rescore(system, nbest, sentences, learning).hypotheses.features
        except MissingColumnError as error:
            limit = "may read only the columns that all systems give"
            raise InputError(f"A feature with parameters {limit}. {error}") from None

    fresh: list[torch.nn.Parameter] = []
    pretrained: list[torch.nn.Parameter] = []
    for feature in learning.values():
        (pretrained if feature.learned_from_corpus else fresh).extend(feature.parameters())
    layers = (layer for feature in learning.values() for layer in feature.modules())
    recurrent = [layer for layer in layers if isinstance(layer, torch.nn.RNNBase)]
    return Modules(fresh, pretrained, feature_vectors, recurrent)


def _report_untrained(system: System, modules: Modules, settings: TuneSettings) -> None:
    for name, feature in learning_features(system, settings).items():
        if not any(id(parameter) in modules.reached for parameter in feature.parameters()):
            causes = "Its weight is zero, it leaves torch, or the lists have nothing better."
            log.warning("No gradient reached the parameters of %s. %s", name, causes)

"""Runs a translation recipe: train, tune, translate the test set and score it."""

import re
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

from torchsmt.corpus.parallel import Reading, open_parallel
from torchsmt.corpus.segments import Segment, text_of
from torchsmt.engine.dev_set import DevSet
from torchsmt.engine.dispatch import Dispatcher
from torchsmt.engine.engine import Engine
from torchsmt.engine.inputs import Files
from torchsmt.engine.oracles import JudgedLists
from torchsmt.engine.preparation import TooLongError, prepare
from torchsmt.engine.request import Request
from torchsmt.engine.settings import Settings
from torchsmt.engine.training import Trained, Training, train_model
from torchsmt.errors import InputError
from torchsmt.features.beam_search import translate_alone
from torchsmt.features.encoder_decoder import EncoderDecoder
from torchsmt.imports import Code
from torchsmt.jobs.scratch import Scratch
from torchsmt.jobs.stages import Stages
from torchsmt.jobs.workers import Workers
from torchsmt.metrics.registry import metric_label
from torchsmt.progress import log
from torchsmt.recipes.data import find_file
from torchsmt.recipes.recipe import ALONE, Recipe
from torchsmt.recipes.results import OUTPUTS, check_free, write_results
from torchsmt.recipes.scoreboard import Row, Scoreboard
from torchsmt.recipes.shares import shares
from torchsmt.report.tables import format_table
from torchsmt.settings import flatten, listed
from torchsmt.storage.files import make_folder, write_lines
from torchsmt.systems.abilities import CountsRules, bases_fixed
from torchsmt.systems.combined.system import CombinedSystem
from torchsmt.systems.contract import System
from torchsmt.systems.decoding import decode
from torchsmt.systems.grammatical.system import IN_COVERAGE
from torchsmt.text.reading import line_error
from torchsmt.text.steps import join_pieces
from torchsmt.text.writer import join_sentences, write_words


def run_recipe(
    recipe: Recipe,
    data: Path | None,
    out: Path,
    changes: Mapping[str, Any],
    seeds: int | None,
    workers: Workers,
) -> str:
    """`out` becomes the model directory of the first run and seed. Returns the results tables."""
    code = Code(folder=recipe.path.parent)
    base = Settings().changed(recipe.settings, code)
    runs = {
        name: base.changed(variation, code).changed(changes, code)
        for name, variation in (recipe.runs or {"": {}}).items()
    }
    check_free(out)
    experiment = _Experiment(recipe, data, out, workers, code, next(iter(runs.values())))
    for name, settings in runs.items():
        experiment.run(name, settings, seeds or recipe.seeds)
    board = experiment.board
    tables = [board.table(wanted) for wanted in recipe.tables or [{}]]
    results = {
        "table": [board.summary(name) for name in board.runs],
        "tables": dict(tables),
        "significance": board.significance(),
        "runs": [row for rows in board.runs.values() for row in rows],
        "signatures": board.signatures,
        "stage_cpu_seconds": experiment.stage_seconds,
        "cpu_seconds": time.process_time() + workers.cpu_seconds,
        "settings": {name: dict(flatten(run.to_stored())) for name, run in experiment.used.items()},
    }
    write_results(out, recipe, results)
    printed = [f"{title}\n\n{format_table(rows)}".strip() for title, rows in tables]
    return "\n\n".join([*printed, "\n".join(board.signatures)])


class _Experiment:
    def __init__(
        self,
        recipe: Recipe,
        data: Path | None,
        out: Path,
        workers: Workers,
        code: Code,
        first_run: Settings,
    ) -> None:
        self.recipe = recipe
        self.out = out
        self.workers = workers
        self.code = code
        paths = {
            split: [find_file(recipe.path, recipe.folder, name, data) for name in names]
            for split, names in recipe.splits.items()
        }
        self.files = Files(paths["train"], paths.get("dev", ()), encoding=recipe.encoding)
        reading = Reading(recipe.encoding, first_run.languages)
        self.test = open_parallel(paths["test"], reading).documents()
        self.board = Scoreboard(recipe.oracle)
        self.stage_seconds: Counter[str] = Counter()
        self.used: dict[str, Settings] = {}  # by run, as its first model has them

    def run(self, name: str, settings: Settings, seeds: int) -> None:
        for seed in range(settings.seed, settings.seed + seeds):
            training = Training(self.files, replace(settings, seed=seed), self.out, self.code)
            stages = training.stages(self.workers)
            trained = train_model(training, stages)
            self.stage_seconds.update(stages.cpu_seconds)
            self.used.setdefault(name, trained.engine.settings)
            if not self.board.runs:
                trained.engine.save(self.out)
            systems = listed(trained.engine.settings.systems)
            for system in systems:
                row = f"{name} {system}".strip() if len(systems) > 1 else name or system
                self._measure(trained, stages, system, row, self.recipe.zeroed.get(name, []))
            self._measure_network(trained.engine)

    def _measure(
        self, trained: Trained, stages: Stages, system_name: str, name: str, zeroed: list[str]
    ) -> None:
        """Enter one system's results in the row `name`."""
        board = self.board
        engine = trained.engine
        system = engine.system(system_name)
        if self._wants("features", name):
            board.analyses["features", name] = self._feature_means(trained, system)
        if zeroed:
            system.scorer.switch_off(zeroed)
            engine.set_dev_score(system.name, None)
        if self._wants("shares", name):
            with bases_fixed(system):  # and in this process, to decode the test set only once
                row = self._evaluate(engine, system, name, Scratch(self.workers))
                board.analyses["shares", name] = self._shares(trained, system)
        else:
            with stages.scratch("test") as scratch:
                row = self._evaluate(engine, system, name, scratch)
        if tuned := trained.tuned.get(system.name):
            row |= {"tuning CPU seconds": tuned.seconds, "curve": tuned.curve, "tuned": tuned.score}
        if board.oracle and name not in board.lists:
            test = DevSet.of(self.test, engine.pipelines)
            board.lists[name] = JudgedLists.of(system, test, board.oracle, self.workers.threads)

    def _wants(self, key: str, name: str) -> bool:
        wanted = any(table.get(key) == name for table in self.recipe.tables)
        return wanted and (key, name) not in self.board.analyses

    def _evaluate(self, engine: Engine, system: System, name: str, scratch: Scratch) -> Row:
        source = self.test[0]
        start = time.perf_counter()
        try:
            lists = Dispatcher(engine, scratch).translate(source.segments, Request(system.name))
        except TooLongError as error:
            raise line_error(source.name, source.lines[error.place], error.cause) from None
        row = self._score(engine, name, [best.text for best, *_ in lists], start)
        covered = [place for place, (best, *_) in enumerate(lists) if IN_COVERAGE in best.notes]
        self.board.covered.setdefault(name, covered)
        row[f"dev {metric_label(engine.settings.tune.metric)}"] = engine.dev_scores.get(system.name)
        if isinstance(system, CountsRules):
            row["rules"] = system.rule_count()
        return row

    def _measure_network(self, engine: Engine) -> None:
        """Enter the first encoder-decoder that a recipe trains, translating by itself."""
        scorers = (system.scorer for system in engine.systems.values())
        networks = [net for scorer in scorers for net in scorer.of_kind(EncoderDecoder).values()]
        if ALONE in self.board.runs or not networks:
            return
        start = time.perf_counter()
        lines = _translate_by_network(engine, networks[0], self.test[0].segments)
        self._score(engine, ALONE, lines, start)

    def _score(self, engine: Engine, name: str, lines: list[str], start: float) -> Row:
        """Write an output that was begun at `start`, and enter it."""
        speed = len(lines) / (time.perf_counter() - start)
        slug = re.sub("[^a-z0-9]+", "-", name.lower())
        make_folder(self.out / OUTPUTS)
        write_lines(self.out / OUTPUTS / f"test.{slug}.seed{engine.settings.seed}.txt", lines)
        target = engine.pipelines[1]
        references = [[text_of(segment, target) for segment in text] for text in self.test[1:]]
        row = self.board.add(name, lines, references, engine.settings)
        row["sentences/s"] = speed
        log.info("%s: test BLEU %.2f", name, row["test BLEU"])
        return row

    def _shares(self, trained: Trained, system: System) -> list[Row]:
        tuned = trained.tuned.get(system.name)
        if not (isinstance(system, CombinedSystem) and tuned and tuned.pool):
            cause = "a table of shares needs a tuned combined system"
            raise InputError(f"{self.recipe.path}: {cause}.")
        engine = trained.engine
        test = DevSet.of(self.test, engine.pipelines)
        start = trained.initial_weights[system.name]
        return shares(system, start, tuned.pool, test, engine.settings, self.workers.threads)

    def _feature_means(self, trained: Trained, system: System) -> list[Row]:
        """The mean feature values of the best dev translations, before tuning and after."""
        if trained.dev is None:
            raise InputError(f"{self.recipe.path}: a table of features needs a dev set.")
        means = []
        for weights in (trained.initial_weights[system.name], system.scorer.weights):
            system.scorer.weights = weights
            best = decode(system, trained.dev.sentences, 1, self.workers.threads).hypotheses
            means.append(best.features.mean(0).tolist())
        return [
            {"feature": feature, "initial": initial, "learned": learned}
            for feature, initial, learned in zip(system.scorer.names, *means, strict=True)
        ]


def _translate_by_network(
    engine: Engine, network: EncoderDecoder, segments: Sequence[Segment]
) -> list[str]:
    """By the network's own beam search. It gives a source position for a word that it copies."""
    target = engine.pipelines[1]
    lines = prepare(segments, engine.pipelines)
    sentences = [prepared.sentence.tokens for line in lines for prepared in line.sentences]
    texts = []
    for source, output in zip(sentences, translate_alone(network, sentences), strict=True):
        pieces = [source[piece] if isinstance(piece, int) else piece for piece in output]
        texts.append(write_words([word for word, _ in join_pieces(target.steps, pieces)], target))
    remaining = iter(texts)
    return [
        join_sentences([next(remaining) for _ in line.sentences], line.furniture, target)
        for line in lines
    ]

"""Runs a translation recipe: train, tune, translate the test set and score it."""

import dataclasses
import re
import time
from collections import Counter
from collections.abc import Mapping
from functools import partial
from pathlib import Path
from typing import Any

from torchsmt.api.model import Model, TooLongError, prepare
from torchsmt.api.training import Files, Training
from torchsmt.corpus.parallel import Reading, open_parallel
from torchsmt.corpus.segments import text_of
from torchsmt.engine.oracles import JudgedLists
from torchsmt.engine.remote import Remote, remote_for
from torchsmt.engine.settings import Settings
from torchsmt.engine.tuning import DevSet
from torchsmt.errors import InputError
from torchsmt.features.beam_search import translate_alone
from torchsmt.features.encoder_decoder import EncoderDecoder
from torchsmt.jobs.workers import Workers
from torchsmt.progress import log
from torchsmt.recipes.data import find_file
from torchsmt.recipes.recipe import ALONE, Recipe
from torchsmt.recipes.results import OUTPUTS, check_free, write_results
from torchsmt.recipes.scoreboard import Row, Scoreboard
from torchsmt.recipes.shares import shares
from torchsmt.report.tables import format_table
from torchsmt.settings import flatten, listed, override
from torchsmt.storage.files import make_folder, write_lines
from torchsmt.systems.combined.system import CombinedSystem
from torchsmt.systems.grammatical.system import IN_COVERAGE
from torchsmt.text.reading import line_error


def run_recipe(
    recipe: Recipe,
    data: Path | None,
    out: Path,
    changes: Mapping[str, Any],
    seeds: int | None,
    workers: Workers,
) -> str:
    """`out` becomes the model directory of the first run and seed. Returns the results tables."""
    base = override(Settings(), recipe.settings)
    runs = {
        name: override(override(base, own), changes)
        for name, own in (recipe.runs or {"": {}}).items()
    }
    check_free(out)
    experiment = _Experiment(recipe, data, out, workers, next(iter(runs.values())))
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
        "settings": {name: dict(flatten(dataclasses.asdict(own))) for name, own in runs.items()},
    }
    write_results(out, recipe, results)
    printed = [f"{title}\n\n{format_table(rows)}".strip() for title, rows in tables]
    return "\n\n".join([*printed, "\n".join(board.signatures)])


class _Experiment:
    def __init__(
        self, recipe: Recipe, data: Path | None, out: Path, workers: Workers, first: Settings
    ) -> None:
        self.recipe = recipe
        self.out = out
        self.workers = workers
        self.threads = workers.threads
        paths = {
            split: [find_file(recipe.path, recipe.folder, name, data) for name in names]
            for split, names in recipe.splits.items()
        }
        self.files = Files(
            paths["train"], paths.get("dev", ()), encoding=recipe.encoding, code=recipe.path.parent
        )
        self.test = open_parallel(
            paths["test"], Reading(recipe.encoding, first.languages)
        ).documents()
        self.board = Scoreboard(recipe.oracle)
        self.stage_seconds: Counter[str] = Counter()

    def run(self, name: str, settings: Settings, seeds: int) -> None:
        training = Training(self.files, settings, self.out, self.workers)
        systems = listed(settings.systems)
        for seed in range(settings.seed, settings.seed + seeds):
            model = training.run(seed, save=not self.board.runs)
            for system in systems:
                row = f"{name} {system}".strip() if len(systems) > 1 else name or system
                self._measure(training, model, system, row, self.recipe.zeroed.get(name, []))
            networks = (model.system(own).scorer.of_kind(EncoderDecoder) for own in model.systems)
            if ALONE not in self.board.runs and (found := next(filter(None, networks), None)):
                self._evaluate_alone(model, *found.values())
        self.stage_seconds.update(training.stages.cpu_seconds)

    def _measure(
        self, training: Training, model: Model, system: str, name: str, zeroed: list[str]
    ) -> None:
        board = self.board
        if self._wants("features", name):
            board.analyses["features", name] = self._feature_means(training, model, system)
        if zeroed:
            model.system(system).scorer.switch_off(zeroed)
            model.dev_scores.pop(system, None)
        if self._wants("shares", name):
            with model.system(system).tuning(model.settings.tune):  # to decode the test set once
                row = self._evaluate(model, system, name)
                board.analyses["shares", name] = self._shares(training, model, system)
        else:
            with training.stages.scratch("test") as scratch:
                row = self._evaluate(model, system, name, remote_for(model, system, scratch))
        if tuned := training.tuned.get(system):
            row |= {"tuning CPU seconds": tuned.seconds, "curve": tuned.curve, "tuned": tuned.score}
        if board.oracle and system in model.systems and name not in board.lists:
            test = DevSet.of(self.test, model.pipelines)
            board.lists[name] = JudgedLists.of(
                model.system(system), test, board.oracle, self.threads
            )

    def _wants(self, key: str, name: str) -> bool:
        wanted = any(table.get(key) == name for table in self.recipe.tables)
        return wanted and (key, name) not in self.board.analyses

    def _evaluate(self, model: Model, system: str, name: str, remote: Remote | None = None) -> Row:
        source = self.test[0]
        start = time.perf_counter()
        try:
            ask = remote.nbest if remote else partial(model.nbest, threads=self.threads)
            best = [own[0] for own in ask(source.segments, 1, system=system)]
        except TooLongError as error:
            raise line_error(source.name, source.lines[error.place], error.cause) from None
        row = self._score(model, name, [hypothesis.text for hypothesis in best], start)
        self.board.covered.setdefault(
            name, [i for i, h in enumerate(best) if IN_COVERAGE in h.notes]
        )
        row["dev BLEU"] = model.dev_scores.get(system)
        row |= model.system(system).statistics() if system in model.systems else {}
        return row

    def _evaluate_alone(self, model: Model, network: EncoderDecoder) -> None:
        start = time.perf_counter()
        typed, sentences = prepare(self.test[0].segments, model.pipelines[0])
        outputs = translate_alone(network, [sentence.tokens for sentence in sentences])
        lines = [
            model.pipelines[1].join([source[w] if isinstance(w, int) else w for w in output])
            for source, output in zip(typed, outputs, strict=True)
        ]
        self._score(model, ALONE, lines, start)

    def _score(self, model: Model, name: str, lines: list[str], start: float) -> Row:
        """Write an output that was begun at `start`, and enter it."""
        speed = len(lines) / (time.perf_counter() - start)
        slug = re.sub("[^a-z0-9]+", "-", name.lower())
        make_folder(self.out / OUTPUTS)
        write_lines(self.out / OUTPUTS / f"test.{slug}.seed{model.settings.seed}.txt", lines)
        references = [[text_of(s, model.pipelines[1]) for s in own] for own in self.test[1:]]
        row = self.board.add(name, lines, references, model.settings)
        row["sentences/s"] = speed
        log.info("%s: test BLEU %.2f", name, row["test BLEU"])
        return row

    def _shares(self, training: Training, model: Model, name: str) -> list[Row]:
        system = model.system(name)
        tuned = training.tuned.get(name)
        if not (isinstance(system, CombinedSystem) and tuned and tuned.pool):
            raise InputError(
                f"{self.recipe.path}: a table of shares needs a tuned combined system."
            )
        test = DevSet.of(self.test, model.pipelines)
        start = training.initial_weights[name]
        return shares(system, start, tuned.pool, test, model.settings, self.threads)

    def _feature_means(self, training: Training, model: Model, name: str) -> list[Row]:
        """The mean feature values of the best dev translations, before tuning and after."""
        system = model.system(name)
        if training.dev is None:
            raise InputError(f"{self.recipe.path}: a table of features needs a dev set.")
        means = []
        tuned = system.scorer.weights
        for weights in (training.initial_weights[system.name], tuned):
            system.scorer.weights = weights
            best = system.decode(training.dev.sentences, 1, self.threads).hypotheses
            means.append(best.features.mean(0).tolist())
        return [
            {"feature": feature, "initial": initial, "learned": learned}
            for feature, initial, learned in zip(system.scorer.names, *means, strict=True)
        ]

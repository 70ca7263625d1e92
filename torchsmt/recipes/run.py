"""Runs a translation recipe: train, tune, translate the test set and score it."""

import dataclasses
import re
import statistics
import time
from collections import Counter
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from torchsmt import __version__
from torchsmt.api.model import Model, TooLongError, prepare
from torchsmt.api.oracles import JudgedLists, oracle_bleu
from torchsmt.api.remote import Remote, remote_for
from torchsmt.api.settings import Settings
from torchsmt.api.training import Files, Training
from torchsmt.api.tuning import DevSet
from torchsmt.errors import InputError
from torchsmt.features.beam_search import translate_alone
from torchsmt.features.encoder_decoder import EncoderDecoder
from torchsmt.metrics.bleu import Bleu
from torchsmt.metrics.corpus import corpus_scores, scoring_tokens
from torchsmt.metrics.nist import Nist
from torchsmt.metrics.significance import approximate_randomization
from torchsmt.progress import log
from torchsmt.recipes.data import find_file
from torchsmt.recipes.recipe import ALONE, Recipe
from torchsmt.recipes.results import check_free, format_table, write_results
from torchsmt.recipes.shares import shares
from torchsmt.settings import flatten, listed, override
from torchsmt.storage.files import make_folder, write_lines
from torchsmt.storage.workers import Workers
from torchsmt.syntax.documents import read_parallel, text_of
from torchsmt.systems.combined.system import CombinedSystem
from torchsmt.systems.grammatical.system import IN_COVERAGE
from torchsmt.text.reading import line_error

OUTPUTS = "torchsmt-outputs"
_COLUMNS = "dev BLEU", "test BLEU", "test chrF", "test NIST", "sentences/s", "tuning CPU seconds"

Row = dict[str, Any]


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
    experiment = _Experiment(recipe, data, out, workers)
    for name, settings in runs.items():
        experiment.run(name, settings, seeds or recipe.seeds)
    tables = [experiment.table(wanted) for wanted in recipe.tables or [{}]]
    results = {
        "recipe": recipe.path.stem,
        "version": __version__,
        "table": [experiment.summary(name) for name in experiment.measured],
        "tables": dict(tables),
        "runs": [row for rows in experiment.measured.values() for row in rows],
        "signatures": experiment.signatures,
        "stage_cpu_seconds": experiment.stage_seconds,
        "cpu_seconds": time.process_time() + workers.cpu_seconds,
        "settings": {name: dict(flatten(dataclasses.asdict(own))) for name, own in runs.items()},
    }
    write_results(out, results)
    printed = [f"{title}\n\n{format_table(rows)}".strip() for title, rows in tables]
    return "\n\n".join([*printed, "\n".join(experiment.signatures)])


class _Experiment:
    def __init__(self, recipe: Recipe, data: Path | None, out: Path, workers: Workers) -> None:
        self.recipe, self.out, self.workers, self.threads = recipe, out, workers, workers.threads
        paths = {
            split: [find_file(recipe.path, recipe.folder, name, data) for name in names]
            for split, names in recipe.splits.items()
        }
        self.files = Files(
            paths["train"][0], paths["train"][1], paths.get("dev", ()), code=recipe.path.parent
        )
        self.test = read_parallel(paths["test"])
        self.measured: dict[str, list[Row]] = {}  # by the name of the row, one for each seed
        self.lists: dict[str, JudgedLists] = {}  # of the first seed
        self.counts: dict[str, list[Tensor]] = {}  # BLEU statistics of each seed
        self.tokens: dict[
            str, list[list[list[str]]]
        ] = {}  # the first seed's output, then references
        self.covered: dict[str, list[int]] = {}
        self.analyses: dict[tuple[str, str], list[Row]] = {}  # by the table's key and the row
        self.signatures: list[str] = []
        self.stage_seconds: Counter[str] = Counter()

    def run(self, name: str, settings: Settings, seeds: int) -> None:
        training = Training(self.files, settings, self.out, self.workers)
        for seed in range(settings.seed, settings.seed + seeds):
            model = training.run(seed, save=not self.measured)
            systems = listed(settings.systems)
            for system in systems:
                row = f"{name} {system}".strip() if len(systems) > 1 else name or system
                if self._wants("features", row):
                    self.analyses["features", row] = self._feature_means(training, model, system)
                if zeroed := self.recipe.zeroed.get(name):
                    model.system(system).scorer.switch_off(zeroed)
                    model.dev_scores.pop(system, None)
                if self._wants("shares", row):
                    with model.system(system).tuning(
                        settings.tune
                    ):  # so the test set is decoded once
                        measured = self._evaluate(model, system, row)
                        self.analyses["shares", row] = self._shares(training, model, system)
                else:
                    with training.stages.scratch("test") as scratch:
                        measured = self._evaluate(
                            model, system, row, remote_for(model, system, scratch)
                        )
                if tuned := training.tuned.get(system):
                    measured |= {"tuning CPU seconds": tuned.seconds, "curve": tuned.curve}
                if self.recipe.oracle and system in model.systems and row not in self.lists:
                    test = DevSet.of(self.test, model.pipelines)
                    self.lists[row] = JudgedLists.of(
                        model.system(system), test, self.recipe.oracle, self.threads
                    )
            networks = (model.system(own).scorer.of_kind(EncoderDecoder) for own in model.systems)
            if ALONE not in self.measured and (found := next(filter(None, networks), None)):
                self._evaluate_alone(model, *found.values())
        self.stage_seconds.update(training.stages.cpu_seconds)

    def _wants(self, key: str, row: str) -> bool:
        wanted = any(table.get(key) == row for table in self.recipe.tables)
        return wanted and (key, row) not in self.analyses

    def _evaluate(self, model: Model, system: str, name: str, remote: Remote | None = None) -> Row:
        source, start = self.test[0], time.perf_counter()
        try:
            ask = remote.nbest if remote else partial(model.nbest, threads=self.threads)
            best = [own[0] for own in ask(source.segments, 1, system=system)]
        except TooLongError as error:
            raise line_error(source.name, source.lines[error.place], error.cause) from None
        seconds = time.perf_counter() - start
        self.covered.setdefault(name, [i for i, h in enumerate(best) if IN_COVERAGE in h.notes])
        row = self._score(model, name, [hypothesis.text for hypothesis in best], seconds)
        row["dev BLEU"] = model.dev_scores.get(system)
        row |= model.system(system).statistics() if system in model.systems else {}
        return row

    def _evaluate_alone(self, model: Model, network: EncoderDecoder) -> None:
        start, lines = time.perf_counter(), []
        typed, sentences = prepare(self.test[0].segments, model.pipelines[0])
        outputs = translate_alone(network, [sentence.tokens for sentence in sentences])
        for source, output in zip(typed, outputs, strict=True):
            lines.append(
                model.pipelines[1].join([source[w] if isinstance(w, int) else w for w in output])
            )
        self._score(model, ALONE, lines, time.perf_counter() - start)

    def _score(self, model: Model, name: str, lines: list[str], seconds: float) -> Row:
        """Write the output, and add its row to those of that name."""
        seed = model.settings.seed
        make_folder(self.out / OUTPUTS)
        write_lines(
            self.out / OUTPUTS / f"test.{re.sub(r'[^a-z0-9]+', '-', name.lower())}.seed{seed}.txt",
            lines,
        )
        references = [[text_of(s, model.pipelines[1]) for s in d.segments] for d in self.test[1:]]
        tokenize = "none" if model.settings.pretokenized else None
        scores = corpus_scores(lines, references, tokenize, model.settings.lowercase)
        style = references, tokenize, model.settings.lowercase
        metric = Bleu(scoring_tokens(references, *style))
        self.counts.setdefault(name, []).append(
            metric.of_tokens(scoring_tokens([lines], *style)[0])
        )
        self.tokens.setdefault(name, scoring_tokens([lines, *references], *style))
        self.signatures = [f"{metric} {score.signature}" for metric, score in scores.items()]
        row = {
            "system": name,
            "seed": seed,
            "dev BLEU": None,
            **{f"test {metric}": score.value for metric, score in scores.items()},
            "sentences/s": len(lines) / seconds,
        }
        log.info("%s: test BLEU %.2f", name, row["test BLEU"])
        self.measured.setdefault(name, []).append(row)
        return row

    def _shares(self, training: Training, model: Model, name: str) -> list[Row]:
        system, tuned = model.system(name), training.tuned.get(name)
        if not (isinstance(system, CombinedSystem) and tuned and tuned.pool):
            raise InputError(
                f"{self.recipe.path}: a table of shares needs a tuned combined system."
            )
        test, start = DevSet.of(self.test, model.pipelines), training.initial_weights[name]
        return shares(system, start, tuned.pool, test, model.settings, self.threads)

    def _feature_means(self, training: Training, model: Model, name: str) -> list[Row]:
        """The mean feature values of the best dev translations, before tuning and after."""
        system = model.system(name)
        if training.dev is None:
            raise InputError(f"{self.recipe.path}: a table of features needs a dev set.")
        means, tuned = [], system.scorer.weights
        for weights in (training.initial_weights[system.name], tuned):
            system.scorer.weights = weights
            means.append(
                system.decode(training.dev.sentences, 1, self.threads)
                .hypotheses.features.mean(0)
                .tolist()
            )
        return [
            {"feature": n, "initial": a, "learned": b}
            for n, a, b in zip(system.scorer.names, *means, strict=True)
        ]

    def summary(self, name: str) -> Row:
        """Means over the seeds. A name like "a + b" stands for the merged lists of those rows."""
        row: Row = {"system": name}
        if runs := self.measured.get(name):
            row |= {"seeds": len(runs)} | {
                key: v for key, v in runs[0].items() if key not in ("seed", "curve")
            }
            row |= {key: _mean([run.get(key) for run in runs]) for key in _COLUMNS}
            if len(runs) > 1:
                row["BLEU std. dev."] = statistics.stdev(run["test BLEU"] for run in runs)
        if all(part in self.lists for part in name.split(" + ")):
            lists = [self.lists[part] for part in name.split(" + ")]
            row |= {f"top-{n} oracle": oracle_bleu(lists, n) for n in (1, self.recipe.oracle)}
        return row

    def _in_coverage(self, name: str, judge: str, baseline: str | None) -> Row:
        """NIST on the sentences that the run `judge` has in coverage, and its p-value there."""
        rows, total = self.covered[judge], len(self.tokens[name][0])
        if not rows:
            return {"coverage": 0.0}
        output, *references = ([text[row] for row in rows] for text in self.tokens[name])
        ours = (metric := Nist(references)).of_tokens(output)
        found = {
            "coverage": 100 * len(rows) / total,
            "NIST in coverage": float(metric.score(ours.sum(0))),
        }
        if baseline and baseline != name:
            theirs = metric.of_tokens([self.tokens[baseline][0][row] for row in rows])
            found["p in coverage"] = approximate_randomization(
                ours[None], theirs[None], metric.score
            )
        return found

    def table(self, wanted: Mapping[str, Any]) -> tuple[str, list[Row]]:
        for key in wanted.keys() & {"features", "shares"}:
            return wanted.get("title", ""), self.analyses.get(
                (key, wanted[key]), [{key: "not run"}]
            )
        rows = [self.summary(name) for name in wanted.get("rows", self.measured)]
        for row in rows:
            names = row["system"], wanted.get("baseline", "")
            if names[0] != names[1] and all(name in self.counts for name in names):
                # A row with one run, such as the encoder-decoder's, stands for every seed.
                pair = iter(torch.broadcast_tensors(*(torch.stack(self.counts[n]) for n in names)))
                row["p value"] = approximate_randomization(next(pair), next(pair), Bleu.score)
            if "coverage" in wanted and row["system"] in self.tokens:
                row |= self._in_coverage(row["system"], wanted["coverage"], wanted.get("baseline"))
        if "columns" in wanted:
            rows = [{key: row.get(key) for key in ("system", *wanted["columns"])} for row in rows]
        return wanted.get("title", ""), rows


def _mean(values: Sequence[float | None]) -> float | None:
    known = [value for value in values if value is not None]
    return statistics.fmean(known) if known else None

"""Runs a translation recipe: train, tune, translate the test set and score it."""

import dataclasses
import statistics
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from torchsmt import __version__
from torchsmt.api.model import Model, TooLongError
from torchsmt.api.settings import Settings
from torchsmt.api.training import Files, Training
from torchsmt.metrics.corpus import corpus_scores
from torchsmt.recipes.data import find_file
from torchsmt.recipes.recipe import Recipe
from torchsmt.recipes.results import check_free, format_table, write_results
from torchsmt.settings import override
from torchsmt.storage.files import make_folder, write_lines
from torchsmt.syntax.documents import Document, read_parallel, text_of
from torchsmt.text.reading import line_error

OUTPUTS = "torchsmt-outputs"


def run_recipe(
    recipe: Recipe,
    data: Path | None,
    out: Path,
    changes: Mapping[str, Any],
    seeds: int | None,
    threads: int,
) -> str:
    """`out` becomes the model directory, tuned with the first seed. Returns the results table."""
    settings = override(override(Settings(), recipe.settings), changes)
    check_free(out)
    paths = {
        split: [find_file(recipe, name, data) for name in names]
        for split, names in recipe.splits.items()
    }
    test = read_parallel(paths["test"])
    training = Training(
        Files(paths["train"][0], paths["train"][1], paths.get("dev", ())), settings, out
    )
    runs = []
    for seed in range(settings.seed, settings.seed + (seeds or recipe.seeds)):
        model = training.run(threads, seed, save=seed == settings.seed)
        runs += [_evaluate(model, name, test, out, threads) for name in model.systems]
    table = [_summary([run for run in runs if run["system"] == name]) for name in training.names]
    results = {
        "recipe": recipe.name,
        "version": __version__,
        "table": table,
        "runs": runs,
        "stage_cpu_seconds": training.stages.cpu_seconds,
        "cpu_seconds": time.process_time(),
        "settings": dataclasses.asdict(settings),
    }
    write_results(out, results)
    return "\n".join([format_table(table), *runs[0]["signatures"]])


def _evaluate(
    model: Model, name: str, test: Sequence[Document], out: Path, threads: int
) -> dict[str, Any]:
    start, seed = time.perf_counter(), model.settings.seed
    try:
        lines = model.translate(test[0].segments, system=name, threads=threads)
    except TooLongError as error:
        raise line_error(test[0].name, test[0].lines[error.place], error.cause) from None
    seconds = time.perf_counter() - start
    make_folder(out / OUTPUTS)
    write_lines(out / OUTPUTS / f"test.{name}.seed{seed}.txt", lines)
    references = [
        [text_of(s, model.pipelines[1]) for s in document.segments] for document in test[1:]
    ]
    tokenize = "none" if model.settings.pretokenized else "13a"
    scores = corpus_scores(lines, references, tokenize, model.settings.lowercase)
    return {
        "system": name,
        "seed": seed,
        "dev BLEU": model.dev_scores.get(name),
        **{f"test {metric}": score.value for metric, score in scores.items()},
        "sentences/s": len(lines) / seconds,
        "signatures": [f"{metric} {score.signature}" for metric, score in scores.items()],
    }


def _summary(runs: Sequence[Mapping[str, Any]]) -> dict[str, Any]:
    row = {"system": runs[0]["system"], "seeds": len(runs)}
    for column in ("dev BLEU", "test BLEU", "test chrF", "sentences/s"):
        values = [run[column] for run in runs]
        row[column] = None if None in values else statistics.fmean(values)
        if column == "test BLEU" and len(runs) > 1:
            row["std. dev."] = statistics.stdev(values)
    return row

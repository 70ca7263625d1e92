"""Time and peak memory of each stage of training, at several sizes of a recipe's corpus.

python benchmarks/stages.py europarl --data DIR --out DIR --pairs 50000 0 --plain --repeats 3

Memory is summed over this process and its workers, five times a second. It is resident memory less
the pages of mapped files, which the system can take back. Linux tells the two apart; elsewhere all
of it counts. Seconds are the median of the repeats, and memory is their largest.
"""

import argparse
import contextlib
import shutil
import statistics
import threading
import time
from collections import Counter
from pathlib import Path

import psutil
import torch

from torchsmt.console import add_settings, add_workers, guarded
from torchsmt.engine.inputs import Files
from torchsmt.engine.settings import Settings
from torchsmt.engine.training import Training, train_model
from torchsmt.jobs.memory import GIGABYTE
from torchsmt.jobs.workers import Workers
from torchsmt.recipes.data import find_file
from torchsmt.recipes.recipe import Recipe, read_recipe
from torchsmt.report.tables import format_table
from torchsmt.settings import parse_assignments
from torchsmt.storage.directory import CACHE

REST = "outside stages"


def resident_gigabytes() -> float:
    total = 0
    for process in (psutil.Process(), *psutil.Process().children(recursive=True)):
        with contextlib.suppress(psutil.Error):
            memory = process.memory_info()
            total += memory.rss - getattr(memory, "shared", 0)
    return total / GIGABYTE


def measure(files: Files, settings: Settings, out: Path, workers: Workers) -> dict[str, tuple]:
    peaks = Counter()
    done = threading.Event()
    training = Training(files, settings, out)
    stages = training.stages(workers)

    def watch() -> None:
        while not done.wait(0.2):
            (stage,) = stages.running[-1:] or [REST]
            peaks[stage] = max(peaks[stage], resident_gigabytes())

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    train_model(training, stages).engine.save(out)
    done.set()
    total = time.perf_counter() - start
    seconds = stages.seconds
    found = {stage: (own, peaks[stage] or None) for stage, own in seconds.items()}
    return found | {
        REST: (total - seconds.total(), peaks[REST]),
        "all": (total, max(peaks.values())),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("recipe")
    parser.add_argument("--data", type=Path)
    parser.add_argument("--out", type=Path, required=True, help="gets the last model of each size")
    parser.add_argument("--plain", action="store_true", help="no settings but the languages")
    parser.add_argument("--repeats", type=int, default=1)
    parser.add_argument("--pairs", type=int, nargs="+", default=[0], help="0 is the whole corpus")
    add_workers(parser)
    add_settings(parser)
    options = parser.parse_args()
    torch.set_num_threads(1)
    recipe = read_recipe(options.recipe)
    assert isinstance(recipe, Recipe)
    train, dev = (
        [find_file(recipe.path, recipe.folder, name, options.data) for name in recipe.splits[split]]
        for split in ("train", "dev")
    )
    wanted = {k: v for k, v in recipe.settings.items() if k.endswith("_lang") or not options.plain}
    settings = Settings().changed(wanted).changed(parse_assignments(options.set))
    rows: dict[str, dict] = {}
    for pairs in options.pairs:
        size = str(pairs or "all")
        sized = settings.changed({"corpus.max_pairs": pairs})
        runs = []
        for _ in range(options.repeats):
            shutil.rmtree(options.out / size / CACHE, ignore_errors=True)
            with Workers(options.threads, options.memory, options.scheduler) as workers:
                runs.append(measure(Files(train, dev), sized, options.out / size, workers))
        for stage in runs[0]:
            row = rows.setdefault(stage, {"stage": stage})
            row[f"{size}: seconds"] = statistics.median(run[stage][0] for run in runs)
            row[f"{size}: GB"] = max(run[stage][1] or 0 for run in runs) or None
    print(format_table(list(rows.values())))


if __name__ == "__main__":
    raise SystemExit(guarded(main))

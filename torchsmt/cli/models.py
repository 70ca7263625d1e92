"""`train`, `tune` and `export`."""

from argparse import Namespace
from pathlib import Path

from torchsmt.api import training
from torchsmt.cli.corpora import dev_set_of
from torchsmt.cli.options import (
    code_of,
    device_of,
    engine_of,
    features_of,
    settings_of,
    training_settings_of,
)
from torchsmt.engine.engine import Engine
from torchsmt.engine.features import named_features, prototypes
from torchsmt.engine.tuning import choose_tuner, tune_system
from torchsmt.errors import InputError
from torchsmt.jobs.stages import Stages
from torchsmt.jobs.workers import Workers
from torchsmt.metrics.registry import metric_label
from torchsmt.progress import log
from torchsmt.settings import listed
from torchsmt.storage.directory import CACHE, claim, is_shipped, locate
from torchsmt.systems.contract import System
from torchsmt.systems.phrase.moses_ini import write_moses
from torchsmt.systems.phrase.system import PhraseSystem


def train(options: Namespace) -> None:
    model = training.train(
        options.source,
        options.target,
        options.out,
        corpus=options.corpus,
        dev_corpus=options.dev_corpus,
        columns=options.columns,
        dev_source=options.dev_source,
        dev_target=options.dev_target or (),
        monolingual=options.monolingual or (),
        links=options.links,
        gold_links=options.gold_links,
        encoding=options.encoding,
        settings=training_settings_of(options)
        | ({"features": features_of(options)} if options.features else {}),
        device=device_of(options),
        threads=options.threads,
        memory=options.memory,
        scheduler=options.scheduler,
        code=code_of(options),
    )
    print(f"{model.summary}\nSaved the model in {options.out}")


def tune(options: Namespace) -> None:
    home = locate(options.model)
    if is_shipped(home) and not options.out:
        raise InputError(f"{options.model} is a shipped model. Give --out for the tuned copy.")
    changes = settings_of(options)
    engine = _load_own(options, changes)
    _join(engine.system(options.system), features_of(options))
    choose_tuner(engine, options.system, changes.get("tune.tuner"))
    engine.systems.to(device_of(options))
    dev = dev_set_of(options, engine)
    out = Path(options.out or home)
    claim(out)
    with Workers(options.threads, options.memory, options.scheduler) as workers:
        tune_system(engine, options.system, dev, Stages(out / CACHE, workers))
    engine.save(out)
    _report(engine, out)


def export(options: Namespace) -> None:
    engine = _load_own(options, {})
    if any(pipeline.steps for pipeline in engine.pipelines):
        log.warning(
            "The tables are over pieces of words. For whole words, train with "
            "--set text.source_pieces=0 --set text.target_pieces=0."
        )
    system = engine.system("phrase")
    assert isinstance(system, PhraseSystem)
    settings = engine.settings
    unasked = listed(settings.features) if settings.features == settings.small_features else []
    if system.settings.features == settings.small_features:
        unasked = listed(settings.small_features)
    if unasked:
        log.warning(
            "Moses lacks %s, so tune the export again, or train with --set small_features=.",
            ", ".join(unasked),
        )
    if system.settings.table.deletions == "yes":
        log.warning("The export leaves out the rules that delete a word, as Moses would.")
    print(write_moses(system, Path(options.out), without=unasked))


def _join(system: System, features: list[str]) -> None:
    """Add those of the features that the system lacks."""
    held = {type(feature).__name__ for feature in system.scorer.added.values()}
    new = {name: code for name, code in named_features(features).items() if name not in held}
    for name, feature in prototypes(new).items():
        if feature is None:
            raise InputError(f"{name} learns from the corpus. Add it with `torchsmt train`.")
        system.scorer.add(name, feature)


def _load_own(options: Namespace, settings: dict[str, object]) -> Engine:
    engine = engine_of(options, settings)
    if engine.is_from_moses:
        raise InputError(f"{options.model} is a Moses model. This command takes a model directory.")
    return engine


def _report(engine: Engine, out: object) -> None:
    for name, score in engine.dev_scores.items():
        print(f"{name}: dev {metric_label(engine.entries[name].dev_metric)} {score:.2f}")
    print(f"Saved the model in {out}")

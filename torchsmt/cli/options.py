"""Turns parsed arguments into the values that the library takes."""

from argparse import Namespace
from collections.abc import Mapping
from typing import Any

import torch

from torchsmt.corpus.glossaries import read_glossary
from torchsmt.engine.engine import Engine, open_engine
from torchsmt.engine.features import named_features
from torchsmt.errors import InputError
from torchsmt.imports import Code
from torchsmt.progress import log
from torchsmt.settings import listed, parse_assignments

_FLAG_TO_SETTING = {
    "effort": "effort",
    "systems": "systems",
    "source_lang": "source_lang",
    "target_lang": "target_lang",
    "seed": "seed",
    "tuner": "tune.tuner",
    "metric": "tune.metric",
    "unknown": "text.unknown",
    "symmetrization": "align.symmetrization",
    "distortion_limit": "phrase.search.distortion_limit",
}


def settings_of(options: Namespace) -> dict[str, Any]:
    """`--set`, and the flags that are short for a setting."""
    flags = {key: getattr(options, flag, None) for flag, key in _FLAG_TO_SETTING.items()}
    given = {key: value for key, value in flags.items() if value is not None}
    return parse_assignments(options.set) | given


def training_settings_of(options: Namespace) -> dict[str, Any]:
    return settings_of(options) | ({"pretokenized": True} if options.pretokenized else {})


def device_of(options: Namespace) -> torch.device:
    try:
        return torch.zeros(1, device=options.device).cpu().to(options.device).device
    except (RuntimeError, AssertionError, ImportError) as error:
        cause = str(error).splitlines()[0].split(". ")[0]
        raise InputError(f"Cannot use --device {options.device}: {cause}.") from None


def features_of(options: Namespace) -> list[str]:
    return listed(",".join(options.features))


def code_of(options: Namespace) -> list[str]:
    return listed(",".join(options.code))


def engine_of(options: Namespace, settings: Mapping[str, Any] | None = None) -> Engine:
    features = named_features(features_of(options))
    return open_engine(options.model, settings or {}, features, Code(code_of(options)))


def decoder_of(options: Namespace) -> Engine:
    """The model as `translate` and `explain` use it."""
    device = device_of(options)
    settings = settings_of(options)
    if options.protect:
        settings["text.patterns"] = "|".join(f"(?:{pattern})" for pattern in options.protect)
    if getattr(options, "no_protect", False):
        settings["text.protect"] = False
    engine = engine_of(options, settings)
    engine.systems.to(device)
    held = {feature.class_name for entry in engine.entries.values() for feature in entry.features}
    for name in named_features(features_of(options)).keys() - held:
        log.warning("The model has no feature %s. Add it with `train` or `tune`.", name)
    return engine


def glossary_of(options: Namespace, engine: Engine) -> dict[str, str] | None:
    if not options.glossary:
        return None
    return read_glossary(options.glossary, options.encoding, engine.settings.languages)

"""Turns parsed arguments into the values that the library takes."""

from argparse import Namespace
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import Any

import torch

from torchsmt.api.model import Model, load
from torchsmt.errors import InputError
from torchsmt.settings import listed, parse_assignments
from torchsmt.storage.scratch import SHARD_WORDS, Scratch
from torchsmt.storage.workers import Workers

_FLAG_TO_SETTING = {
    "systems": "systems",
    "source_lang": "source_lang",
    "target_lang": "target_lang",
    "seed": "seed",
    "tuner": "tune.tuner",
    "symmetrization": "align.symmetrization",
    "distortion_limit": "phrase.search.distortion_limit",
}


def settings_of(options: Namespace) -> dict[str, Any]:
    """`--set`, and the flags that are short for a setting."""
    flags = {key: getattr(options, flag, None) for flag, key in _FLAG_TO_SETTING.items()}
    return parse_assignments(options.set) | {
        k: value for k, value in flags.items() if value is not None
    }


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


def model_of(options: Namespace, settings: Mapping[str, Any] | None = None) -> Model:
    return load(options.model, settings, features=features_of(options))


@contextmanager
def temporary_scratch(workers: Workers, shard_words: int = SHARD_WORDS) -> Iterator[Scratch]:
    """For a command that has no output folder to spill into."""
    with TemporaryDirectory(prefix="torchsmt-") as folder:
        yield Scratch(workers, Path(folder), shard_words)

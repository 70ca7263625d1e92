"""What `effort` stands for, which members suit a corpus, and how long training should take."""

from collections.abc import Mapping
from typing import Any

from torchsmt.corpus.settings import SIDES
from torchsmt.engine.settings import Settings
from torchsmt.engine.small import MOST_SMALL_WORDS
from torchsmt.imports import Code
from torchsmt.jobs.stages import Artifact
from torchsmt.neural.sizing import expected_seconds
from torchsmt.settings import listed
from torchsmt.storage.directory import shipped_models
from torchsmt.systems.combined.settings import CombinedSettings
from torchsmt.text.languages import base_language

_WITHOUT_TREES = "phrase,neural,combined"
# The networks take most of the time, so they score few. On such short lists, a strong anchor or a
# high temperature leaves the weights far from their best.
_WITH_NETWORKS = {"search.finalists": 10, "anchor": 0.1, "temperature": 0.3}
_PRESETS: dict[str, dict[str, Any]] = {
    "good": {
        "small_features": f"{Settings.small_features},CharacterLexicon",
        "network.words": 2_500_000,
        "network.epochs": 15,
        "network.reverse": 0.25,
        "network.right_to_left": 0.0,
        "combined.search.nbest": 20,
    },
    "best": {
        "small_features": f"{Settings.small_features},CharacterLexicon,JointModel",
        "combined.search.nbest": 20,
    },
}

# CPU seconds for a million words of the corpus, and for a thousand words of the dev set.
_SHARED_SECONDS = 90
_JOINT_SECONDS = 280  # in all, from 300,000 words on
_JOINT_DEV_SECONDS = 10
_SYSTEM_SECONDS = {
    "phrase": (60, 8),
    "psdig": (500, 8),
    "qpdg": (300, 10),
    "dgraph": (400, 15),
    "grammatical": (400, 15),
    "neural": (0, 1),
    "combined": (600, 6),
}


def with_effort(settings: Settings, text: Artifact, code: Code) -> Settings:
    """Only keys that the user has not given change."""
    preset = dict(_PRESETS.get(settings.effort, {}))
    has_trees = [_has_trees(settings, text, side) for side in SIDES]
    if preset:
        with_psdig = settings.effort == "best" and all(has_trees)
        preset["systems"] = "phrase,psdig,neural,combined" if with_psdig else _WITHOUT_TREES
        if settings.effort == "best" and not with_psdig:  # which leaves time for longer lists
            preset |= {"combined.search.nbest": 30, "combined.search.finalists": 20}
    settings = _filled(settings, preset, code)
    if "combined.features" in settings.given or "combined" not in listed(settings.systems):
        return settings
    untrained = untrained_features(settings)
    features = [name for name in listed(CombinedSettings.features) if name not in untrained]
    own = _WITH_NETWORKS | {"features": features}
    return _filled(settings, {f"combined.{key}": value for key, value in own.items()}, code)


def _filled(settings: Settings, values: Mapping[str, Any], code: Code) -> Settings:
    new = {key: value for key, value in values.items() if key not in settings.given}
    return settings.changed(new, code)


def untrained_features(settings: Settings) -> dict[str, str]:
    """The features whose task the network does not learn, each with the key that says so."""
    tasks = {"NetworkReverse": "reverse", "NetworkRightToLeft": "right_to_left"}
    return {
        name: f"network.{key}" for name, key in tasks.items() if not getattr(settings.network, key)
    }


def expected_minutes(
    settings: Settings, systems: list[str], sizes: tuple[int, int], threads: int, has_network: bool
) -> float:
    """A rough guess, from the words of the corpus's longer side and of the dev set."""
    words, dev_words = sizes
    seconds: float = _SHARED_SECONDS * words / 1e6
    for name in systems:
        of_corpus, of_dev = _SYSTEM_SECONDS.get(name, (0, 0))
        seconds += of_corpus * words / 1e6 + of_dev * dev_words / 1e3
    seconds /= min(threads, 4) ** 0.7
    if "JointModel" in settings.small_features and words <= MOST_SMALL_WORDS:
        seconds += _JOINT_SECONDS * min(words / 3e5, 1) + _JOINT_DEV_SECONDS * dev_words / 1e3
    if has_network:
        seconds += expected_seconds(settings.network, min(words, settings.network.words), threads)
    return seconds / 60


def _has_trees(settings: Settings, text: Artifact, side: str) -> bool:
    """Whether the user gave trees or named a parser, or one is shipped for the language."""
    language = base_language(getattr(settings, f"{side}_lang"))
    is_given = bool(text.bundle.part(f"{side}_trees").tensors)
    is_named = bool(getattr(settings.syntax, f"{side}_parser"))
    return is_given or is_named or language in shipped_models("parser")

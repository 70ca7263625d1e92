"""When the phrase system is given `small_features` unasked, and the settings that go along."""

from dataclasses import replace

from torchsmt.engine.dev_set import DevSet
from torchsmt.engine.settings import Settings
from torchsmt.imports import Code
from torchsmt.jobs.stages import Artifact
from torchsmt.tune.loop import CRITERIA

_LEAST_PAIRS = 1000
MOST_SMALL_WORDS = 1_000_000
_LEAST_DEV = 200  # sentences
_SHORTER = 0.9  # target words for a source word, below which the target lacks some kinds of words

# The features make each hypothesis dearer, both in the search and in training their parameters.
_NBEST = 40
_BEAM = {"search.stack_size": 75, "search.candidates": 500}


def takes_small_features(text: Artifact, dev: DevSet, settings: Settings) -> bool:
    """They need a gradient tuner and enough to tune on, and would slow a large corpus down."""
    target = text.bundle.ragged("target")
    is_small = len(target) >= _LEAST_PAIRS and len(target.values) <= MOST_SMALL_WORDS
    has_dev = len(dev.sample(settings.tune.sentences).prepared) >= _LEAST_DEV
    return (
        bool(settings.small_features) and is_small and has_dev and settings.tune.tuner in CRITERIA
    )


def with_small_features(text: Artifact, settings: Settings, is_alone: bool) -> Settings:
    """Only keys that are at their defaults change. Other systems do not get the features."""
    source_words = len(text.bundle.ragged("source").values)
    target_words = len(text.bundle.ragged("target").values)
    is_shorter = target_words < _SHORTER * source_words
    in_words = not settings.text.source_pieces  # a piece may be part of a negation
    wanted = _BEAM | {"table.deletions": "yes" if is_shorter and in_words else "no"}
    wanted |= {"deletion_cost": "SparseLexical" not in settings.small_features}
    wanted |= {} if is_alone else {"features": settings.small_features}
    defaults = Settings().completed(["phrase"], Code()).by_system["phrase"]
    phrase = dict(settings.by_system["phrase"])
    phrase |= {key: value for key, value in wanted.items() if phrase[key] == defaults[key]}
    return replace(
        settings,
        features=settings.small_features if is_alone else "",
        tune=replace(settings.tune, nbest=min(settings.tune.nbest, _NBEST)),
        by_system={**settings.by_system, "phrase": phrase},
    )

"""When the phrase system is given `small_features` unasked, and how it is then tuned."""

from dataclasses import replace

from torchsmt.engine.dev_set import DevSet
from torchsmt.engine.settings import Settings
from torchsmt.jobs.stages import Artifact
from torchsmt.tune.loop import CRITERIA

_LEAST_PAIRS = 1000
_MOST_WORDS = 1_000_000
_LEAST_DEV = 200  # sentences
_NBEST = 40  # since training parameters scores every hypothesis again in each round


def takes_small_features(text: Artifact, dev: DevSet, settings: Settings) -> bool:
    """They need a gradient tuner and enough to tune on, and would slow a large corpus down."""
    target = text.bundle.ragged("target")
    is_small = len(target) >= _LEAST_PAIRS and len(target.values) <= _MOST_WORDS
    has_dev = len(dev.sample(settings.tune.sentences).prepared) >= _LEAST_DEV
    return (
        bool(settings.small_features) and is_small and has_dev and settings.tune.tuner in CRITERIA
    )


def with_small_features(settings: Settings) -> Settings:
    tune = replace(settings.tune, nbest=min(settings.tune.nbest, _NBEST))
    return replace(settings, features=settings.small_features, tune=tune)

"""The settings of the combined system."""

from dataclasses import dataclass
from typing import Literal

from torchsmt.settings import bounded
from torchsmt.systems.contract import SystemSettings


@dataclass(frozen=True)
class MergeSettings:
    nbest: int = bounded(50, 1)  # hypotheses taken from each system
    finalists: int = bounded(0, 0)  # of those, which its features score; 0 takes all
    without: str = ""  # members and features that it does not run, with commas between


@dataclass(frozen=True)
class CombinedSettings(SystemSettings):
    # Besides those that every system is given.
    features: str = "ClassLM,Network,NetworkRightToLeft,NetworkReverse"
    select: bool = True  # whether training fills `search.without` with the parts that do not pay
    tuner: Literal["risk", "mert", "powell"] = "risk"  # unless `tune.tuner` is a gradient tuner
    temperature: float = bounded(1.0, 0)  # `tune.temperature` for this system
    min_probability: float = bounded(0.0, 0, 1)  # of the Model 1 entries that are stored
    search: MergeSettings = MergeSettings()

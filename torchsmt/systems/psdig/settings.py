"""The settings of the PSDIG system."""

from dataclasses import dataclass
from typing import Literal

from torchsmt.rules.settings import Smoothing
from torchsmt.settings import bounded
from torchsmt.systems.contract import SystemSettings

MAX_SIDE = 6  # children on one side of a source word; farther ones hang from their neighbours


@dataclass(frozen=True)
class RuleSettings:
    exhaustive: bool = True  # section 3.2
    ngram: bool = True  # section 3.4
    hierarchical: bool = False  # section 3.1
    rootless: bool = True  # section 6; only the forest decoder applies those with no source root
    crossing: bool = True  # whether those include rules that take words from inside a child
    max_size: int = bounded(7, 1, 14)
    max_ratio: int = bounded(4, 1)
    max_per_root: int = bounded(1024, 1)
    smoothing: Smoothing = "kneser-ney"
    max_options: int = bounded(50, 1)  # translations stored for a source treelet


@dataclass(frozen=True)
class TreeSearchSettings:
    table_limit: int = bounded(15, 0)  # translations tried for a source treelet; 0 tries all
    orders: int = bounded(8, 1)  # placements of its children tried for each rule
    beam: int = bounded(100, 1)
    candidates: int = bounded(400, 1)
    margin: float = bounded(4.0, 0)  # in the unit of `margin_of`
    greedy_steps: int = bounded(3, 0)  # for each source word
    greedy_proposals: int = bounded(24, 1)  # changes tried side by side at each step


@dataclass(frozen=True)
class PsdigSettings(SystemSettings):
    decoder: Literal["forest", "greedy", "original"] = "forest"
    source_context: bool = True  # beyond the paper, and only for the forest decoder
    context_bits: int = bounded(22, 10, 28)  # that model has up to 2**bits weights
    rules: RuleSettings = RuleSettings()
    search: TreeSearchSettings = TreeSearchSettings()
    features: str = ""  # besides those that every system is given

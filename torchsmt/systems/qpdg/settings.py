"""The settings of the QPDG system."""

from dataclasses import dataclass

from torchsmt.settings import bounded
from torchsmt.systems.contract import SystemSettings


@dataclass(frozen=True)
class LatticeSettings:
    edges: int = bounded(150, 1)  # pass 1: that a lattice keeps
    min_parents: int = bounded(100, 1)  # pass 2: alpha
    mean_parents: int = bounded(300, 1)  # mu
    max_parents: int = bounded(400, 1)  # beta
    reach: int = bounded(60, 0)  # source words translated between a parent and its child


@dataclass(frozen=True)
class QpdgSettings(SystemSettings):
    target_tree: bool = True  # section 4.1
    string_to_tree: bool = True  # section 4.2
    tree_to_tree: bool = True  # section 4.3
    word_order: bool = True  # beyond the paper
    source_context: bool = True  # likewise
    context_bits: int = bounded(22, 10, 28)  # that model has up to 2**bits weights
    rounds: int = bounded(5, 1)  # of the second stage, if `tune.rounds` allows as many
    classes: int = bounded(100, 1, 1000)
    search: LatticeSettings = LatticeSettings()

    @property
    def uses_source_trees(self) -> bool:
        return self.tree_to_tree or self.word_order or self.source_context

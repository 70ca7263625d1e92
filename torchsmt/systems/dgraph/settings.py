"""The settings of the dgraph system."""

from dataclasses import dataclass
from typing import Literal

from torchsmt.generate.generator import GeneratorSettings
from torchsmt.settings import bounded
from torchsmt.systems.contract import SystemSettings


@dataclass(frozen=True)
class MappingSettings:
    max_size: int = bounded(3, 1, 5)  # source lemmas in a mapping, besides its context
    max_options: int = bounded(20, 1)  # translations stored for a source fragment
    defaults: int = bounded(3, 1)  # dictionary translations of a lemma
    order: int = bounded(5, 2, 9)  # of the graph language model
    min_count: int = bounded(2, 1)  # its rarer n-grams are pruned


@dataclass(frozen=True)
class GraphSearchSettings:
    decoder: Literal["statistical", "heuristic"] = "statistical"
    table_limit: int = bounded(8, 0)  # mappings tried for a source fragment; 0 tries all
    contexts: int = bounded(24, 1)  # language-model contexts that a source node is solved for
    graphs: int = bounded(12, 1)  # that the generator chooses among
    generator: GeneratorSettings = GeneratorSettings()


@dataclass(frozen=True)
class DgraphSettings(SystemSettings):
    mappings: MappingSettings = MappingSettings()
    search: GraphSearchSettings = GraphSearchSettings()

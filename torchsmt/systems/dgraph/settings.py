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
    options: int = bounded(24, 0)  # the best mappings at a source node that are searched; 0 is all
    contexts: int = bounded(10, 1)  # language-model contexts that a source node is solved for
    graphs: int = bounded(
        12, 1
    )  # target subgraphs of a source node that the generator chooses among
    generator: GeneratorSettings = GeneratorSettings()


@dataclass(frozen=True)
class DgraphSettings(SystemSettings):
    additions: bool = True  # the features that are not the paper's
    context_bits: int = bounded(22, 10, 28)  # that of the source context has up to 2**bits weights
    mappings: MappingSettings = MappingSettings()
    search: GraphSearchSettings = GraphSearchSettings()

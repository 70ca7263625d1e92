"""The settings of the grammatical system."""

from dataclasses import dataclass

from torchsmt.generate.generator import GeneratorSettings
from torchsmt.settings import bounded
from torchsmt.systems.contract import SystemSettings


@dataclass(frozen=True)
class TransferRuleSettings:
    parses: int = bounded(3, 1)  # of each side, from which training picks the most similar pair
    primitives: int = bounded(3, 1)  # in a complex rule
    max_size: int = bounded(3, 1, 6)  # source predicates in a rule
    strict: bool = False  # whether only the rules of section 2 are learned, from all links
    type_filter: bool = False
    max_options: int = bounded(20, 1)  # rules stored for a source side


@dataclass(frozen=True)
class ChartSettings:
    table_limit: int = bounded(8, 0)  # rules tried for a source side; 0 tries all
    options: int = bounded(24, 0)  # the best rules at a predicate that are searched; 0 is all
    contexts: int = bounded(20, 1)  # the beam of the transfer chart
    graphs: int = bounded(10, 1)  # f-structures of a source predicate that go on to generation
    generator: GeneratorSettings = GeneratorSettings()


@dataclass(frozen=True)
class GrammaticalSettings(SystemSettings):
    additions: bool = True  # the features that are not the paper's
    context_bits: int = bounded(22, 10, 28)  # that of the source context has up to 2**bits weights
    rules: TransferRuleSettings = TransferRuleSettings()
    search: ChartSettings = ChartSettings()

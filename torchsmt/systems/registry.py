"""The systems by name. A new built-in one is a folder beside this file and a line here."""

from collections.abc import Sequence

from torchsmt.imports import Code, Registry
from torchsmt.systems.abilities import Combines, Delegates
from torchsmt.systems.contract import System

SYSTEMS = Registry[System](
    "system",
    "torchsmt.systems.contract:System",
    {
        "phrase": "torchsmt.systems.phrase.system:PhraseSystem",
        "psdig": "torchsmt.systems.psdig.system:PsdigSystem",
        "qpdg": "torchsmt.systems.qpdg.system:QpdgSystem",
        "dgraph": "torchsmt.systems.dgraph.system:DgraphSystem",
        "grammatical": "torchsmt.systems.grammatical.system:GrammaticalSystem",
        "neural": "torchsmt.systems.neural.system:NeuralSystem",
        "hybrid": "torchsmt.systems.hybrid.system:HybridSystem",
        "combined": "torchsmt.systems.combined.system:CombinedSystem",
    },
)


def bases_of(name: str, held: Sequence[str], code: Code) -> list[str]:
    """The systems that the named one is made with, in a model that holds these."""
    system = SYSTEMS.find(name, code)
    if issubclass(system, Combines):
        return system.members_among([SYSTEMS.find(other, code) for other in held])
    return list(system.builds_on)


def training_order(names: Sequence[str], code: Code) -> list[str]:
    """The named systems, each after those that it builds on. One that combines others comes last,
    and if it is named alone, it asks for all built-in ones."""
    systems = [SYSTEMS.find(name, code) for name in names or [""]]
    combining = [system.name for system in systems if issubclass(system, Combines)]
    if len(combining) == len(systems):
        built_in = map(SYSTEMS.find, SYSTEMS)
        systems = [system for system in built_in if not issubclass(system, Delegates)]
    ordered: list[str] = []

    def add(name: str) -> None:
        for base in SYSTEMS.find(name, code).builds_on:
            add(base)
        if name not in ordered:
            ordered.append(name)

    for system in sorted(systems, key=lambda system: system.name in combining):
        add(system.name)
    return ordered

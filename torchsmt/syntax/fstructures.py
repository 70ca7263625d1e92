"""F-structures, read off semantic graphs: grammatical functions, facts, and attribute-value
matrices."""

from collections.abc import Sequence
from functools import lru_cache
from typing import NamedTuple

from torchsmt.syntax.graphs import OBJECT, ROOT, SUBJECT, Graph, base, read_features

ADJUNCT = "ADJ"
FRAGMENT = "FRAGMENT"
GOVERNABLE = "SUBJ", "OBJ", "OBJ2", "COMP", "XCOMP"
FUNCTIONS = {  # of relations; all others are members of the ADJ set
    SUBJECT: "SUBJ",
    OBJECT: "OBJ",
    "Dind": "OBJ2",
    "Comp": "COMP",
    "Xcomp": "XCOMP",
    "Det": "SPEC",
    "Poss": "POSS",
    "Next": FRAGMENT,
}
UNIQUE = "SUBJ", "OBJ", "OBJ2", "COMP", "XCOMP", "SPEC"  # an f-structure has one of each at most


class Fact(NamedTuple):
    attribute: str
    holder: str
    value: str

    def __str__(self) -> str:
        return f"{self.attribute}({self.holder},{self.value})"


@lru_cache(maxsize=1 << 14)
def function_of(relation: str) -> str:
    return FUNCTIONS.get(base(relation), ADJUNCT)


def unifies(relations: Sequence[str]) -> bool:
    """Whether one f-structure can have children under all these relations."""
    functions = [function for function in map(function_of, relations) if function in UNIQUE]
    return len(functions) == len(set(functions))


def link_facts(holder: str, relation: str, value: str, adjuncts: str) -> list[Fact]:
    """`adjuncts` names the holder's ADJ set."""
    if (function := function_of(relation)) != ADJUNCT:
        return [Fact(function, holder, value)]
    return [Fact(ADJUNCT, holder, adjuncts), Fact("in_set", value, adjuncts)]


def atomic_features(graph: Graph, node: int) -> dict[str, str]:
    concept = graph.nodes[node]
    features = {name.upper(): value for name, value in read_features(concept.features).items()}
    return features | (
        {"REL": concept.relation} if concept.relation not in (*FUNCTIONS, ROOT) else {}
    )


def facts(graph: Graph) -> set[Fact]:
    """Node n is the variable %Xn+1. A shared subject is the value of two SUBJ facts."""
    found = {
        Fact("SUBJ", f"%X{node + 1}", f"%X{subject + 1}") for node, subject in graph.shared.items()
    }
    for node, (concept, parent) in enumerate(zip(graph.nodes, graph.parents, strict=True)):
        own = f"%X{node + 1}"
        found |= {
            Fact(name, own, value)
            for name, value in {"PRED": concept.lemma, **atomic_features(graph, node)}.items()
        }
        if node:
            found |= set(link_facts(f"%X{parent + 1}", concept.relation, own, f"%S{parent + 1}"))
    return found


def matrix(graph: Graph) -> str:
    """The attribute-value matrix. A shared value is tagged with a number."""
    blocks: dict[int, list[str]] = {}
    for node in reversed(range(len(graph))):
        blocks[node] = _matrix_lines(graph, node, blocks)
    return "\n".join(blocks[0])


def _matrix_lines(graph: Graph, node: int, blocks: dict[int, list[str]]) -> list[str]:
    """Takes its children's lines out of `blocks`."""
    atomic = {"PRED": f"'{graph.nodes[node].lemma}'", **atomic_features(graph, node)}
    rows = [(name, [value]) for name, value in atomic.items()]
    rows += [("SUBJ", [f"<{graph.shared[node]}>"])] if node in graph.shared else []
    adjuncts: list[str] = []
    for child in graph.children[node]:
        if (function := function_of(graph.nodes[child].relation)) == ADJUNCT:
            adjuncts += blocks.pop(child)
        else:
            rows.append((function, blocks.pop(child)))
    rows += [(ADJUNCT, _bracketed(adjuncts, "{ ", " }"))] if adjuncts else []
    width = max(len(name) for name, _ in rows) + 1
    lines = [
        (name if i == 0 else "").ljust(width) + line
        for name, block in rows
        for i, line in enumerate(block)
    ]
    return _bracketed(lines, f"<{node}>[ " if node in graph.shared.values() else "[ ", " ]")


def _bracketed(lines: list[str], opening: str, closing: str) -> list[str]:
    lines = [(opening if i == 0 else " " * len(opening)) + line for i, line in enumerate(lines)]
    return [*lines[:-1], lines[-1] + closing]

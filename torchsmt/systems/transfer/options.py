"""Rules in place on a source graph."""

from dataclasses import dataclass
from typing import Any, NamedTuple

from torchsmt.syntax.graphs import Analysis, Graph
from torchsmt.text.draft import Origin
from torchsmt.text.guessing import Guess


class Piece(NamedTuple):
    """A target node of an option."""

    lemma: str
    tag: str
    relation: str
    parent: int  # within the option, or -1
    source: int  # the node that it translates, or -1
    features: str
    literal: tuple[str, ...] = ()


class Option(NamedTuple):
    sentence: int
    members: tuple[int, ...]  # the source nodes that it translates, root first
    pieces: tuple[Piece, ...]
    context: str  # the lemma that the source parent must have become, or empty
    values: Any  # a named tuple of numbers, for the system's features
    frequency: int = 0
    origin: Origin = Origin.RULE
    placed: tuple[tuple[int, int, str], ...] = ()  # (child, piece, relation), if it dictates these

    def attachment(self, member: int) -> int:
        """The piece that takes the children of a member; -1 if the option writes nothing."""
        linked = (i for i, piece in enumerate(self.pieces) if piece.source == member)
        return next(linked, 0 if self.pieces else -1)

    def slots(self, graph: Graph) -> list[tuple[int, int]]:
        """(child, piece) for each source node that hangs from the option."""
        placed = {child: piece for child, piece, _ in self.placed}
        below = ((child, member) for member in self.members for child in graph.children[member])
        return [(c, placed.get(c, self.attachment(m))) for c, m in below if c not in self.members]


@dataclass(frozen=True)
class Input:
    analysis: Analysis
    forced: dict[int, tuple[tuple[str, ...], Origin]]  # by node: the words that it must become
    guesses: dict[int, list[Guess]]  # by node: what may stand in place of its copy
    complete: dict[int, str]  # by term: the feature that names the function words it brings along
    chunks: int = 1  # of a fragmentary analysis
    kept: frozenset[int] = frozenset()  # the nodes that must be translated, with their negation

    def allows(self, option: Option) -> bool:
        if not self.kept:
            return True
        translated = {piece.source for piece in option.pieces}
        return self.kept.intersection(option.members) <= translated

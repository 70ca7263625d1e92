"""Which of two units of a node comes first: a child against one of the node's words, or another
child."""

from collections.abc import Iterable, Sequence

import torch
from torch import Tensor

from torchsmt.features.hashed import HashedLogistic, Templates
from torchsmt.generate.wording import HEAD, own_words
from torchsmt.ops.hashing import distinct_rows, mix
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.syntax.graphs import Analysis, Concept, Graph, base
from torchsmt.syntax.trees import name_id

Unit = tuple[int, int, int, int, int, int]  # relation, its kind, tag, lemma, features, size
_SLICE = 400_000


def word_unit(role: str, word: str, after_head: bool) -> Unit:
    kind = name_id(role)
    return kind + after_head, kind, 0, 0 if role == HEAD else name_id(word.lower()), 0, 0


def node_unit(concept: Concept, size: int) -> Unit:
    names = concept.relation, base(concept.relation), concept.tag, concept.lemma, concept.features
    relation, kind, tag, lemma, features = map(name_id, names)
    return relation, kind, tag, lemma, features, min(size.bit_length(), 4)


def subtree_sizes(graph: Graph) -> list[int]:
    sizes = [1] * len(graph)
    for node in range(len(graph) - 1, 0, -1):
        sizes[graph.parents[node]] += sizes[node]
    return sizes


def _templates(first: Tensor, second: Tensor, parent: Tensor) -> Templates:
    """From [example, attribute] units."""
    (r, k, t, w, f, s), (r2, k2, t2, w2, f2, s2) = first.unbind(1), second.unbind(1)
    _, pk, pt, pw, pf, _ = parent.unbind(1)
    return [
        (k, k2),
        (r, r2),
        (r, r2, pt),
        (k, k2, t, t2),
        (r, r2, t, t2, pt),
        (k, k2, s, s2),
        (r, w, k2),
        (k, r2, w2),
        (r, w, r2, t2),
        (r, t, r2, w2),
        (k, w, k2, w2),
        (r, r2, pw),
        (r, r2, pf),
        (k, k2, pk, pt),
        (k, f, r2),
        (r, k2, f2),
        (r, w, r2, pw),
        (r, r2, w2, pw),
    ]


class UnitOrder(HashedLogistic):
    def precedes(self, first: Tensor, second: Tensor, parent: Tensor) -> Tensor:
        """The log odds that `first` comes before `second`. Swapping them changes only the sign."""
        rows, which = distinct_rows([mix(*units.unbind(1)) for units in (first, second, parent)])
        first, second, parent = first[rows], second[rows], parent[rows]
        odds = self.forward(_templates(first, second, parent)) - self.forward(
            _templates(second, first, parent)
        )
        return odds[which] / 2


def ordered_pairs(
    sentences: Iterable[tuple[Sequence[str], Analysis]],
) -> tuple[Tensor, Tensor, Tensor]:
    """The earlier unit, the later one and their parent, for all pairs that hold a child."""
    families: list[list[tuple[int, ...]]] = []  # in word order: whether it is a child, and the unit
    parents = []
    for forms, analysis in sentences:
        graph, at = analysis.graph, analysis.positions
        units = list(map(node_unit, graph.nodes, subtree_sizes(graph)))
        for node, own in enumerate(own_words(analysis)):
            if graph.children[node]:
                placed = [
                    (i, (0, *word_unit(analysis.roles[i] or HEAD, forms[i], i > at[node])))
                    for i in own
                ]
                placed += [(at[child], (1, *units[child])) for child in graph.children[node]]
                families.append([unit for _, unit in sorted(placed)])
                parents.append(units[node])
    lengths = torch.tensor(list(map(len, families)), dtype=torch.int64)
    flat = Ragged.from_lengths(
        torch.tensor([u for family in families for u in family], dtype=torch.int64).view(-1, 7),
        lengths,
    )
    family, every = flat.value_to_row, positions(flat.values)
    x, y = expand_ranges(every + 1, flat.offsets[1:][family] - every - 1)
    asked = where(flat.values[x, 0] + flat.values[y, 0] > 0)
    table, above = flat.values[:, 1:], torch.tensor(parents, dtype=torch.int64).view(-1, 6)
    return table[x[asked]], table[y[asked]], above[family[x[asked]]]


def learn_unit_order(sentences: Iterable[tuple[Sequence[str], Analysis]]) -> Tensor:
    first, second, parent = ordered_pairs(sentences)
    sides = (
        zip(a.split(_SLICE), b.split(_SLICE), parent.split(_SLICE), strict=True)
        for a, b in ((first, second), (second, first))
    )
    batches = (_templates(*part) for side in sides for part in side)
    return HashedLogistic.fit(batches, torch.arange(2 * len(first)) < len(first))

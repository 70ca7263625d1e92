"""Aligns the nodes of two graphs, with a dictionary learned from their lemmas."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.align.cells import Cells
from torchsmt.align.model1 import train_model1
from torchsmt.ops.segments import segment_top_k
from torchsmt.syntax.graphs import Analysis, Graph
from torchsmt.text.vocabulary import Vocabulary

_RELIABLE = 0.1  # the Model 1 probability, both ways, at which the dictionary adds a link


def log_likelihood_ratio(both: Tensor, first: Tensor, second: Tensor, total: int) -> Tensor:
    """Dunning's association score (Moore 2001) from counts of sentences; negative for words that
    avoid each other."""
    cells = both, first - both, second - both, total - first - second + both
    margins = first, total - first, second, total - second

    def entropy(counts: Sequence[Tensor]) -> Tensor:
        return torch.stack([torch.xlogy(count.double(), count / total) for count in counts]).sum(0)

    return (entropy(cells) - entropy(margins)) * torch.where(both * total >= first * second, 1, -1)


@dataclass(frozen=True)
class Entry:
    target: str
    source_given_target: float
    target_given_source: float


def learn_dictionary(pairs: Sequence[tuple[Graph, Graph]], most: int) -> dict[str, list[Entry]]:
    """For each source lemma, its most associated target lemmas, with Model 1's probabilities."""
    texts = [
        [list(dict.fromkeys(node.lemma for node in pair[side].nodes)) for pair in pairs]
        for side in (0, 1)
    ]
    words = [Vocabulary.of(text) for text in texts]
    source, target = (own.encode(text) for own, text in zip(words, texts, strict=True))
    cells = Cells.of(source, target, len(words[1]))
    left, right = cells.pair_source, cells.pair_target
    counts = (
        cells.grid.values.bincount(),
        source.values.bincount()[left],
        target.values.bincount()[right],
    )
    backward, forward = (
        train_model1(target, source)(right, left),
        train_model1(source, target)(left, right),
    )
    merit = log_likelihood_ratio(*counts, len(pairs)) + 1e-3 * forward
    best = segment_top_k(merit, left, len(words[0]), most)
    dictionary: dict[str, list[Entry]] = {}
    for s, t, b, f in zip(
        *(column[best].tolist() for column in (left, right, backward, forward)), strict=True
    ):
        dictionary.setdefault(words[0].words[s], []).append(Entry(words[1].words[t], b, f))
    return dictionary


def align_graphs(
    source: Analysis,
    target: Analysis,
    links: Sequence[Sequence[int]],
    dictionary: dict[str, list[Entry]],
) -> dict[int, int]:
    """Source node to target node, one to one.

    Linked content words come first, the highest nodes before the others. The dictionary then pairs
    nodes that are still free, and last the two roots are paired if both are.
    """
    pairs = sorted(
        (source.owners[i], target.owners[j])
        for i, j in links
        if not (source.roles[i] or target.roles[j])
    )
    places = {
        concept.lemma: node for node, concept in reversed(list(enumerate(target.graph.nodes)))
    }
    for node, concept in enumerate(source.graph.nodes):
        for entry in dictionary.get(concept.lemma, ()):
            if (
                entry.target in places
                and min(entry.source_given_target, entry.target_given_source) > _RELIABLE
            ):
                pairs.append((node, places[entry.target]))
    partner: dict[int, int] = {}
    taken = set()
    for left, right in [*pairs, (0, 0)]:
        if left not in partner and right not in taken:
            partner[left] = right
            taken.add(right)
    return partner

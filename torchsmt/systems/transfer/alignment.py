"""Aligns the nodes of two graphs, with a dictionary learned from their lemmas."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchsmt.align.grids import Grids
from torchsmt.align.model1 import TranslationTable, train_model1
from torchsmt.jobs.scratch import Scratch, Spill
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_top_k
from torchsmt.storage.files import Bundle
from torchsmt.syntax.graphs import Analysis, Graph
from torchsmt.text.vocabulary import Vocabulary

_MODIFIERS = "Compound", "Attrib"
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


def learn_dictionary(
    scratch: Scratch, source: Ragged, target: Ragged, words: Sequence[Vocabulary], most: int
) -> dict[str, list[Entry]]:
    """For each source lemma, its most associated target lemmas, with Model 1's probabilities.

    A row holds a sentence's distinct lemmas.
    """
    tables = [
        train_model1(*own, scratch=scratch).to_bundle()
        for own in ((target, source), (source, target))
    ]
    grids = Grids(scratch, source, target, torch.arange(len(words[0])))
    together = scratch.spill(_together, ((grids, shard) for shard in grids.parts))
    alone = source.values.bincount(), target.values.bincount()
    tasks = ((grids, together, alone, len(source), tables, most, block) for block in grids.parts)
    dictionary: dict[str, list[Entry]] = {}
    for rows in scratch.map(_best_entries, tasks):
        for s, t, b, f in rows:
            dictionary.setdefault(words[0].words[s], []).append(Entry(words[1].words[t], b, f))
    return dictionary


def _together(grids: Grids, shard: int) -> Bundle:
    return Bundle.of(counts=grids.cells(shard).grid.values.bincount())


def _best_entries(
    grids: Grids,
    together: Sequence[Spill],
    alone: tuple[Tensor, Tensor],
    sentences: int,
    tables: Sequence[Bundle],
    most: int,
    block: int,
) -> list[tuple[Any, ...]]:
    left, right = grids.pairs(block)
    counts = grids.for_block(together, block), alone[0][left], alone[1][right]
    backward = TranslationTable.from_bundle(tables[0])(right, left)
    forward = TranslationTable.from_bundle(tables[1])(left, right)
    merit = log_likelihood_ratio(*counts, sentences) + 1e-3 * forward
    best = segment_top_k(merit, left, len(alone[0]), most)
    return list(
        zip(*(column[best].tolist() for column in (left, right, backward, forward)), strict=True)
    )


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
    for left, right in pairs:
        if left not in partner and right not in taken:
            partner[left] = right
            taken.add(right)
    partner = _with_heads(source.graph, target.graph, partner)
    if 0 not in partner and 0 not in partner.values():
        partner[0] = 0
    return partner


def _with_heads(source: Graph, target: Graph, partner: dict[int, int]) -> dict[int, int]:
    """Moves a noun's partner up from a modifier to its unaligned head.

    "Tennisball" is often linked to "tennis" alone. Once its partner is "ball", "tennis" hangs
    unaligned below that, and so belongs to the same mapping.
    """
    lifted = dict(partner)
    taken = set(partner.values())
    for left, right in partner.items():
        head = target.parents[right]
        above = source.parents[left]
        is_free_head = head >= 0 and head not in taken and target.nodes[head].tag == "NOUN"
        has_own_head = above >= 0 and above not in partner and source.nodes[above].tag == "NOUN"
        is_modifier = target.nodes[right].relation in _MODIFIERS
        if source.nodes[left].tag == "NOUN" and is_modifier and is_free_head and not has_own_head:
            lifted[left] = head
            taken.add(head)
    return lifted

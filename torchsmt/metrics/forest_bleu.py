"""BLEU's statistics in expectation over a forest, as a function of the edges' posteriors.

An n-gram counts at the edge that joins its words. The words at the two ends of a node are taken
from its best derivation, which is nearly exact where a language model has split the nodes. Matches
are the expected counts, clipped by the references' (Pauls, DeNero and Klein 2009).
"""

import torch
from torch import Tensor

from torchsmt.metrics.bleu import ORDER, Bleu
from torchsmt.ops.hashing import mix, pair_key
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.segments import segment_max, segment_sum, segment_top_k
from torchsmt.search.forest import Forest

_GAP = 1 << 40  # stands for the middle of a long yield
_EDGE = ORDER - 1


def ngram_keys(text: Ragged, owner: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """(first token, order - 1, key) of every n-gram. Keys differ between `owner`s of rows."""
    room = text.offsets[1:][text.value_to_row]
    key = owner[text.value_to_row]
    found = []
    for order in range(ORDER):
        key = mix(key, text.values.roll(-order))
        fits = where(positions(key) + order < room)
        found.append((fits, torch.full_like(fits, order), key[fits]))
    first, orders, keys = (torch.cat(column) for column in zip(*found, strict=True))
    return first, orders, keys


class ForestBleu:
    """The forest's words are ids of `bleu.vocabulary`, and `scores` say what is best."""

    def __init__(self, bleu: Bleu, forest: Forest, scores: Tensor) -> None:
        text, piece = _spell_edges(forest, _node_ends(forest, scores), positions(forest.head))
        first, order, key = ngram_keys(text, forest.edge_to_sentence)
        gaps = torch.cat([first.new_zeros(1), (text.values == _GAP).cumsum(0)])
        is_new = (piece[first + order] != piece[first]) | (piece[first] < 0)
        new = where(is_new & (gaps[first + order + 1] == gaps[first]))
        edge = text.value_to_row[first[new]]
        order = order[new]
        key = key[new]
        count = len(forest.head)
        self.totals = (edge * ORDER + order).bincount(minlength=count * ORDER).view(count, ORDER)

        references = bleu.references.to(edge.device)
        start, orders, keys = ngram_keys(
            references, positions(references.lengths) // bleu.reference_count
        )
        row = references.value_to_row[start]
        known, which = keys.unique(return_inverse=True)
        pairs, times = pair_key(which, row).unique(return_counts=True)
        self.allowed = segment_max(times.float(), pairs >> 32, len(known))
        self.order = torch.empty_like(known).index_copy(0, which, orders)
        slot = torch.searchsorted(known, key).clamp(max=len(known) - 1)
        matched = where(known[slot] == key)
        self.edge = edge[matched]
        self.ngram = slot[matched]
        self.sentence = forest.edge_to_sentence
        self.lengths = references.lengths.view(-1, bleu.reference_count)

    def __call__(self, posterior: Tensor) -> Tensor:
        expected = segment_sum(posterior.index_select(0, self.edge), self.ngram, len(self.allowed))
        matches = segment_sum(torch.minimum(expected, self.allowed), self.order, ORDER)
        words = posterior.detach() * self.totals[:, 0]
        miss = (self.lengths - segment_sum(words, self.sentence, len(self.lengths))[:, None]).abs()
        closest = miss.masked_fill(self.lengths == 0, torch.inf).argmin(1, keepdim=True)
        totals = posterior @ self.totals.to(posterior.dtype)
        return torch.cat([matches, totals, self.lengths.gather(1, closest).sum(0)])


def _spell_edges(forest: Forest, ends: Tensor, edges: Tensor) -> tuple[Ragged, Tensor]:
    """The ends of each edge's tails and then its words, and the tail of each token, or -1."""
    tails = ends[forest.tails[edges]].flatten(1)  # the absent tail has the last row
    dense = torch.cat([tails, forest.words.select(edges).padded(-1)], dim=1)
    column = positions(dense.T).expand_as(dense)[dense >= 0]
    return Ragged.from_padded(dense), torch.where(
        column < tails.shape[1], column // ends.shape[1], -1
    )


def _node_ends(forest: Forest, scores: Tensor) -> Tensor:
    """[node + 1, 7]: a short yield whole, or its first and last three words around a gap."""
    through = forest.edge_inside(scores, forest.inside(scores))
    best = segment_top_k(through, forest.head, len(forest.node_level), 1)
    ends = best.new_full((len(forest.node_level) + 1, 2 * _EDGE + 1), -1)
    for _, stretch in forest.levels(forest.head[best]):
        text = _spell_edges(forest, ends, best[stretch])[0]
        place = text.value_to_column
        length = text.lengths[text.value_to_row]
        cut = (length > 2 * _EDGE) & (place == _EDGE)
        text = text.with_values(text.values.masked_fill(cut, _GAP))
        kept = text.keep((place <= _EDGE) | (place >= length - _EDGE))
        ends[forest.head[best[stretch]]] = kept.padded(-1, ends.shape[1])
    return ends

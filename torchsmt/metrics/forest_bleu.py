"""BLEU's statistics in expectation over a forest, as a function of the edges' posteriors.

An n-gram counts at the edge that joins its words. The words at the two ends of a node are taken
from its best derivation, which is nearly exact where a language model has split the nodes. Matches
are the expected counts, clipped by the references' (Pauls, DeNero and Klein 2009).
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.metrics.bleu import ORDER, Bleu
from torchsmt.ops.hashing import mix, pair_key
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.segments import segment_max, segment_sum, segment_top_k
from torchsmt.search.forest import Forest

_GAP = 1 << 40  # stands for the middle of a long yield
_END_WORDS = ORDER - 1  # at each end of a yield: those that can be part of an n-gram that leaves it


def ngram_keys(text: Ragged, owner: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Return three columns with an entry for every n-gram: its start, its order - 1, and its key.

    A start is an index into `text.values`. The one row [a, b, c] has the starts [0, 1, 2, 0, 1, 0]
    and the orders less one [0, 0, 0, 1, 1, 2]. `owner` has a number for each row, such as its
    sentence, and the same words have different keys under different owners.
    """
    row_end = text.offsets[1:][text.value_to_row]  # [token]
    key = owner[text.value_to_row]  # [token]: of the n-gram that starts there
    starts = []
    orders = []
    keys = []
    for order in range(ORDER):
        key = mix(key, text.values.roll(-order))
        start = where(positions(key) + order < row_end)
        starts.append(start)
        orders.append(torch.full_like(start, order))
        keys.append(key[start])
    return torch.cat(starts), torch.cat(orders), torch.cat(keys)


class _EdgeNgrams(NamedTuple):
    """The n-grams that edges create, with an entry for each occurrence."""

    edge: Tensor
    order: Tensor  # less one
    key: Tensor


class _ReferenceNgrams(NamedTuple):
    """The distinct n-grams of each sentence's references, sorted by key."""

    key: Tensor
    order: Tensor  # less one
    max_count: Tensor  # in any one reference


class ForestBleu:
    """Turns the posteriors of a forest's edges into expected BLEU statistics.

    The forest's words are ids of `bleu.vocabulary`. The edges' `scores` decide which derivation of
    a node is its best.
    """

    def __init__(self, bleu: Bleu, forest: Forest, scores: Tensor) -> None:
        created = _edge_ngrams(forest, scores)
        edges = len(forest.head)
        cell = created.edge * ORDER + created.order
        self.ngram_counts = cell.bincount(minlength=edges * ORDER).view(edges, ORDER)

        references = bleu.references.to(created.edge.device)
        self.reference_ngrams = _reference_ngrams(references, bleu.reference_count)
        self.reference_lengths = references.lengths.view(
            -1, bleu.reference_count
        )  # [sentence, reference]
        self.edge_to_sentence = forest.edge_to_sentence

        # A match is an n-gram that an edge creates and that a reference of its sentence has.
        reference_keys = self.reference_ngrams.key
        nearest = torch.searchsorted(reference_keys, created.key).clamp(max=len(reference_keys) - 1)
        matched = where(reference_keys[nearest] == created.key)
        self.match_to_edge = created.edge[matched]
        self.match_to_ngram = nearest[matched]

    def __call__(self, posterior: Tensor) -> Tensor:
        """Return the corpus's expected statistics, in the layout of `Bleu.statistics`."""
        ngrams = self.reference_ngrams
        match_posterior = posterior.index_select(0, self.match_to_edge)
        expected_counts = segment_sum(match_posterior, self.match_to_ngram, len(ngrams.key))
        clipped_counts = torch.minimum(expected_counts, ngrams.max_count)
        matches = segment_sum(clipped_counts, ngrams.order, ORDER)  # [order]
        totals = posterior @ self.ngram_counts.to(posterior.dtype)  # [order]
        return torch.cat([matches, totals, self._reference_length(posterior.detach())])

    def _reference_length(self, posterior: Tensor) -> Tensor:
        """Return the summed lengths of the references closest to the expected lengths, as [1]."""
        lengths = self.reference_lengths
        expected_words = posterior * self.ngram_counts[:, 0]  # [edge]
        expected_length = segment_sum(expected_words, self.edge_to_sentence, len(lengths))
        distance = (lengths - expected_length[:, None]).abs()  # [sentence, reference]
        closest = distance.masked_fill(lengths == 0, torch.inf).argmin(1, keepdim=True)
        return lengths.gather(1, closest).sum(0)


def _edge_ngrams(forest: Forest, scores: Tensor) -> _EdgeNgrams:
    """Return the n-grams of each edge that are not inside one of its tails and span no gap."""
    node_ends = _node_ends(forest, scores)
    text, token_to_tail = _spell_edges(forest, node_ends, positions(forest.head))
    start, order, key = ngram_keys(text, forest.edge_to_sentence)
    last = start + order
    gaps_before = torch.cat([start.new_zeros(1), (text.values == _GAP).cumsum(0)])  # [token + 1]
    has_no_gap = gaps_before[last + 1] == gaps_before[start]
    start_tail = token_to_tail[start]
    is_new = (token_to_tail[last] != start_tail) | (start_tail < 0)
    created = where(is_new & has_no_gap)
    edge = text.value_to_row[start[created]]
    return _EdgeNgrams(edge, order[created], key[created])


def _reference_ngrams(references: Ragged, per_sentence: int) -> _ReferenceNgrams:
    """Return the n-grams of `references`, which has `per_sentence` rows for each sentence."""
    reference_to_sentence = positions(references.lengths) // per_sentence
    start, order, key = ngram_keys(references, reference_to_sentence)  # [occurrence]
    occurrence_to_reference = references.value_to_row[start]
    distinct_keys, occurrence_to_ngram = key.unique(return_inverse=True)
    pairs = pair_key(occurrence_to_ngram, occurrence_to_reference)
    distinct_pairs, counts = pairs.unique(return_counts=True)
    pair_to_ngram = distinct_pairs >> 32  # the first half of a `pair_key`
    max_count = segment_max(counts.float(), pair_to_ngram, len(distinct_keys))
    ngram_order = torch.empty_like(distinct_keys).index_copy(0, occurrence_to_ngram, order)
    return _ReferenceNgrams(distinct_keys, ngram_order, max_count)


def _spell_edges(forest: Forest, node_ends: Tensor, edges: Tensor) -> tuple[Ragged, Tensor]:
    """Return a row of tokens for each edge, and the tail that each token comes from.

    A row has the ends of the edge's tails and then its words, whose tail is -1. If the tails yield
    "a b" and "c" and the edge writes "d", the row is [a, b, c, d] and the tails are [0, 0, 1, -1].
    """
    tail_words = node_ends[forest.tails[edges]].flatten(1)  # the absent tail has the last row
    edge_words = forest.words.select(edges).padded(-1)
    padded = torch.cat([tail_words, edge_words], dim=1)  # [edge, column]
    token_to_column = positions(padded.T).expand_as(padded)[padded >= 0]
    is_from_tail = token_to_column < tail_words.shape[1]
    token_to_tail = torch.where(is_from_tail, token_to_column // node_ends.shape[1], -1)
    return Ragged.from_padded(padded), token_to_tail


def _node_ends(forest: Forest, scores: Tensor) -> Tensor:
    """Return the ends of each node's best yield, as [node + 1, 7], padded with -1.

    A short yield is there whole, and a long one as its first and last three words around a gap:
    "a b c d e f g h" becomes [a, b, c, _GAP, f, g, h].
    """
    nodes = len(forest.node_level)
    edge_inside = forest.edge_inside(scores, forest.inside(scores))
    best_edges = segment_top_k(edge_inside, forest.head, nodes, 1)
    node_ends = best_edges.new_full((nodes + 1, 2 * _END_WORDS + 1), -1)
    for _, level in forest.levels(forest.head[best_edges]):
        edges = best_edges[level]
        text, _ = _spell_edges(forest, node_ends, edges)
        node_ends[forest.head[edges]] = _without_middles(text).padded(-1, node_ends.shape[1])
    return node_ends


def _without_middles(text: Ragged) -> Ragged:
    """Return the rows with one `_GAP` in place of whatever lies between their ends."""
    position = text.value_to_column  # [token]
    length = text.lengths[text.value_to_row]
    starts_middle = (length > 2 * _END_WORDS) & (position == _END_WORDS)
    marked = text.with_values(text.values.masked_fill(starts_middle, _GAP))
    return marked.keep((position <= _END_WORDS) | (position >= length - _END_WORDS))

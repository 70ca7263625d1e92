"""A corpus as the network's training batches. Each epoch cuts, masks and shuffles it anew."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.align.links import Linked, linked_tokens
from torchsmt.neural.pieces import TERM, Pieces
from torchsmt.ops.ragged import Ragged, expand_ranges, length_batches, offsets_of, where
from torchsmt.text.vocabulary import Vocabulary

_WITH_TERMS = 0.1  # the share of pairs in which both sides replace some linked words by `TERM`
_TERMS = 1.6  # in such a pair, on average
_MOST_PADDING = 1.2


@dataclass(frozen=True)
class Cuts:
    """The ways to write each word of a vocabulary.

    `table` has each word's usual pieces, then each word's finer ones, and last a row for `TERM`.
    """

    table: Ragged

    @staticmethod
    def of(vocabulary: Vocabulary, pieces: Pieces) -> "Cuts":
        usual = pieces.cut_all(vocabulary.words)
        return Cuts(Ragged.from_lists([*usual, *map(pieces.finer, usual), [TERM]]))

    def choose(self, words: Tensor, recut: float, is_term: Tensor) -> Tensor:
        """Return a row of the table for each word."""
        vocabulary_size = len(self.table) // 2
        is_recut = torch.rand(len(words)) < recut
        return torch.where(is_term, 2 * vocabulary_size, words + vocabulary_size * is_recut)


def in_pieces(
    corpus: Linked, cuts: tuple[Cuts, Cuts], recut: float = 0.0, with_terms: bool = False
) -> Linked:
    """Return the corpus in pieces. Each piece of a word is linked to each of its translation's."""
    links = corpus.links
    link_to_pair = links.value_to_row
    sides = corpus.source, corpus.target
    link_to_word = linked_tokens(*corpus)
    terms = _term_links(corpus, link_to_word) if with_terms else link_to_pair[:0]

    texts = []
    first_pieces = []  # of each link's word on each side, as positions in the sentence
    piece_counts = []
    for side, side_cuts, word in zip(sides, cuts, link_to_word, strict=True):
        is_term = torch.zeros(len(side.values), dtype=torch.bool).index_fill(0, word[terms], True)
        rows = side_cuts.choose(side.values.long(), recut, is_term)
        text = side_cuts.table.join(side.with_values(rows))
        word_lengths = side_cuts.table.lengths[rows]
        texts.append(text)
        first_pieces.append(offsets_of(word_lengths)[word] - text.offsets[link_to_pair])
        piece_counts.append(word_lengths[word])

    link, source_piece = expand_ranges(first_pieces[0], piece_counts[0])
    entry, target_piece = expand_ranges(first_pieces[1][link], piece_counts[1][link])
    pairs = torch.stack([source_piece[entry], target_piece], dim=1)
    piece_links = Ragged.from_rows(pairs, link_to_pair[link[entry]], len(links))
    return Linked(texts[0], texts[1], piece_links)


def _term_links(corpus: Linked, link_to_word: tuple[Tensor, Tensor]) -> Tensor:
    """Return some links at random whose words have no other link. Rare words are likelier."""
    words = corpus.source.values.long()
    weight = words.bincount()[words[link_to_word[0]]].pow(-0.5)
    for word in link_to_word:
        weight *= word.bincount()[word] == 1
    pairs = len(corpus.links)
    probability = weight * (_TERMS * pairs / weight.sum().clamp(min=1))
    has_terms = torch.rand(pairs) < _WITH_TERMS
    return where(has_terms[corpus.links.value_to_row] & (torch.rand(len(weight)) < probability))


def turned(corpus: Linked) -> Linked:
    """Return the corpus with its sides exchanged."""
    links = corpus.links.with_values(corpus.links.values.flip(1))
    return Linked(corpus.target, corpus.source, links)


def from_the_end(text: Ragged) -> Ragged:
    """Return each row reversed."""
    last = text.offsets[1:][text.value_to_row] - 1
    return text.with_values(text.values[last - text.value_to_column])


class Batch(NamedTuple):
    pairs: Linked  # in pieces
    is_reverse: bool
    width: int  # to which both sides are padded, their end symbols included


def batches_of(corpus: Linked, rows: Tensor, size: int, is_reverse: bool) -> Iterator[Batch]:
    """Yield these rows in batches of like length and about `size` pieces a side."""
    rows = rows[torch.randperm(len(rows))]
    lengths = (corpus.lengths[rows] + 1).tolist()
    width_of = {length: _width(length, size) for length in set(lengths)}
    widths = [width_of[length] for length in lengths]
    for batch in length_batches(widths, size):
        yield Batch(corpus.select(rows[batch]), is_reverse, widths[batch[0]])


def _width(length: int, size: int) -> int:
    """Return a divisor of `size` that is a little over `length`, if there is one.

    A CPU compiles each shape of matrix product, and keeps only so many. Thus most have one shape.
    """
    near = range(length, int(_MOST_PADDING * length) + 1)
    return next((width for width in near if size % width == 0), length)

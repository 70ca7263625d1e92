"""Translates long sentences in parts, since a network stops at the lengths that it has seen."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsmt.neural.beam import Found
from torchsmt.ops.groups import members_of
from torchsmt.ops.ragged import Ragged, expand_ranges, positions
from torchsmt.ops.segments import segment_max, segment_sum


def search_in_parts(
    search: Callable[[Ragged], Found], source: Ragged, starts_word: Tensor, longest: int
) -> Found:
    """Return what `search` does, having given it parts of about `longest` pieces at most.

    A sentence is cut between words, into parts of like length. Its n-th hypothesis joins the n-th
    of each part, or the last of a part that has fewer.
    """
    lengths = source.lengths
    if int(lengths.max()) <= longest:
        return search(source)
    sentence = source.value_to_row
    word_start = (positions(sentence) * starts_word[source.values]).cummax(0).values
    wanted_parts = (lengths + longest - 1) // longest
    part = (word_start - source.offsets[sentence]) * wanted_parts[sentence] // lengths[sentence]
    opens_part = (source.value_to_column == 0) | (part != part.roll(1))
    part_to_sentence = sentence[opens_part]
    parts = Ragged.from_rows(source.values, opens_part.cumsum(0) - 1, len(part_to_sentence))
    found = search(parts)

    of_part = members_of(found.sentence, len(parts))
    list_lengths = segment_max(of_part.lengths.float(), part_to_sentence, len(source)).long()
    hypothesis_to_sentence, rank = expand_ranges(torch.zeros_like(lengths), list_lengths)
    own_parts = members_of(part_to_sentence, len(source)).select(hypothesis_to_sentence)
    part = own_parts.values
    rank = rank[own_parts.value_to_row].minimum(of_part.lengths[part] - 1)
    chosen = own_parts.with_values(of_part.offsets[part] + rank)  # rows of `found`

    part_start = source.value_to_column[opens_part]
    attention = _in_sentence(found, part_start, parts.lengths, int(lengths.max()) + 1)
    scores = found.log_probability[chosen.values]
    return Found(
        sentence=hypothesis_to_sentence,
        pieces=found.pieces.join(chosen),
        attention=attention.join(chosen),
        log_probability=segment_sum(scores, chosen.value_to_row, len(chosen)),
    )


def _in_sentence(found: Found, start: Tensor, length: Tensor, width: int) -> Ragged:
    """Return the attention over whole sentences. That to a part's end goes to the last column."""
    attention = found.attention.values  # [piece, position in its part]
    part = found.sentence[found.attention.value_to_row, None]
    position = positions(attention.T)
    column = torch.where(position < length[part], start[part] + position, width - 1)
    widened = attention.new_zeros(len(attention), width).scatter_add(1, column, attention)
    return found.attention.with_values(widened)

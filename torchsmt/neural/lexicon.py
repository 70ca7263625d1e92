"""The lexical table that the word links give the network as a prior."""

import torch
from torch import Tensor

from torchsmt.align.links import Linked, linked_tokens
from torchsmt.neural.pieces import FIRST_ORDINARY, TERM
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_sum, segment_top_k

_COPY_STRENGTH = 3.0
_FLOOR = 0.01  # the probability at which a translation starts to count
# Taken from each count. Else a pair that was seen once would give itself away in training.
_DISCOUNT = 1.0


def lexical_table(corpus: Linked, pieces: int, size: int) -> tuple[Tensor, Tensor]:
    """Return the translations of each source piece and their strengths, both as [piece, size].

    The first is the piece's copy, and the others are the likeliest that it is linked to. A
    strength is log(1 + probability / floor), so a place that is not used has 0.
    """
    source_token, target_token = linked_tokens(*corpus)
    keys = corpus.source.values[source_token] * pieces + corpus.target.values[target_token]
    keys, counts = keys.unique(return_counts=True)
    source = keys // pieces
    totals = segment_sum(counts, source, pieces)
    probability = (counts - _DISCOUNT) / totals[source]

    best = segment_top_k(probability.log(), source, pieces, size - 1) if size > 1 else keys[:0]
    rows = Ragged.from_rows(keys[best] % pieces, source[best], pieces)
    strengths = rows.with_values((probability[best] / _FLOOR).log1p()).padded(0, size - 1)
    piece = torch.arange(pieces)[:, None]
    copy_strength = _COPY_STRENGTH * ((piece >= FIRST_ORDINARY) | (piece == TERM))
    return torch.cat([piece, rows.padded(0, size - 1)], 1), torch.cat([copy_strength, strengths], 1)

"""IBM Model 1 (Brown and others 1993) on its own, for systems that score with its tables."""

import numpy as np
import torch
from torch import Tensor, nn

from torchsmt.align.cells import Cells
from torchsmt.ops.backend import Array, call, vector_kernel
from torchsmt.ops.hashing import KeyIndex, pair_key
from torchsmt.ops.ragged import Ragged, positions
from torchsmt.ops.segments import segment_sum
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import BOS

NULL = BOS  # the given sentence's empty word
FLOOR = 1e-7  # the probability of a pair that the table lacks


class TranslationTable(nn.Module):
    """p(word | given word)."""

    probability: Tensor

    def __init__(self, pairs: KeyIndex, probability: Tensor) -> None:
        super().__init__()
        self.pairs = pairs
        self.register_buffer("probability", probability)

    def forward(self, given: Tensor, word: Tensor) -> Tensor:
        slot = self.pairs(pair_key(given, word))
        return torch.where(slot >= 0, self.probability[slot], FLOOR)

    def to_bundle(self) -> Bundle:
        return Bundle(dict(self.state_dict()))

    @staticmethod
    def from_bundle(bundle: Bundle) -> "TranslationTable":
        return TranslationTable(KeyIndex(bundle["pairs.scrambled"]), bundle["probability"])


def train_model1(
    given: Ragged, other: Ragged, iterations: int = 5, least: float = 1e-3
) -> TranslationTable:
    """p(word of `other` | word of `given`) by EM, without the entries below `least`."""
    nulls = Ragged.from_lengths(
        torch.full_like(given.lengths, NULL), torch.ones_like(given.lengths)
    )
    rows = torch.stack([positions(given.lengths), positions(given.lengths) + len(given)], dim=1)
    given = Ragged.cat([nulls, given]).join(Ragged(rows.flatten(), nulls.offsets * 2))
    cells = Cells.of(given, other, int(other.values.max()) + 1)
    words = int(given.values.max()) + 1
    probability = torch.ones(len(cells.pair_source), dtype=torch.float64)
    for _ in range(iterations):
        counts = call(
            _expected_counts, cells.grid.values, cells.grid.offsets, other.lengths, probability
        )
        probability = counts / segment_sum(counts, cells.pair_source, words)[cells.pair_source]
    keep = probability >= least
    pairs, slot_to_pair = KeyIndex.build(pair_key(cells.pair_source, cells.pair_target)[keep])
    return TranslationTable(pairs, probability[keep][slot_to_pair].float())


@vector_kernel
def _expected_counts(grid: Array, offsets: Array, widths: Array, probability: Array) -> Array:
    counts = np.zeros_like(probability)
    for k, width in enumerate(widths):
        for j in range(width):
            column = grid[offsets[k] + j : offsets[k + 1] : width]
            total = 0.0
            for pair in column:
                total += probability[pair]
            for pair in column:
                counts[pair] += probability[pair] / total
    return counts

"""Numbers the word pairs that share a sentence pair, so that training needs no look-ups."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.ragged import Ragged, offsets_of


@dataclass(frozen=True)
class Cells:
    """Sentence pair k is a [source, target] grid of word-pair numbers, stored row by row."""

    source: Ragged
    target: Ragged
    grid: Ragged
    pair_source: Tensor  # [word pair], ascending
    pair_target: Tensor  # [word pair]

    @staticmethod
    def of(source: Ragged, target: Ragged, target_size: int) -> "Cells":
        offsets = offsets_of(source.lengths * target.lengths)
        sentence = source.value_to_row
        row_start = offsets[sentence] + source.value_to_column * target.lengths[sentence]
        word, token = source.values.sort(stable=True)
        rows = word, sentence[token], row_start[token]
        grid, pair_source, pair_target = call(
            _number_pairs, *rows, target.values, target.offsets, target_size, int(offsets[-1])
        )
        return Cells(source, target, Ragged(grid, offsets), pair_source, pair_target)

    def arrays(self) -> tuple[Array, Array, Array, Array, Array, Array]:
        return (*self.source.arrays(), *self.target.arrays(), *self.grid.arrays())


@kernel
def _number_pairs(
    words: Array,
    sentences: Array,
    row_starts: Array,
    target: Array,
    target_offsets: Array,
    target_size: int,
    cells: int,
) -> tuple[Array, Array, Array]:
    """Visits source tokens word by word, so one array over target words stands in for a hash."""
    grid = np.empty(cells, np.int32)
    pair_source = np.empty(cells, np.int32)
    pair_target = np.empty(cells, np.int32)
    latest = np.full(target_size, -1, np.int32)
    pairs = 0
    first_of_word = 0
    for token, word in enumerate(words):
        if token and word != words[token - 1]:
            first_of_word = pairs
        row = target[target_offsets[sentences[token]] : target_offsets[sentences[token] + 1]]
        for j, other in enumerate(row):
            if latest[other] < first_of_word:
                latest[other] = pairs
                pair_source[pairs] = word
                pair_target[pairs] = other
                pairs += 1
            grid[row_starts[token] + j] = latest[other]
    return grid, pair_source[:pairs].astype(np.int64), pair_target[:pairs].astype(np.int64)

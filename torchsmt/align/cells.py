"""Numbers the word pairs that share a sentence pair, so that training needs no look-ups."""

from dataclasses import dataclass

import numpy as np
from torch import Tensor

from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.ragged import Ragged, offsets_of


@dataclass(frozen=True)
class Cells:
    """Each sentence pair as a [source, target] grid of word-pair numbers, stored row by row.

    For the source sentence [5, 3] and the target sentence [7, 8, 7]:

        pair_source = [3, 3, 5, 5]
        pair_target = [7, 8, 7, 8]
        grid        = [[2, 3, 2, 0, 1, 0]]    # the row of word 5, and then that of word 3
    """

    source: Ragged
    target: Ragged
    grid: Ragged  # a row for each sentence pair
    pair_source: Tensor  # [word pair], ascending
    pair_target: Tensor  # [word pair]

    @staticmethod
    def of(source: Ragged, target: Ragged, target_size: int) -> "Cells":
        """Returns the cells of a corpus whose target word ids are all below `target_size`."""
        grid_offsets = offsets_of(source.lengths * target.lengths)
        token_to_sentence = source.value_to_row  # [source token]
        token_to_row_start = (
            grid_offsets[token_to_sentence]
            + source.value_to_column * target.lengths[token_to_sentence]
        )
        sorted_words, tokens_by_word = source.values.sort(stable=True)
        grid, pair_source, pair_target = call(
            _number_pairs,
            sorted_words,
            token_to_sentence[tokens_by_word],
            token_to_row_start[tokens_by_word],
            target.values,
            target.offsets,
            target_size,
            int(grid_offsets[-1]),
        )
        return Cells(source, target, Ragged(grid, grid_offsets), pair_source, pair_target)

    def arrays(self) -> tuple[Array, Array, Array, Array, Array, Array]:
        """Returns the values and offsets of the source, the target and the grid, for a kernel."""
        return (*self.source.arrays(), *self.target.arrays(), *self.grid.arrays())


@kernel
def _number_pairs(
    source_words: Array,  # [source token], ascending
    token_to_sentence: Array,  # [source token]
    token_to_row_start: Array,  # [source token]: where its row of the grid starts
    target: Array,
    target_offsets: Array,
    target_size: int,
    cell_count: int,
) -> tuple[Array, Array, Array]:
    """Returns the flat grid, and the source and the target word of each word pair.

    Source tokens are visited word by word, so one array over target words stands in for a hash.
    """
    grid = np.empty(cell_count, np.int32)
    pair_source = np.empty(cell_count, np.int32)
    pair_target = np.empty(cell_count, np.int32)
    target_to_latest_pair = np.full(target_size, -1, np.int32)
    pair_count = 0
    first_pair_of_word = 0  # pairs below this belong to earlier source words
    for token, source_word in enumerate(source_words):
        if token and source_word != source_words[token - 1]:
            first_pair_of_word = pair_count
        sentence = token_to_sentence[token]
        target_words = target[target_offsets[sentence] : target_offsets[sentence + 1]]
        for j, target_word in enumerate(target_words):
            if target_to_latest_pair[target_word] < first_pair_of_word:
                target_to_latest_pair[target_word] = pair_count
                pair_source[pair_count] = source_word
                pair_target[pair_count] = target_word
                pair_count += 1
            grid[token_to_row_start[token] + j] = target_to_latest_pair[target_word]
    return (
        grid,
        pair_source[:pair_count].astype(np.int64),
        pair_target[:pair_count].astype(np.int64),
    )

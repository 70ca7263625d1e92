"""IBM Model 1 (Brown and others 1993) on its own, for systems that score with its tables."""

import numpy as np
import torch
from torch import Tensor, nn

from torchsmt.align.grids import Grids
from torchsmt.jobs.scratch import Scratch, Spill, drained
from torchsmt.ops.backend import Array, call, vector_kernel
from torchsmt.ops.hashing import KeyIndex, pair_key
from torchsmt.ops.ragged import Ragged
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import BOS, with_sentence_ends

NULL = BOS  # the given sentence's empty word
FLOOR = 1e-7  # the probability of a pair that the table lacks


class TranslationTable(nn.Module):
    """A sparse table of p(word | given word)."""

    probability: Tensor  # [slot of `pairs`]

    def __init__(self, pairs: KeyIndex, probability: Tensor) -> None:
        super().__init__()
        self.pairs = pairs
        self.register_buffer("probability", probability)

    def forward(self, given: Tensor, word: Tensor) -> Tensor:
        """Returns p(word | given), or `FLOOR` for a pair that the table lacks."""
        slot = self.pairs(pair_key(given, word))
        return torch.where(slot >= 0, self.probability[slot], FLOOR)

    def pruned(self, least: float) -> "TranslationTable":
        """Returns the table without the probabilities below `least`."""
        keep = self.probability >= least
        return TranslationTable(KeyIndex(self.pairs.scrambled[keep]), self.probability[keep])

    def to_bundle(self) -> Bundle:
        return Bundle(dict(self.state_dict()))

    @staticmethod
    def from_bundle(bundle: Bundle) -> "TranslationTable":
        return TranslationTable(KeyIndex(bundle["pairs.scrambled"]), bundle["probability"])


def train_model1(
    given: Ragged,
    other: Ragged,
    iterations: int = 5,
    least: float = 1e-3,
    scratch: Scratch | None = None,
) -> TranslationTable:
    """Returns p(word of `other` | word of `given`) by EM, without the entries below `least`."""
    scratch = scratch or Scratch()
    shards = scratch.shards(given.lengths)
    given = scratch.join_texts(_with_nulls(given.select(rows)) for rows in shards)
    given_vocabulary = torch.arange(int(given.values.max()) + 1)
    grids = Grids(scratch, given, other, given_vocabulary)
    tables: list[Spill] = []  # one for each block; none at first
    for _ in range(iterations):
        counts = scratch.spill(_e_step, ((grids, tables, shard) for shard in grids.parts))
        outdated = [*tables, *counts]
        tables = scratch.spill(_m_step, ((grids, counts, block) for block in grids.parts))
        for spill in outdated:
            spill.discard()
    return _joined_table(grids, tables, least)


def _joined_table(grids: Grids, tables: list[Spill], min_probability: float) -> TranslationTable:
    """Returns the blocks' tables as one. Their files are deleted, and so are those of `grids`."""
    keys = []
    probabilities = []
    for block, table in enumerate(drained(tables)):
        keep = table["probability"] >= min_probability
        keys.append(pair_key(*grids.pairs(block))[keep])
        probabilities.append(table["probability"][keep].float())
    grids.discard()
    pairs, slot_to_pair = KeyIndex.build(torch.cat(keys))
    return TranslationTable(pairs, torch.cat(probabilities)[slot_to_pair])


def _with_nulls(text: Ragged) -> Ragged:
    """Returns the text with `NULL` before each sentence."""
    framed = with_sentence_ends(text)  # which opens each row with NULL
    is_before_end = framed.value_to_column <= text.lengths[framed.value_to_row]
    return framed.keep(is_before_end)


def _e_step(grids: Grids, tables: list[Spill], shard: int) -> Bundle:
    """Returns the expected `counts` of a shard's word pairs. Without tables, all are as likely."""
    cells = grids.cells(shard)
    if tables:
        probability = grids.for_shard(tables, "probability", shard)
    else:
        probability = torch.ones(len(cells.pair_source), dtype=torch.float64)
    grid = cells.grid
    counts = call(_expected_counts, grid.values, grid.offsets, cells.target.lengths, probability)
    return Bundle.of(counts=counts)


def _m_step(grids: Grids, counts: list[Spill], block: int) -> Bundle:
    """Returns the `probability` of a block's word pairs, from the counts of all shards."""
    pair_counts = grids.for_block(counts, block)  # [word pair]
    pair_to_given = grids.pairs(block)[0]
    given_counts = pair_to_given.bincount(pair_counts)  # [given word]
    return Bundle.of(probability=pair_counts / given_counts[pair_to_given])


@vector_kernel
def _expected_counts(
    grid: Array, grid_offsets: Array, other_lengths: Array, probability: Array
) -> Array:
    """Returns each word pair's count, when each other word shares 1 among its given words."""
    counts = np.zeros_like(probability)  # [word pair]
    for sentence, other_length in enumerate(other_lengths):
        for j in range(other_length):
            # The pairs of the other word at j with every given word.
            column = grid[grid_offsets[sentence] + j : grid_offsets[sentence + 1] : other_length]
            total = 0.0
            for pair in column:
                total += probability[pair]
            for pair in column:
                counts[pair] += probability[pair] / total
    return counts

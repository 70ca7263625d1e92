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
    """p(word | given word)."""

    probability: Tensor

    def __init__(self, pairs: KeyIndex, probability: Tensor) -> None:
        super().__init__()
        self.pairs = pairs
        self.register_buffer("probability", probability)

    def forward(self, given: Tensor, word: Tensor) -> Tensor:
        slot = self.pairs(pair_key(given, word))
        return torch.where(slot >= 0, self.probability[slot], FLOOR)

    def pruned(self, least: float) -> "TranslationTable":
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
    """p(word of `other` | word of `given`) by EM, without the entries below `least`."""
    scratch = scratch or Scratch()
    shards = scratch.shards(given.lengths)
    given = scratch.join_texts(_with_nulls(given.select(rows)) for rows in shards)
    grids = Grids(scratch, given, other, torch.arange(int(given.values.max()) + 1))
    tables: list[Spill] = []
    for _ in range(iterations):
        counts = scratch.spill(_expect, ((grids, tables, shard) for shard in grids.parts))
        outdated = [*tables, *counts]
        tables = scratch.spill(_maximize, ((grids, counts, block) for block in grids.parts))
        for spill in outdated:
            spill.discard()
    keys = []
    probabilities = []
    for block, table in enumerate(drained(tables)):
        keep = table["probability"] >= least
        keys.append(pair_key(*grids.pairs(block))[keep])
        probabilities.append(table["probability"][keep].float())
    grids.discard()
    pairs, slot_to_pair = KeyIndex.build(torch.cat(keys))
    return TranslationTable(pairs, torch.cat(probabilities)[slot_to_pair])


def _with_nulls(text: Ragged) -> Ragged:
    framed = with_sentence_ends(text)  # which opens each row with NULL
    return framed.keep(framed.value_to_column <= text.lengths[framed.value_to_row])


def _expect(grids: Grids, tables: list[Spill], shard: int) -> Bundle:
    cells = grids.cells(shard)
    probability = torch.ones(len(cells.pair_source), dtype=torch.float64)
    probability = grids.for_shard(tables, "probability", shard) if tables else probability
    grid = cells.grid.values, cells.grid.offsets, cells.target.lengths
    return Bundle.of(counts=call(_expected_counts, *grid, probability))


def _maximize(grids: Grids, counts: list[Spill], block: int) -> Bundle:
    total = grids.for_block(counts, block)
    given = grids.pairs(block)[0]
    return Bundle.of(probability=total / given.bincount(total)[given])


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

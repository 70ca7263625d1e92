"""A corpus's word pairs for EM in bounded memory.

Each *shard* of sentences numbers its own word pairs. Each *block* holds all pairs of some source
words. An E step is a task for each shard, and an M step one for each block.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmt.align.cells import Cells
from torchsmt.jobs.scratch import Scratch, Spill, row_of
from torchsmt.ops.hashing import distinct_rows, pair_key
from torchsmt.ops.ragged import Ragged, offsets_of, positions
from torchsmt.ops.segments import segment_sum
from torchsmt.storage.files import Bundle


class Grids:
    """Moves numbers about word pairs between the shards' numbering and the blocks'.

    A shard's `pairs` have a row for each block. A block's `places` have a row for each shard, which
    says where that shard's pairs stand in the block. With the word pairs a, b, c and d:

        shard 0: pairs = [[a, b], [d]]    block 0: pairs = [a, b, c]    places = [[0, 1], [1, 2]]
        shard 1: pairs = [[b, c], []]     block 1: pairs = [d]          places = [[0], []]
    """

    def __init__(self, scratch: Scratch, source: Ragged, target: Ragged, home: Tensor) -> None:
        """`home` has a number for each source word. Words with the same number share a block."""
        shards = scratch.shards(torch.maximum(source.lengths, target.lengths))
        block_count = len(shards)
        self.parts = range(block_count)  # the numbers of the shards, and also of the blocks
        word_to_block = home % block_count
        target_size = int(target.values.max()) + 1
        shard_tasks = (
            (source.select(rows), target.select(rows), target_size, word_to_block, block_count)
            for rows in shards
        )
        self._shards = scratch.spill(_number_shard, shard_tasks)
        block_tasks = ((self._shards, block) for block in self.parts)
        self._blocks = scratch.spill(_number_block, block_tasks)

    def cells(self, shard: int) -> Cells:
        """Returns the sentences of one shard, with its own numbering of word pairs."""
        stored = self._shards[shard].open()
        pair_source, pair_target = stored["pairs.values"].long().unbind(1)
        return Cells(
            source=stored.ragged("source"),
            target=stored.ragged("target"),
            grid=stored.ragged("grid"),
            pair_source=pair_source,
            pair_target=pair_target,
        )

    def pairs(self, block: int) -> tuple[Tensor, Tensor]:
        """Returns the source word and the target word of each pair of one block."""
        pairs = self._blocks[block].open()["pairs"].long()  # [word pair, 2]
        return pairs[:, 0].contiguous(), pairs[:, 1].contiguous()

    def for_shard(self, tables: Sequence[Spill], name: str, shard: int) -> Tensor:
        """Returns the column `name` of the blocks' tables, for the pairs of one shard."""
        parts = [
            table.open()[name].index_select(0, self._places_in_block(shard, block))
            for table, block in zip(tables, self.parts, strict=True)
        ]
        return torch.cat(parts)

    def for_block(self, counts: Sequence[Spill], block: int) -> Tensor:
        """Returns the sum of the shards' `counts`, for the pairs of one block."""
        stored = self._blocks[block].open()
        parts = []
        for shard, shard_counts in zip(self._shards, counts, strict=True):
            counts_by_block = Ragged(shard_counts.open()["counts"], shard.open()["pairs.offsets"])
            parts.append(row_of(counts_by_block, block))
        return segment_sum(torch.cat(parts), stored["places.values"], len(stored["pairs"]))

    def discard(self) -> None:
        """Deletes the files of all shards and blocks."""
        for spill in (*self._shards, *self._blocks):
            spill.discard()

    def _places_in_block(self, shard: int, block: int) -> Tensor:
        """Returns the block's numbers for those pairs of the shard that belong to it."""
        return row_of(self._blocks[block].open().ragged("places"), shard)


def _number_shard(
    source: Ragged, target: Ragged, target_size: int, word_to_block: Tensor, block_count: int
) -> Bundle:
    """Returns a shard's sentences, their `grid`, and its word `pairs` with a row for each block."""
    # `Cells` sorts pairs by source word. With words ranked by block, a block's pairs are adjacent.
    rank_to_word = word_to_block.argsort(stable=True)
    word_to_rank = torch.empty_like(rank_to_word).index_copy(
        0, rank_to_word, positions(rank_to_word)
    )
    cells = Cells.of(source.with_values(word_to_rank[source.values]), target, target_size)
    pair_source = rank_to_word[cells.pair_source]
    pairs = torch.stack([pair_source.int(), cells.pair_target.int()], dim=1)  # [word pair, 2]
    pairs_per_block = word_to_block[pair_source].bincount(minlength=block_count)
    pairs_by_block = Ragged(pairs, offsets_of(pairs_per_block))
    return Bundle.of(source=source, target=target, grid=cells.grid, pairs=pairs_by_block)


def _number_block(shards: Sequence[Spill], block: int) -> Bundle:
    """Returns a block's distinct word `pairs`, and the `places` of each shard's among them."""
    shard_pairs = [row_of(shard.open().ragged("pairs"), block) for shard in shards]
    rows = torch.cat(shard_pairs)  # [row, 2]; a pair has a row for each shard that it is in
    pair_to_row, row_to_pair = distinct_rows([pair_key(*rows.unbind(1))])
    rows_per_shard = torch.tensor([len(pairs) for pairs in shard_pairs])
    places = Ragged.from_lengths(row_to_pair.int(), rows_per_shard)
    return Bundle.of(pairs=rows[pair_to_row], places=places)

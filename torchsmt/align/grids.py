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
    def __init__(self, scratch: Scratch, source: Ragged, target: Ragged, home: Tensor) -> None:
        """Source words with the same `home` share a block."""
        shards = scratch.shards(torch.maximum(source.lengths, target.lengths))
        self.parts = range(len(shards))  # there are as many blocks as shards
        block = home % len(shards)
        size = int(target.values.max()) + 1
        tasks = ((source.select(r), target.select(r), size, block, len(shards)) for r in shards)
        self._shards = scratch.spill(_number_shard, tasks)
        self._blocks = scratch.spill(_number_block, ((self._shards, b) for b in self.parts))

    def cells(self, shard: int) -> Cells:
        own = self._shards[shard].open()
        texts = map(own.ragged, ("source", "target", "grid"))
        return Cells(next(texts), next(texts), next(texts), *own["pairs.values"].long().unbind(1))

    def pairs(self, block: int) -> tuple[Tensor, Tensor]:
        pairs = self._blocks[block].open()["pairs"].long()
        return pairs[:, 0].contiguous(), pairs[:, 1].contiguous()

    def for_shard(self, tables: Sequence[Spill], name: str, shard: int) -> Tensor:
        """A column of the blocks' tables, for the pairs of one shard."""
        places = (row_of(block.open().ragged("places"), shard) for block in self._blocks)
        return torch.cat(
            [t.open()[name].index_select(0, p) for t, p in zip(tables, places, strict=True)]
        )

    def for_block(self, counts: Sequence[Spill], block: int) -> Tensor:
        """The sum of the shards' `counts`, for the pairs of one block."""
        own = self._blocks[block].open()
        parts = []
        for shard, counted in zip(self._shards, counts, strict=True):
            parts.append(
                row_of(Ragged(counted.open()["counts"], shard.open()["pairs.offsets"]), block)
            )
        return segment_sum(torch.cat(parts), own["places.values"], len(own["pairs"]))

    def discard(self) -> None:
        for spill in (*self._shards, *self._blocks):
            spill.discard()


def _number_shard(source: Ragged, target: Ragged, size: int, block: Tensor, blocks: int) -> Bundle:
    by_block = block.argsort(stable=True)
    rank = torch.empty_like(by_block).index_copy(0, by_block, positions(by_block))
    cells = Cells.of(source.with_values(rank[source.values]), target, size)
    left = by_block[cells.pair_source]
    pairs = torch.stack([left.int(), cells.pair_target.int()], dim=1)
    bounds = offsets_of(block[left].bincount(minlength=blocks))
    return Bundle.of(source=source, target=target, grid=cells.grid, pairs=Ragged(pairs, bounds))


def _number_block(shards: Sequence[Spill], block: int) -> Bundle:
    parts = [row_of(shard.open().ragged("pairs"), block) for shard in shards]
    pairs = torch.cat(parts)
    first, place = distinct_rows([pair_key(*pairs.unbind(1))])
    places = Ragged.from_lengths(place.int(), torch.tensor(list(map(len, parts))))
    return Bundle.of(pairs=pairs[first], places=places)

"""Exact look-up and grouping of integer keys."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.segments import segment_argmax, segment_sum
from torchsmt.ops.workspace import IN_MEMORY, Workspace

# Multiplying by an odd number permutes the 64-bit integers, so scrambled keys never collide.
SCRAMBLE = -0x61C8864680B583EB
_UNSIGNED_INVERSE = pow(SCRAMBLE, -1, 2**64)
_UNSCRAMBLE = (_UNSIGNED_INVERSE + 2**63) % 2**64 - 2**63  # the same bits as a signed integer
_MOST_ROUNDS = 8  # far more than any bucket needs, so an index of 2**8 keys has room for a window


def pair_key(first: Tensor, second: Tensor) -> Tensor:
    """Returns one key for two numbers in [0, 2**31). Keys sort as their pairs do.

    `first` takes the upper 32 bits and `second` the lower: (2, 5) becomes 0x00000002_00000005.
    """
    return (first.long() << 32) | second


def mix(first: Tensor, *columns: Tensor | int) -> Tensor:
    """Returns a 64-bit hash of each row of the columns. An integer is a constant column."""
    digest = first.long() * SCRAMBLE
    for column in columns:
        digest = ((digest >> 29) ^ (digest + column + 1)) * SCRAMBLE
    return digest


def split_key(key: Tensor) -> tuple[Tensor, Tensor]:
    """Returns the two numbers that `pair_key` packed into each key."""
    return key >> 32, key & 0xFFFFFFFF


def row_sets(text: Ragged) -> Ragged:
    """Returns each row's distinct values, sorted: [[5, 3, 5], [4]] becomes [[3, 5], [4]]."""
    row, value = split_key(pair_key(text.value_to_row, text.values).unique())
    return Ragged.from_rows(value, row, len(text))


class KeyIndex(nn.Module):
    """A fixed set of 64-bit keys, each with a slot in [0, len).

    The keys are stored scrambled and sorted. The torch form is then one binary search, and the
    kernel jumps straight to a bucket through a directory of the top bits.

    For example, three keys get four buckets. If their top two bits, read as signed numbers, are
    [-2, 0, 0], they lie in the buckets [0, 2, 2], and the directory is [0, 1, 1, 3, 3].
    """

    scrambled: Tensor  # [slot], ascending
    window_starts: Tensor | None  # [bucket], made by `place_windows`

    def __init__(self, scrambled: Tensor) -> None:
        super().__init__()
        bucket_bits = max(len(scrambled).bit_length(), 1)
        self.shift = 64 - bucket_bits
        self.register_buffer("scrambled", scrambled)
        self.register_buffer("window_starts", None, persistent=False)
        self._rounds = 0

    @cached_property
    def directory(self) -> Tensor:
        """Returns the first slot of each bucket. Only kernels read it, so it stays on the CPU."""
        starts: Tensor = call(_bucket_starts, self.scrambled.cpu(), 64 - self.shift)
        return starts

    @staticmethod
    def build(keys: Tensor, space: Workspace = IN_MEMORY) -> tuple["KeyIndex", Tensor]:
        """Returns the index of distinct `keys`, and the position in `keys` of each slot's key."""
        if space is IN_MEMORY:  # and on any device
            scrambled, slot_to_key = (keys * SCRAMBLE).sort()
            return KeyIndex(scrambled), slot_to_key
        unsorted = space.map(lambda block: block * SCRAMBLE, keys)
        slot_to_key = space.argsort(unsorted)
        return KeyIndex(space.map(unsorted.take, slot_to_key)), slot_to_key

    def __len__(self) -> int:
        return len(self.scrambled)

    def keys(self) -> Tensor:
        """Returns the key in each slot."""
        return self.scrambled * _UNSCRAMBLE

    def forward(self, keys: Tensor) -> Tensor:
        """Returns the slot of each key, or -1 for a key that is not in the set."""
        if len(self) == 0:
            return torch.full_like(keys, -1)
        if use_kernel(keys):
            flat_keys = keys.flatten()
            slots: Tensor = call(
                find_slots,
                self.scrambled,
                self.directory,
                self.shift,
                flat_keys,
                torch.empty_like(flat_keys),
            )
            return slots.view(keys.shape)
        wanted = keys * SCRAMBLE
        slots = torch.searchsorted(self.scrambled, wanted.contiguous())
        slots = slots.clamp(max=len(self) - 1)
        return torch.where(self.scrambled[slots] == wanted, slots, -1)

    def first_not_below(self, wanted: Tensor) -> Tensor:
        """Returns for each scrambled key the only slot that may hold it.

        After `place_windows`, a key's bucket leads to a window of slots, which a fixed number of
        rounds halve. That is a sixth of the work of a binary search, in some more operations.
        """
        if self.window_starts is None:
            return torch.searchsorted(self.scrambled[:-1], wanted)
        bucket = (wanted >> (self.shift - 1)) + len(self.window_starts) // 2
        slot = self.window_starts.index_select(0, bucket)
        for power in reversed(range(self._rounds)):
            is_below = self.scrambled[(1 << power) - 1 :].index_select(0, slot) < wanted
            slot = torch.add(slot, is_below, alpha=1 << power)
        return slot

    def place_windows(self) -> None:
        """Each of twice the directory's buckets gets a window that holds all its keys."""
        if len(self) < 1 << _MOST_ROUNDS:
            return
        buckets = 2 << (64 - self.shift)
        key_to_bucket = (self.scrambled >> (self.shift - 1)) + buckets // 2
        sizes = segment_sum(
            torch.ones_like(key_to_bucket, dtype=torch.int32), key_to_bucket, buckets
        )
        self._rounds = (int(sizes.max()) - 1).bit_length()
        starts = sizes.cumsum(0, dtype=torch.int32) - sizes
        self.window_starts = starts.clamp(max=len(self) - (1 << self._rounds))


@kernel
def _bucket_starts(scrambled: Array, bits: int) -> Array:
    """Returns the first slot of each of the 2**bits buckets, and then the number of slots."""
    directory = np.zeros((1 << bits) + 1, np.int32)
    for key in scrambled:
        directory[(key >> (64 - bits)) + (1 << (bits - 1)) + 1] += 1
    for bucket in range(1 << bits):
        directory[bucket + 1] += directory[bucket]
    return directory


@kernel
def find_slots(scrambled: Array, directory: Array, shift: int, keys: Array, slots: Array) -> Array:
    """Fills `slots` with the slot of each key, or -1, and returns it.

    The first pass finds the start of each key's bucket, and the second searches on from there.
    Two passes of independent loads keep many cache misses in flight at once.
    """
    last = len(scrambled) - 1
    for i in range(len(keys)):
        slots[i] = directory[np.uint64(((keys[i] * SCRAMBLE) >> shift) + (len(directory) >> 1))]
    for i in range(len(keys)):
        wanted = keys[i] * SCRAMBLE
        slot = min(slots[i], last)
        slot = min(slot + (scrambled[np.uint64(slot)] < wanted), last)  # settles nearly every key
        while scrambled[np.uint64(slot)] < wanted and slot < last:
            slot += 1
        slots[i] = slot if scrambled[np.uint64(slot)] == wanted else -1
    return slots


def recombine(keys: Sequence[Tensor], scores: Tensor) -> Tensor:
    """Returns for each item the best item that equals it in every key column.

    This is hypothesis recombination. The earliest item wins a tie. The one column [7, 8, 7] with
    the scores [0.1, 0.5, 0.9] gives [2, 1, 2].

    The torch form compares 64-bit hashes of several columns. Among a million different items, two
    are thus taken for the same once in thirty million calls.
    """
    if use_kernel(scores):
        item_to_best: Tensor = call(recombine_kernel, torch.stack(list(keys)), scores)
        return item_to_best
    digest, order = _row_hashes(keys).sort()
    sorted_to_run = (digest != digest.roll(1)).cumsum(0)
    item_to_run = torch.empty_like(order).scatter_(0, order, sorted_to_run)
    return segment_argmax(scores, item_to_run, len(order) + 1).index_select(0, item_to_run)


def _row_hashes(keys: Sequence[Tensor]) -> Tensor:
    """Returns 64 bits for each row of the columns, in as few operations for many as for two."""
    if len(keys) == 1:
        return keys[0].long()
    table = torch.stack(list(keys)).long()  # [column, item]
    table = torch.add(table, positions(table)[:, None] + 1, alpha=_UNSCRAMBLE)
    for shift in 32, 29:
        table = table * SCRAMBLE
        table = table ^ (table >> shift)
    return table.sum(0)


def distinct_rows(keys: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """Returns the earliest item of each distinct key, and each item's key as an index into those.

    The one column [7, 7, 4, 7] gives ([0, 2], [0, 0, 1, 0]).
    """
    item_to_earliest = recombine(keys, torch.zeros_like(keys[0], dtype=torch.float32))
    is_earliest = item_to_earliest == positions(item_to_earliest)
    distinct_to_item = where(is_earliest)
    item_to_distinct = (is_earliest.cumsum(0) - 1).index_select(0, item_to_earliest)
    return distinct_to_item, item_to_distinct


def summed_counts(parts: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Returns the distinct keys of all the (keys, counts) parts, sorted, and their total counts."""
    held: list[tuple[Tensor, Tensor]] = []  # the totals so far, and then the parts not yet added
    for part in parts:
        held.append(part)
        merged_size = len(held[0][0])
        waiting_size = sum(len(keys) for keys, _ in held[1:])
        if waiting_size > merged_size:  # merging no sooner keeps the work linear
            held = [_merge_counts(held)]
    return _merge_counts(held)


def _merge_counts(parts: Sequence[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """Returns what `summed_counts` does, from parts that are all in memory."""
    keys, counts = map(torch.cat, zip(*parts, strict=True))
    keys, count_to_key = keys.unique(return_inverse=True)
    return keys, segment_sum(counts, count_to_key, len(keys))


def row_digests(rows: Ragged) -> Tensor:
    """Returns for each row a 64-bit hash of its values, which depends on their order."""
    value_digests = mix(rows.values + 1, rows.value_to_column, 0)
    return segment_sum(value_digests, rows.value_to_row, len(rows))


@kernel
def recombine_kernel(keys: Array, scores: Array) -> Array:
    """Returns what `recombine` does, from keys of shape [column, item].

    A hash table with linear probing holds the best item so far of each distinct key. The array
    `slots` holds for each item first its hash, then its slot, and at last the best item there.
    """
    columns, size = keys.shape
    bits = 2
    while 1 << bits < 3 * size:
        bits += 1
    mask = (1 << bits) - 1
    slot_to_best = np.full(mask + 1, -1, np.int32)
    slots = np.zeros(size, np.int64)
    for column in range(columns):
        for item in range(size):
            slots[item] = ((slots[item] >> 29) ^ slots[item] ^ keys[column, item]) * SCRAMBLE
    hashes = slots.copy()
    for item in range(size):
        slot = (hashes[item] >> (64 - bits)) & mask
        while slot_to_best[slot] >= 0:
            other = slot_to_best[slot]
            column = 0
            if hashes[other] == hashes[item]:
                while column < columns and keys[column, other] == keys[column, item]:
                    column += 1
                if column == columns:
                    break
            slot = (slot + 1) & mask
        if slot_to_best[slot] < 0 or scores[item] > scores[slot_to_best[slot]]:
            slot_to_best[slot] = item
        slots[item] = slot
    for item in range(size):
        slots[item] = slot_to_best[slots[item]]
    return slots

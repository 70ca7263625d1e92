"""Exact look-up and grouping of integer keys."""

from collections.abc import Iterable, Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor, nn

from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.segments import segment_sum

# Multiplying by an odd number permutes the 64-bit integers, so scrambled keys never collide.
SCRAMBLE = -0x61C8864680B583EB
_UNSCRAMBLE = (pow(SCRAMBLE, -1, 2**64) + 2**63) % 2**64 - 2**63


def pair_key(first: Tensor, second: Tensor) -> Tensor:
    """One key for two numbers in [0, 2**31)."""
    return (first.long() << 32) | second


def mix(first: Tensor, *columns: Tensor | int) -> Tensor:
    """A 64-bit hash of each row."""
    digest = first.long() * SCRAMBLE
    for column in columns:
        digest = ((digest >> 29) ^ (digest + column + 1)) * SCRAMBLE
    return digest


def split_key(key: Tensor) -> tuple[Tensor, Tensor]:
    return key >> 32, key & 0xFFFFFFFF


class KeyIndex(nn.Module):
    """A fixed set of 64-bit keys, each with a slot in [0, len).

    The keys are stored scrambled and sorted. The torch form is then one binary search, and the
    kernel jumps straight to a bucket through a directory of the top bits.
    """

    scrambled: Tensor

    def __init__(self, scrambled: Tensor) -> None:
        super().__init__()
        bits = max(len(scrambled).bit_length(), 1)
        self.shift = 64 - bits
        self.register_buffer("scrambled", scrambled)

    @cached_property
    def directory(self) -> Tensor:
        """The first slot of each bucket. Only kernels read it, so it stays on the CPU."""
        starts: Tensor = call(_bucket_starts, self.scrambled.cpu(), 64 - self.shift)
        return starts

    @staticmethod
    def build(keys: Tensor) -> tuple["KeyIndex", Tensor]:
        """The index of distinct `keys`, and for each slot the position of its key in `keys`."""
        scrambled, slot_to_key = (keys * SCRAMBLE).sort()
        return KeyIndex(scrambled), slot_to_key

    def __len__(self) -> int:
        return len(self.scrambled)

    def keys(self) -> Tensor:
        return self.scrambled * _UNSCRAMBLE

    def forward(self, keys: Tensor) -> Tensor:
        """The slot of each key, or -1."""
        if len(self) == 0:
            return torch.full_like(keys, -1)
        if use_kernel(keys):
            flat = keys.flatten()
            index = self.scrambled, self.directory, self.shift
            slots: Tensor = call(find_slots, *index, flat, torch.empty_like(flat))
            return slots.view(keys.shape)
        wanted = keys * SCRAMBLE
        slots = torch.searchsorted(self.scrambled, wanted.contiguous()).clamp(max=len(self) - 1)
        return torch.where(self.scrambled[slots] == wanted, slots, -1)


@kernel
def _bucket_starts(scrambled: Array, bits: int) -> Array:
    directory = np.zeros((1 << bits) + 1, np.int32)
    for key in scrambled:
        directory[(key >> (64 - bits)) + (1 << (bits - 1)) + 1] += 1
    for bucket in range(1 << bits):
        directory[bucket + 1] += directory[bucket]
    return directory


@kernel
def find_slots(scrambled: Array, directory: Array, shift: int, keys: Array, slots: Array) -> Array:
    """Fills `slots`. Two passes of independent loads keep many cache misses in flight at once."""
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


def best_of_equals(keys: Sequence[Tensor], scores: Tensor) -> Tensor:
    """For each item, the best item that equals it in every key column; the earliest on a tie.

    This is hypothesis recombination. Keys are compared in full.
    """
    if use_kernel(scores):
        best: Tensor = call(_best_of_equals, torch.stack(list(keys)), scores)
        return best
    order = scores.argsort(descending=True, stable=True)
    for key in keys:
        order = order[key[order].argsort(stable=True)]
    ordered = torch.stack(list(keys))[:, order]  # [column, item]
    opens_run = (ordered != ordered.roll(1, dims=1)).any(0)
    if len(order) == 0:
        return order
    run_start = torch.where(opens_run, positions(order), 0).cummax(0).values
    return torch.empty_like(order).scatter_(0, order, order[run_start])


def distinct_rows(keys: Sequence[Tensor]) -> tuple[Tensor, Tensor]:
    """The first item of each distinct key, and for every item the place of its key among those."""
    first = best_of_equals(keys, torch.zeros_like(keys[0], dtype=torch.float32))
    is_first = first == positions(first)
    return where(is_first), (is_first.cumsum(0) - 1).index_select(0, first)


def summed_counts(parts: Iterable[tuple[Tensor, Tensor]]) -> tuple[Tensor, Tensor]:
    """From some (keys, counts): the distinct keys, sorted, and their totals."""
    held: list[tuple[Tensor, Tensor]] = []

    def total() -> tuple[Tensor, Tensor]:
        keys, counts = map(torch.cat, zip(*held, strict=True))
        keys, which = keys.unique(return_inverse=True)
        return keys, segment_sum(counts, which, len(keys))

    for part in parts:
        held.append(part)
        if sum(len(keys) for keys, _ in held[1:]) > len(held[0][0]):  # so the work stays linear
            held = [total()]
    return total()


def row_digests(rows: Ragged) -> Tensor:
    """[row]: a 64-bit hash of its values in order."""
    return segment_sum(mix(rows.values + 1, rows.value_to_column, 0), rows.value_to_row, len(rows))


@kernel
def _best_of_equals(keys: Array, scores: Array) -> Array:
    columns, size = keys.shape
    bits = 2
    while 1 << bits < 3 * size:
        bits += 1
    mask = (1 << bits) - 1
    table = np.full(mask + 1, -1, np.int32)
    slots = np.zeros(size, np.int64)
    for column in range(columns):
        for item in range(size):
            slots[item] = ((slots[item] >> 29) ^ slots[item] ^ keys[column, item]) * SCRAMBLE
    hashes = slots.copy()
    for item in range(size):
        slot = (hashes[item] >> (64 - bits)) & mask
        while table[slot] >= 0:
            other = table[slot]
            column = 0
            if hashes[other] == hashes[item]:
                while column < columns and keys[column, other] == keys[column, item]:
                    column += 1
                if column == columns:
                    break
            slot = (slot + 1) & mask
        if table[slot] < 0 or scores[item] > scores[table[slot]]:
            table[slot] = item
        slots[item] = slot
    for item in range(size):
        slots[item] = table[slots[item]]
    return slots

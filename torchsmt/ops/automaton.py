"""A weighted back-off automaton: `(state, word) -> (score, state)`, with failure arcs."""

import numpy as np
import torch
from torch import Tensor, nn

from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.hashing import SCRAMBLE, KeyIndex, find_slots, pair_key
from torchsmt.ops.ragged import Ragged

_BLOCK = 4096
_RECENT_BITS = 13


class BackoffAutomaton(nn.Module):
    """State 0 has an arc for every word, and any state reaches it in under `depth` back-offs."""

    arc_score: Tensor
    arc_state: Tensor
    backoff_score: Tensor
    backoff_state: Tensor

    def __init__(
        self,
        arcs: KeyIndex,  # keyed by (state, word)
        arc_score: Tensor,
        arc_state: Tensor,
        backoff_score: Tensor,
        backoff_state: Tensor,
        depth: int,
    ) -> None:
        super().__init__()
        self.arcs = arcs
        self.depth = depth
        self.register_buffer("arc_score", arc_score)
        self.register_buffer("arc_state", arc_state)
        self.register_buffer("backoff_score", backoff_score)
        self.register_buffer("backoff_state", backoff_state)

    def forward(self, state: Tensor, words: Ragged) -> tuple[Tensor, Tensor]:
        """Read row i of `words` from `state[i]`. Returns the total scores and the last states."""
        if use_kernel(state):
            index = self.arcs.scrambled, self.arcs.directory, self.arcs.shift
            tables = self.arc_score, self.arc_state, self.backoff_score, self.backoff_state
            score, state = call(_walk, *index, *tables, state, words.values.long(), words.offsets)
            return score, state
        score = self.arc_score.new_zeros(len(state))
        lengths = words.lengths
        for position, word in enumerate(words.padded(0).unbind(1)):
            pending = lengths > position
            total = torch.zeros_like(score)
            for _ in range(self.depth):
                slot = self.arcs(pair_key(state, word))
                found = slot >= 0
                gain = torch.where(found, self.arc_score[slot], self.backoff_score[state])
                moved = torch.where(found, self.arc_state[slot], self.backoff_state[state])
                total = torch.where(pending, total + gain, total)
                state = torch.where(pending, moved, state)
                pending = pending & ~found
            score = score + total
        return score, state


@kernel
def _walk(
    scrambled: Array,
    directory: Array,
    shift: int,
    arc_score: Array,
    arc_state: Array,
    backoff_score: Array,
    backoff_state: Array,
    states: Array,
    words: Array,
    offsets: Array,
) -> tuple[Array, Array]:
    """Bound by memory latency. So a block of rows reads its words side by side, without branches,
    and asks each distinct (state, word) once: neighbouring hypotheses ask much the same."""
    scores = np.zeros(len(states), np.float32)
    state = states.copy()
    active = np.empty(_BLOCK + 1, np.uint64)
    asked = np.empty(_BLOCK, np.uint32)
    questions = np.zeros(_BLOCK + 1, np.int64)
    recent = np.zeros(1 << _RECENT_BITS, np.uint32)
    index = (scrambled, directory)
    tables = (arc_score, arc_state, backoff_score, backoff_state)
    for first in range(0, len(states), _BLOCK):
        count = 0
        column = 0
        for row in range(first, min(first + _BLOCK, len(states))):
            active[count] = row
            count += offsets[row] < offsets[row + 1]
        while count:
            distinct = 0
            for i in range(count):
                key = (state[active[i]] << 32) | words[np.uint64(offsets[active[i]] + column)]
                line = np.uint64(key * SCRAMBLE) >> np.uint64(64 - _RECENT_BITS)
                earlier = recent[line]
                is_new = (earlier >= distinct) | (questions[earlier] != key)
                questions[distinct] = key
                asked[i] = recent[line] = distinct if is_new else earlier
                distinct += is_new
            gain, reached = _answer(index, shift, tables, questions[:distinct])
            left = 0
            column = column + 1
            for i in range(count):
                row = active[i]
                scores[row] += gain[asked[i]]
                state[row] = reached[asked[i]]
                active[left] = row
                left += offsets[row] + column < offsets[row + np.uint64(1)]
            count = left
    return scores, state


@kernel
def _answer(
    index: tuple[Array, Array], shift: int, tables: tuple[Array, ...], keys: Array
) -> tuple[Array, Array]:
    """The score and next state of each (state, word) key. Overwrites the keys."""
    arc_score, arc_state, backoff_score, backoff_state = tables
    count = len(keys)
    gain = np.zeros(count, np.float32)
    reached = np.empty(count, np.int64)
    pending = np.arange(count).astype(np.uint32)
    slots = np.empty(count, np.int64)
    while count:
        find_slots(index[0], index[1], shift, keys[:count], slots)
        left = 0
        for i in range(count):
            item = pending[i]
            found = slots[i] >= 0
            key = keys[i]
            slot = np.uint64(max(slots[i], 0))
            here = np.uint64(key >> 32)
            hit = arc_score[slot]
            miss = backoff_score[here]
            gain[item] += hit if found else miss
            reached[item] = arc_state[slot]
            pending[left] = item
            keys[left] = (np.int64(backoff_state[here]) << 32) | key & 0xFFFFFFFF
            left += int((not found) & (here > 0))  # a word that is not ours must not loop
        count = left
    return gain, reached

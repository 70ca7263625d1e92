"""A weighted back-off automaton: `(state, word) -> (score, state)`, with failure arcs."""

import numpy as np
import torch
from torch import Tensor, nn

from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.hashing import SCRAMBLE, KeyIndex, find_slots, pair_key
from torchsmt.ops.ragged import Ragged

_BLOCK = 4096  # rows that the kernel reads side by side
_CACHE_BITS = 13  # the kernel's cache of recent queries has 2**_CACHE_BITS entries


class BackoffAutomaton(nn.Module):
    """State 0 has an arc for every word, and any state reaches it in under `depth` back-offs."""

    arc_score: Tensor  # [arc], in the order of the slots of `arcs`
    arc_state: Tensor  # [arc], the state that the arc leads to
    backoff_score: Tensor  # [state]
    backoff_state: Tensor  # [state], where to try again with a word that has no arc here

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
            score, state = call(
                _walk,
                self.arcs.scrambled,
                self.arcs.directory,
                self.arcs.shift,
                self.arc_score,
                self.arc_state,
                self.backoff_score,
                self.backoff_state,
                state,
                words.values.long(),
                words.offsets,
            )
            return score, state
        score = self.arc_score.new_zeros(len(state))  # [row]
        lengths = words.lengths
        for position, word in enumerate(words.padded(0).unbind(1)):
            word_score, state = self._read_word(state, word, pending=lengths > position)
            score = score + word_score
        return score, state

    def _read_word(self, state: Tensor, word: Tensor, pending: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the score of one word in each row, and the state after it.

        A row that is not `pending` scores 0 and keeps its state.
        """
        word_score = self.arc_score.new_zeros(len(state))  # [row]
        for _ in range(self.depth):
            arc = self.arcs(pair_key(state, word))
            has_arc = arc >= 0
            step_score = torch.where(has_arc, self.arc_score[arc], self.backoff_score[state])
            next_state = torch.where(has_arc, self.arc_state[arc], self.backoff_state[state])
            word_score = torch.where(pending, word_score + step_score, word_score)
            state = torch.where(pending, next_state, state)
            pending = pending & ~has_arc
        return word_score, state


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
    """Returns the total score and the last state of each row of words.

    This is bound by memory latency. So a block of rows reads its words side by side, without
    branches, and looks each distinct (state, word) up once: neighbouring hypotheses need much the
    same ones. Such a query is packed as in `pair_key`. If the active rows need the keys
    [a, b, a], then `queries` starts with [a, b] and `active_to_query` with [0, 1, 0].
    """
    scores = np.zeros(len(states), np.float32)
    state = states.copy()
    active = np.empty(_BLOCK + 1, np.uint64)  # the rows that have words left
    active_to_query = np.empty(_BLOCK, np.uint32)
    queries = np.zeros(_BLOCK + 1, np.int64)
    cache = np.zeros(1 << _CACHE_BITS, np.uint32)  # a key's hash -> its latest query
    index = (scrambled, directory)
    tables = (arc_score, arc_state, backoff_score, backoff_state)
    for block_start in range(0, len(states), _BLOCK):
        active_count = 0
        column = 0
        for row in range(block_start, min(block_start + _BLOCK, len(states))):
            active[active_count] = row
            active_count += offsets[row] < offsets[row + 1]
        while active_count:
            # Collect the distinct queries of this column.
            query_count = 0
            for i in range(active_count):
                key = (state[active[i]] << 32) | words[np.uint64(offsets[active[i]] + column)]
                entry = np.uint64(key * SCRAMBLE) >> np.uint64(64 - _CACHE_BITS)
                cached = cache[entry]
                is_new = (cached >= query_count) | (queries[cached] != key)
                queries[query_count] = key
                active_to_query[i] = cache[entry] = query_count if is_new else cached
                query_count += is_new
            query_score, query_state = _follow_arcs(index, shift, tables, queries[:query_count])
            # Advance each row, and keep those that have another word.
            remaining = 0
            column = column + 1
            for i in range(active_count):
                row = active[i]
                scores[row] += query_score[active_to_query[i]]
                state[row] = query_state[active_to_query[i]]
                active[remaining] = row
                remaining += offsets[row] + column < offsets[row + np.uint64(1)]
            active_count = remaining
    return scores, state


@kernel
def _follow_arcs(
    index: tuple[Array, Array], shift: int, tables: tuple[Array, ...], keys: Array
) -> tuple[Array, Array]:
    """Returns the score and the next state of each (state, word) key. Overwrites the keys.

    Each round moves the keys that have no arc to the front, with their back-off states.
    """
    arc_score, arc_state, backoff_score, backoff_state = tables
    count = len(keys)
    scores = np.zeros(count, np.float32)
    next_states = np.empty(count, np.int64)
    pending = np.arange(count).astype(np.uint32)
    slots = np.empty(count, np.int64)
    while count:
        find_slots(index[0], index[1], shift, keys[:count], slots)
        remaining = 0
        for i in range(count):
            query = pending[i]
            has_arc = slots[i] >= 0
            key = keys[i]
            slot = np.uint64(max(slots[i], 0))
            state = np.uint64(key >> 32)
            score_of_arc = arc_score[slot]
            score_of_backoff = backoff_score[state]
            scores[query] += score_of_arc if has_arc else score_of_backoff
            next_states[query] = arc_state[slot]
            pending[remaining] = query
            keys[remaining] = (np.int64(backoff_state[state]) << 32) | key & 0xFFFFFFFF
            # A word outside the vocabulary must not back off from state 0 for ever.
            remaining += int((not has_arc) & (state > 0))
        count = remaining
    return scores, next_states

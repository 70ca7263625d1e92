"""A weighted back-off automaton: `(state, word) -> (score, state)`, with failure arcs."""

import itertools
from collections.abc import Callable, Iterator
from functools import cache
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor, nn

from torchsmt.ops.backend import Array, call, is_small_job, kernel, use_kernel
from torchsmt.ops.devices import is_out_of_memory
from torchsmt.ops.hashing import SCRAMBLE, KeyIndex, find_slots
from torchsmt.ops.ragged import Ranges, positions

_BLOCK = 2048  # rows that the kernel reads side by side
_MEMO_BITS = 13  # the kernel remembers up to 2**_MEMO_BITS recent queries
_POSITIONS = 32  # whose numbers of rows the torch form asks the device for at once
_STATE_FACTOR = ((SCRAMBLE << 32) + 2**63) % 2**64 - 2**63  # scrambles the upper half of a key


class AutomatonArrays(NamedTuple):
    """An automaton as kernels take it."""

    scrambled: Array
    directory: Array
    shift: int
    arc_score: Array
    arc_state: Array
    backoff_score: Array
    backoff_state: Array


class BackoffAutomaton(nn.Module):
    """State 0 has an arc for every word, and any state reaches it in under `depth` back-offs."""

    arc_score: Tensor  # [arc], in the order of the slots of `arcs`
    arc_state: Tensor  # [arc], the state that the arc leads to
    backoff_score: Tensor  # [state]
    backoff_state: Tensor  # [state], where to try again with a word that has no arc here
    # `_chains` of every state, made when the torch form first needs them.
    chain_state: Tensor | None
    chain_score: Tensor | None
    compiles = False  # whether the torch form's step goes through `torch.compile`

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
        self._wants_tables = True
        self.register_buffer("arc_score", arc_score)
        self.register_buffer("arc_state", arc_state)
        self.register_buffer("backoff_score", backoff_score)
        self.register_buffer("backoff_state", backoff_state)
        self.register_buffer("chain_state", None, persistent=False)
        self.register_buffer("chain_score", None, persistent=False)

    def arrays(self) -> AutomatonArrays:
        return AutomatonArrays(
            self.arcs.scrambled.numpy(),
            self.arcs.directory.numpy(),
            self.arcs.shift,
            self.arc_score.numpy(),
            self.arc_state.numpy(),
            self.backoff_score.numpy(),
            self.backoff_state.numpy(),
        )

    def forward(self, state: Tensor, words: Ranges) -> tuple[Tensor, Tensor]:
        """Read row i of `words` from `state[i]`. Returns the total scores and the last states."""
        if use_kernel(state):
            memo = new_memo(len(state))
            rows = words.values.long(), words.start.long(), words.length.long()
            score, state = call(walk, self.arrays(), memo, state, *rows)
            return score, state
        if self._wants_tables and not is_small_job():
            self._build_tables()
        if words.longest is None:
            return self._read_shortest_first(state, words)
        score = self.arc_score.new_zeros(len(state))  # [row]
        if len(words.values) == 0:
            return score, state
        position = torch.arange(words.longest, device=state.device)[:, None]
        has_word = position < words.length  # [position, row]
        word = words.values[(words.start + position) * has_word] * has_word
        for is_read, scrambled_word in zip(has_word, word.long() * SCRAMBLE, strict=True):
            word_score, next_state = self._read_word(state, scrambled_word)
            score = torch.where(is_read, score + word_score, score)
            state = torch.where(is_read, next_state, state)
        return score, state

    def _read_shortest_first(self, state: Tensor, words: Ranges) -> tuple[Tensor, Tensor]:
        """With the rows sorted by length, those that have a word at some position are the last."""
        length, order = words.length.int().sort()
        start = words.start.index_select(0, order)
        state = state.index_select(0, order)
        score = self.arc_score.new_zeros(len(state))  # [row]
        scrambled_words = words.values.long() * SCRAMBLE
        for position, first_row in enumerate(_first_longer_rows(length)):
            word = scrambled_words[position:].index_select(0, start[first_row:])
            word_score, state[first_row:] = self._read_word(state[first_row:], word)
            score[first_row:].add_(word_score)
        return score.scatter(0, order, score), state.scatter(0, order, state)

    def _build_tables(self) -> None:
        """They only save the torch form time, so a device without room for them does without."""
        self._wants_tables = False
        try:
            self.arcs.place_windows()
            self.chain_state, self.chain_score = self._chains(positions(self.backoff_state))
        except RuntimeError as error:
            if not is_out_of_memory(error):
                raise

    def _read_word(self, state: Tensor, scrambled_word: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the score of one word in each row, and the state after it."""
        if self.compiles and self.chain_state is not None and len(state) > 1:
            # A view, another type or a single row would each be compiled anew.
            return _compiled_step()(self, state.long().clone(), scrambled_word.clone())
        return self._step(state, scrambled_word)

    def _step(self, state: Tensor, scrambled_word: Tensor) -> tuple[Tensor, Tensor]:
        """Looks each word up at once in all the states that its row may back off to."""
        if self.chain_state is None or self.chain_score is None:
            chain_state, chain_score = self._chains(state)
        else:
            chain_state = self.chain_state.index_select(0, state)
            chain_score = self.chain_score.index_select(0, state)
        wanted = torch.add(scrambled_word[:, None], chain_state, alpha=_STATE_FACTOR).flatten()
        slot = self.arcs.first_not_below(wanted)
        has_arc = self.arcs.scrambled.index_select(0, slot) == wanted
        _, backoffs = has_arc.view(-1, self.depth).max(1, keepdim=True)  # to the first arc
        arc = slot.view(-1, self.depth).gather(1, backoffs)[:, 0]
        score = chain_score.gather(1, backoffs)[:, 0] + self.arc_score.index_select(0, arc)
        return score, self.arc_state.index_select(0, arc)

    def _chains(self, state: Tensor) -> tuple[Tensor, Tensor]:
        """Returns, as [row, back-offs], the state after so many and the sum of their scores.

        If state 7 backs off to 3 for -1, and 3 to 0 for -2, it has [7, 3, 0] and [0, -1, -3].
        """
        states = [state.int()]
        scores = [self.backoff_score.new_zeros(len(state))]
        for _ in range(self.depth - 1):
            scores.append(scores[-1] + self.backoff_score.index_select(0, states[-1]))
            states.append(self.backoff_state.index_select(0, states[-1]))
        return torch.stack(states, dim=1), torch.stack(scores, dim=1)


@cache
def _compiled_step() -> Callable[[BackoffAutomaton, Tensor, Tensor], tuple[Tensor, Tensor]]:
    return torch.compile(BackoffAutomaton._step, dynamic=True)


def _first_longer_rows(sorted_length: Tensor) -> Iterator[int]:
    """Yields for each position the first row that has a word there: 1, 3 for [0, 1, 1, 2]."""

    def first_rows() -> Iterator[int]:
        for start in itertools.count(0, _POSITIONS):
            position = torch.arange(start, start + _POSITIONS, device=sorted_length.device)
            yield from torch.searchsorted(sorted_length, position.int(), right=True).tolist()

    return itertools.takewhile(lambda row: row < len(sorted_length), first_rows())


def new_memo(queries: int) -> Array:
    """Returns an empty memo for `walk`, to suit so many queries.

    A row is a key and its answer. The answer has the next state in its upper half, and the bits
    of the score in its lower. While it is being looked up, it is -1 less the number of its query.
    """
    return np.full((1 << min(queries.bit_length() + 1, _MEMO_BITS), 2), -1, np.int64)


@kernel
def walk(
    automaton: AutomatonArrays,
    memo: Array,
    states: Array,
    words: Array,
    start: Array,
    length: Array,
) -> tuple[Array, Array]:
    """Returns the total score and the last state of each range of words.

    This is bound by memory latency. So a block of rows reads its words side by side, and looks up
    together what the memo lacks. A query is a (state, word), packed as in `pair_key`.
    """
    scores = np.zeros(len(states), np.float32)
    state = states.copy()
    room = min(len(states), _BLOCK) + 1
    active = np.empty(room, np.uint64)  # the rows that have words left
    answers = np.empty(room, np.int64)  # [active]
    answer_scores = answers.view(np.float32)[::2]
    queries = np.empty(room, np.int64)
    mask = np.uint64(len(memo) - 1)
    for block_start in range(0, len(states), _BLOCK):
        active_count = 0
        for row in range(block_start, min(block_start + _BLOCK, len(states))):
            active[active_count] = row
            active_count += length[row] > 0
        column = 0
        while active_count:
            query_count = 0
            for i in range(active_count):
                key = (state[active[i]] << 32) | words[np.uint64(start[active[i]] + column)]
                entry = (np.uint64(key * SCRAMBLE) >> np.uint64(64 - _MEMO_BITS)) & mask
                is_new = memo[entry, 0] != key
                queries[query_count] = key
                answers[i] = -1 - query_count if is_new else memo[entry, 1]
                memo[entry, 0] = key
                memo[entry, 1] = answers[i]
                query_count += is_new
            found = _follow_arcs(automaton, queries[:query_count].copy())
            for query in range(query_count):
                key = queries[query]
                entry = (np.uint64(key * SCRAMBLE) >> np.uint64(64 - _MEMO_BITS)) & mask
                memo[entry, 0] = key
                memo[entry, 1] = found[query]
            # Advance each row, and keep those that have another word.
            remaining = 0
            column += 1
            for i in range(active_count):
                looked_up = found[np.uint64(max(-1 - answers[i], 0))]
                answers[i] = looked_up if answers[i] < 0 else answers[i]
            for i in range(active_count):
                row = active[i]
                scores[row] += answer_scores[i]
                state[row] = answers[i] >> 32
                active[remaining] = row
                remaining += column < length[row]
            active_count = remaining
    return scores, state


@kernel
def _follow_arcs(automaton: AutomatonArrays, keys: Array) -> Array:
    """Returns the answer to each (state, word) key, and one spare. Overwrites the keys.

    Each round moves the keys that have no arc to the front, with their back-off states.
    """
    scrambled, directory, shift, arc_score, arc_state, backoff_score, backoff_state = automaton
    count = len(keys)
    answers = np.zeros(count + 1, np.int64)
    scores = answers.view(np.float32)[::2]
    next_states = answers.view(np.int32)[1::2]
    pending = np.arange(count).astype(np.uint32)
    slots = np.empty(count, np.int64)
    while count:
        find_slots(scrambled, directory, shift, keys[:count], slots)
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
    return answers

"""A weighted back-off automaton: `(state, word) -> (score, state)`, with failure arcs."""

import numpy as np
import torch
from torch import Tensor, nn

from torchsmt.ops.backend import Array, call, kernel, use_kernel
from torchsmt.ops.hashing import KeyIndex, find_slot, pair_key
from torchsmt.ops.ragged import Ragged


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
        score, lengths = self.arc_score.new_zeros(len(state)), words.lengths
        for position, word in enumerate(words.padded(0).unbind(1)):
            pending = lengths > position
            for _ in range(self.depth):
                slot = self.arcs(pair_key(state, word))
                found = slot >= 0
                gain = torch.where(found, self.arc_score[slot], self.backoff_score[state])
                moved = torch.where(found, self.arc_state[slot], self.backoff_state[state])
                score = torch.where(pending, score + gain, score)
                state = torch.where(pending, moved, state)
                pending = pending & ~found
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
    scores, ends = np.empty(len(states), np.float32), np.empty_like(states)
    for row in range(len(states)):
        state, score = states[row], np.float32(0)
        for position in range(offsets[row], offsets[row + 1]):
            while True:
                slot = find_slot(scrambled, directory, shift, (state << 32) | words[position])
                if slot >= 0:
                    score += arc_score[slot]
                    state = arc_state[slot]
                    break
                if state == 0:  # not a word of this automaton: stop rather than loop
                    break
                score += backoff_score[state]
                state = backoff_state[state]
        scores[row], ends[row] = score, state
    return scores, ends

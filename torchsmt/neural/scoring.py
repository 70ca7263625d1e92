"""The network's log probability of given pieces. Rows with the same history share its work."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.neural.network import Memory, Network, Outlook, Rows, Task
from torchsmt.ops.backend import use_kernel
from torchsmt.ops.hashing import distinct_rows, mix
from torchsmt.ops.ragged import Ragged, length_batches, positions, where
from torchsmt.text.vocabulary import BOS, with_sentence_ends

_CPU_ROWS = 256  # whose logits are held at once
_BATCH_PIECES = 3000  # of whole sentences that are read at once on a CPU; a GPU takes 16 times that


class History(NamedTuple):
    """Where some hypotheses stand. The decoder has yet to read each one's last piece."""

    state: Tensor  # [row, *network.state_shape]
    last_piece: Tensor
    digest: Tensor  # of its sentence and all its pieces

    @staticmethod
    def empty(network: Network, sentence: Tensor) -> "History":
        state = network.embedding.new_zeros(len(sentence), *network.state_shape)
        return History(state, torch.full_like(sentence, BOS), mix(sentence, BOS))


def continued(
    network: Network, memory: Memory, sentence: Tensor, history: History, pieces: Ragged, task: Task
) -> tuple[Tensor, History]:
    """Return the log probability of each row of pieces after its history, and the new histories.

    The rows "a b c", "a b d" and "a e" of one history take the decoder 1, 1 and 1 steps at their
    first, second and third places: on the start, on "a", and on "a b".
    """
    state, last_piece, digest = (column.clone() for column in history)
    total = state.new_zeros(len(sentence))
    lengths = pieces.lengths
    for place, column in enumerate(pieces.padded(0).unbind(1)):
        active = where(lengths > place)
        first, active_to_distinct = distinct_rows([digest[active]])
        distinct = active[first]
        rows = Rows.of(sentence[distinct], len(memory.padding))
        outlook, next_state = network.step(
            memory, rows, state.index_select(0, distinct), last_piece[distinct], task
        )
        piece = column[active]
        scores = _log_probabilities(
            network, memory, rows.sentence, outlook, active_to_distinct, piece
        )
        total.index_add_(0, active, scores)
        state.index_copy_(0, active, next_state.index_select(0, active_to_distinct))
        last_piece[active] = piece
        digest[active] = mix(digest[active], piece)
    return total, History(state, last_piece, digest)


def sentence_scores(network: Network, sources: Ragged, targets: Ragged, task: Task) -> Tensor:
    """Return the log probability of each target given the source in the same row."""
    total = network.embedding.new_zeros(len(sources))
    lengths = (sources.lengths.maximum(targets.lengths) + 1).tolist()
    size = _BATCH_PIECES if use_kernel(total) else 16 * _BATCH_PIECES
    for batch in length_batches(lengths, size):
        rows = sources.offsets.new_tensor(batch)
        memory = network.encode(padded_source(sources.select(rows)), task)
        target = with_sentence_ends(targets.select(rows)).padded(-1)
        outlook = network.read(memory, target[:, :-1].relu(), task)
        sentence, step = (target[:, 1:] >= 0).nonzero().unbind(1)
        outlook = Outlook(*(part[sentence, step] for part in outlook))
        piece = target[sentence, step + 1]
        scores = _log_probabilities(network, memory, sentence, outlook, positions(piece), piece)
        total.index_add_(0, rows[sentence], scores)
    return total


def padded_source(source: Ragged) -> Tensor:
    """Return sentences of pieces as `Network.encode` takes them."""
    return with_sentence_ends(source, start=False).padded(-1)


def _log_probabilities(
    network: Network, memory: Memory, sentence: Tensor, outlook: Outlook, row: Tensor, piece: Tensor
) -> Tensor:
    """Return the log probability of each piece in the outlook of its row.

    A CPU takes the rows in slices, which keeps their logits within the cache.
    """
    size = _CPU_ROWS if use_kernel(sentence) else max(len(sentence), 1)
    scores = outlook.hidden.new_zeros(len(piece))
    for start in range(0, len(sentence), size):
        rows = slice(start, start + size)
        logits = network.logits(memory, sentence[rows], Outlook(*(part[rows] for part in outlook)))
        own = logits.log_softmax(1)[(row - start).clamp(0, len(logits) - 1), piece]
        scores = torch.where(row >= start, own, scores)
    return scores

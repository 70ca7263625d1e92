"""The parser's network: bags of word pieces, a bidirectional LSTM, and biaffine arc scores.

It follows Dozat and Manning (2017).
"""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsmt.ops.ragged import Ragged, positions

_FARTHEST = 16  # arcs longer than this share one learned bias


@dataclass(frozen=True)
class Sizes:
    pieces: int
    tags: int
    features: int
    edits: int
    labels: int
    embedding: int = 96
    hidden: int = 160
    layers: int = 2
    arc: int = 128


class Predictions(NamedTuple):
    states: Tensor  # [sentence, word, unit], from the top LSTM layer
    arcs: Tensor  # [sentence, head, dependent] log probabilities; a root is its own head
    tags: Tensor  # [sentence, word, class] logits, as are the next two
    features: Tensor
    edits: Tensor


def _reversal(position: Tensor, padding: Tensor, lengths: Tensor) -> Tensor:
    """Return the indices into a flattened batch that reverse each sentence but not its padding.

    Sentences of three words and of two give [2, 1, 0, 4, 3, 5].
    """
    in_sentence = torch.where(padding, position, lengths[:, None] - 1 - position)
    sentence_start = positions(lengths)[:, None] * len(position)
    return (in_sentence + sentence_start).flatten()


class _BidirectionalLSTM(nn.Module):
    """Two LSTMs on padded batches, which on a CPU is much faster than one on packed sequences."""

    def __init__(self, inputs: int, hidden: int) -> None:
        super().__init__()
        self.ahead = nn.LSTM(inputs, hidden, batch_first=True)
        self.back = nn.LSTM(inputs, hidden, batch_first=True)

    def forward(self, words: Tensor, reversal: Tensor) -> Tensor:
        """Return the outputs of both directions side by side, as [sentence, word, 2 * hidden]."""

        def reverse(states: Tensor) -> Tensor:
            return states.flatten(0, 1).index_select(0, reversal).view(states.shape)

        rightward, _ = self.ahead(words)
        leftward, _ = self.back(reverse(words))
        return torch.cat([rightward, reverse(leftward)], dim=2)


class Network(nn.Module):
    def __init__(self, sizes: Sizes, dropout: float = 0.0) -> None:
        super().__init__()
        self.sizes = sizes
        self.dropout = dropout
        width = 2 * sizes.hidden
        self.embed = nn.EmbeddingBag(
            sizes.pieces, sizes.embedding, mode="sum", include_last_offset=True
        )
        nn.init.normal_(self.embed.weight, std=0.05)
        self.norm = nn.LayerNorm(sizes.embedding)
        input_sizes = [sizes.embedding] + [width] * (sizes.layers - 1)
        self.layers = nn.ModuleList(_BidirectionalLSTM(size, sizes.hidden) for size in input_sizes)
        self.morphology = nn.Linear(width + sizes.embedding, sizes.arc)
        self.classes = nn.Linear(sizes.arc, sizes.tags + sizes.features + sizes.edits)
        self.roles = nn.Linear(width, 2 * sizes.arc)  # as head and as dependent
        self.biaffine = nn.Linear(sizes.arc, sizes.arc)
        self.root = nn.Linear(sizes.arc, 1)
        self.distance = nn.Parameter(torch.zeros(2 * _FARTHEST + 1))
        self.pair = nn.Linear(2 * width, sizes.arc)
        self.label = nn.Linear(sizes.arc, sizes.labels)

    def _drop(self, states: Tensor) -> Tensor:
        """Return the states after dropout.

        It drops the same units along a whole sentence, which also costs few random numbers.
        """
        if not self.training:
            return states
        is_kept = torch.rand_like(states[:, :1]) >= self.dropout
        return states * (is_kept / (1 - self.dropout))

    def forward(self, pieces: Ragged, lengths: Tensor) -> Predictions:
        """Return the predictions for sentences of these lengths. `pieces` has one row a word."""
        vectors = self.norm(self.embed(pieces.values, pieces.offsets))  # [word, embedding]
        words = Ragged.from_lengths(vectors, lengths).padded(0)  # [sentence, word, embedding]
        words = self._drop(words)
        position = positions(words[0])
        padding = position >= lengths[:, None]  # [sentence, word]
        states = self._encode(words, _reversal(position, padding, lengths))

        morphology = self.morphology(torch.cat([words, states], dim=2)).relu()
        class_logits = self.classes(morphology)
        arcs = self._arcs(states, position, padding)
        class_counts = [self.sizes.tags, self.sizes.features, self.sizes.edits]
        tags, features, edits = class_logits.split(class_counts, dim=2)
        return Predictions(states, arcs, tags, features, edits)

    def _encode(self, words: Tensor, reversal: Tensor) -> Tensor:
        """Return the top layer's states. Every layer but the first adds its input to its output."""
        states = words
        for depth, layer in enumerate(self.layers):
            output = layer(states, reversal)
            if depth > 0:
                output = output + states
            states = self._drop(output)
        return states

    def _arcs(self, states: Tensor, position: Tensor, padding: Tensor) -> Tensor:
        """Return the log probability of each head of each word, as [sentence, head, dependent]."""
        roles = self._drop(nn.functional.leaky_relu(self.roles(states), 0.1))
        as_head, as_dependent = roles.chunk(2, dim=2)  # each [sentence, word, arc]
        scores = as_head @ self.biaffine(as_dependent).transpose(1, 2)
        offset = (position[:, None] - position).clamp(-_FARTHEST, _FARTHEST)  # [head, dependent]
        scores = scores + self.distance[offset + _FARTHEST]
        is_diagonal = position[:, None] == position
        scores = torch.where(is_diagonal, self.root(as_dependent), scores)
        return scores.masked_fill(padding[:, :, None], -math.inf).log_softmax(1)

    def label_logits(self, states: Tensor, heads: Tensor) -> Tensor:
        """Return the logits of each word's label given its head, as [sentence, word, label].

        A word without a head is paired with zeros.
        """
        head_index = heads.clamp(min=0)[:, :, None].expand_as(states)
        has_head = (heads >= 0)[:, :, None]
        head_states = states.gather(1, head_index) * has_head
        hidden = self.pair(torch.cat([states, head_states], dim=2)).relu()
        logits: Tensor = self.label(hidden)
        return logits

"""The parser's network: bags of word pieces, a BiLSTM, and biaffine arcs (Dozat and Manning
2017)."""

import math
from dataclasses import dataclass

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


class _BothWays(nn.Module):
    """Two LSTMs on padded batches, which on a CPU is much faster than one on packed sequences."""

    def __init__(self, inputs: int, hidden: int) -> None:
        super().__init__()
        self.ahead = nn.LSTM(inputs, hidden, batch_first=True)
        self.back = nn.LSTM(inputs, hidden, batch_first=True)

    def forward(self, words: Tensor, mirror: Tensor) -> Tensor:
        def flip(states: Tensor) -> Tensor:
            return states.flatten(0, 1).index_select(0, mirror).view(states.shape)

        return torch.cat([self.ahead(words)[0], flip(self.back(flip(words))[0])], dim=2)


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
        inputs = [sizes.embedding] + [width] * (sizes.layers - 1)
        self.layers = nn.ModuleList(_BothWays(size, sizes.hidden) for size in inputs)
        self.morphology = nn.Linear(width + sizes.embedding, sizes.arc)
        self.classes = nn.Linear(sizes.arc, sizes.tags + sizes.features + sizes.edits)
        self.roles = nn.Linear(width, 2 * sizes.arc)  # as head and as dependent
        self.biaffine = nn.Linear(sizes.arc, sizes.arc)
        self.root = nn.Linear(sizes.arc, 1)
        self.distance = nn.Parameter(torch.zeros(2 * _FARTHEST + 1))
        self.pair = nn.Linear(2 * width, sizes.arc)
        self.label = nn.Linear(sizes.arc, sizes.labels)

    def _drop(self, states: Tensor) -> Tensor:
        """The same units along a whole sentence, which also costs few random numbers."""
        if not self.training:
            return states
        keep = torch.rand_like(states[:, :1]) >= self.dropout
        return states * (keep / (1 - self.dropout))

    def forward(self, pieces: Ragged, lengths: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
        """From each word's pieces: states [sentence, word, unit], the log probability of each head
        [sentence, head, dependent], and [sentence, word, class] logits of tags, features and
        edits."""
        vectors = self.norm(self.embed(pieces.values, pieces.offsets))
        words = self._drop(Ragged.from_lengths(vectors, lengths).padded(0))
        place = positions(words[0])
        padding = place >= lengths[:, None]
        mirror = torch.where(padding, place, lengths[:, None] - 1 - place)
        mirror = (mirror + positions(lengths)[:, None] * len(place)).flatten()
        states = [words]
        for layer in self.layers:
            output = layer(states[-1], mirror)
            states.append(self._drop(output + states[-1] if len(states) > 1 else output))
        top = states[-1]
        classes = self.classes(self.morphology(torch.cat([words, top], dim=2)).relu())

        head, dependent = self._drop(nn.functional.leaky_relu(self.roles(top), 0.1)).chunk(2, dim=2)
        arcs = head @ self.biaffine(dependent).transpose(1, 2)
        arcs = (
            arcs + self.distance[(place[:, None] - place).clamp(-_FARTHEST, _FARTHEST) + _FARTHEST]
        )
        arcs = torch.where(place[:, None] == place, self.root(dependent), arcs)
        arcs = arcs.masked_fill(padding[:, :, None], -math.inf).log_softmax(1)
        return (
            top,
            arcs,
            classes.split([self.sizes.tags, self.sizes.features, self.sizes.edits], dim=2),
        )

    def label_logits(self, states: Tensor, heads: Tensor) -> Tensor:
        """[sentence, word, label], given the heads. A word without a head is paired with zeros."""
        above = (
            states.gather(1, heads.clamp(min=0)[:, :, None].expand_as(states))
            * (heads >= 0)[:, :, None]
        )
        logits: Tensor = self.label(self.pair(torch.cat([states, above], dim=2)).relu())
        return logits

"""The network's layers. Each reads the normalised stream of vectors, and its output is added on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from torchsmt.ops.ragged import positions

HEADS = 4
_FARTHEST = 12  # positions; self-attention tells no larger distances apart
_NOISE = 1 << 22  # random numbers that dropout's masks are cut from


class Dropout:
    """Cuts its masks from one long row of noise. A CPU is slow to draw random numbers."""

    def __init__(self) -> None:
        self._noise: Tensor | None = None

    def draw(self, rate: float, like: Tensor) -> None:
        """Turn dropout on, with new noise."""
        is_kept = torch.rand(_NOISE, device=like.device) >= rate
        self._noise = (is_kept / (1 - rate)).to(like.dtype)

    def stop(self) -> None:
        self._noise = None

    def __call__(self, values: Tensor) -> Tensor:
        if self._noise is None:
            return values
        size = values.numel()
        if 2 * size > len(self._noise):
            self._noise = self._noise[torch.randint(len(self._noise), (2 * size,))]
        start = int(torch.randint(len(self._noise) - size, ()))
        return values * self._noise[start : start + size].view_as(values)


def sinusoids(position: Tensor, width: int) -> Tensor:
    """Return [..., width] vectors that tell positions apart (Vaswani and others 2017)."""
    frequency = torch.logspace(0, -3, width // 2, device=position.device)
    angle = position[..., None] * frequency
    return torch.cat([angle.sin(), angle.cos()], dim=-1)


def _in_heads(vectors: Tensor) -> Tensor:
    """Return [sentence, head, position, width / heads] from [sentence, position, width]."""
    return vectors.view(*vectors.shape[:2], HEADS, -1).transpose(1, 2)


def _attend(energies: Tensor, values: Tensor) -> Tensor:
    """Return the heads' weighted means side by side, as [sentence, position, width]."""
    return (energies.softmax(3) @ values).transpose(1, 2).flatten(2)


class FeedForward(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.widen = nn.Linear(width, 2 * width)
        self.narrow = nn.Linear(2 * width, width, bias=False)

    def forward(self, vectors: Tensor, padding: Tensor | None = None) -> Tensor:
        narrowed: Tensor = self.narrow(self.widen(vectors).relu_())
        return narrowed


class SelfAttention(nn.Module):
    """Each head has a learned liking for each distance."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.project = nn.Linear(width, 3 * width, bias=False)
        self.output = nn.Linear(width, width, bias=False)
        slope = torch.logspace(0, 1 - HEADS, HEADS, base=3)[:, None]
        self.by_distance = nn.Parameter(-slope * torch.arange(-_FARTHEST, _FARTHEST + 1).abs() / 2)

    def forward(self, vectors: Tensor, padding: Tensor) -> Tensor:
        queries, keys, values = map(_in_heads, self.project(vectors).chunk(3, dim=2))
        position = positions(padding[0])
        distance = (position - position[:, None]).clamp(-_FARTHEST, _FARTHEST) + _FARTHEST
        energies = queries @ keys.mT / math.sqrt(keys.shape[3]) + self.by_distance[:, distance]
        energies = energies.masked_fill(padding[:, None, None], -math.inf)
        attended: Tensor = self.output(_attend(energies, values))
        return attended


class BothWays(nn.Module):
    """Two LSTMs of half the width, one from each end of the sentence."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.rightward = nn.LSTM(width, width // 2, batch_first=True)
        self.leftward = nn.LSTM(width, width // 2, batch_first=True)

    def forward(self, vectors: Tensor, padding: Tensor) -> Tensor:
        # This reverses a sentence but not its padding: [2, 1, 0, 3, 4] for three pieces of five.
        position = positions(padding[0])
        last = (~padding).sum(1, keepdim=True) - 1
        reversal = torch.where(padding, position, last - position)
        rows = (reversal + len(position) * positions(padding)[:, None]).flatten()

        def reverse(sentences: Tensor) -> Tensor:
            return sentences.flatten(0, 1).index_select(0, rows).view_as(sentences)

        rightward, _ = self.rightward(vectors)
        leftward, _ = self.leftward(reverse(vectors))
        return 2 * torch.cat([rightward, reverse(leftward)], dim=2)


class Recurrence(nn.Module):
    """The decoder's LSTM. Its state is [row, 2, width]: the last output, and the cell."""

    def __init__(self, width: int) -> None:
        super().__init__()
        self.lstm = nn.LSTM(width, width, batch_first=True)

    def forward(self, vectors: Tensor) -> Tensor:
        """Read whole sentences."""
        outputs: Tensor = self.lstm(vectors)[0]
        return 2 * outputs

    def step(self, vectors: Tensor, state: Tensor) -> tuple[Tensor, Tensor]:
        """Read one [row, width] vector in each state."""
        input_weight, state_weight, input_bias, state_bias = self.lstm.parameters()
        gates = torch.addmm(input_bias + state_bias, vectors, input_weight.T)
        gates = torch.addmm(gates, state[:, 0], state_weight.T)
        admit, keep, candidate, emit = gates.chunk(4, dim=1)
        cell = keep.sigmoid() * state[:, 1] + admit.sigmoid() * candidate.tanh()
        output = emit.sigmoid() * cell.tanh()
        return 2 * output, torch.stack([output, cell], dim=1)


class Source(NamedTuple):
    """What one layer of attention looks up. Both are [sentence, head, position, width / heads]."""

    keys: Tensor
    values: Tensor


class SourceAttention(nn.Module):
    def __init__(self, width: int) -> None:
        super().__init__()
        self.query = nn.Linear(width, width, bias=False)
        self.project = nn.Linear(width, 2 * width, bias=False)
        self.output = nn.Linear(width, width, bias=False)

    def source(self, states: Tensor) -> Source:
        keys, values = map(_in_heads, self.project(states).chunk(2, dim=2))
        return Source((keys / math.sqrt(keys.shape[3])).contiguous(), values.contiguous())

    def look(self, queries: Tensor, source: Source, padding: Tensor) -> tuple[Tensor, Tensor]:
        """Return what [sentence, query, width] queries find, and the first head's energies."""
        energies = _in_heads(queries) @ source.keys.mT
        energies = energies.masked_fill(padding[:, None, None], -math.inf)
        return _attend(energies, source.values), energies[:, 0]

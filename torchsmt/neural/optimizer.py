"""The update rule: Muon for the layers' matrices (Jordan and others 2024), and AdamW for the rest.

Muon replaces a matrix's momentum by the nearest orthogonal matrix, so that rare directions learn as
fast as common ones. The optimizer keeps the weights in float32, and their running average.
"""

import math
from collections import defaultdict

import torch
from torch import Tensor

from torchsmt.neural.network import Network
from torchsmt.neural.settings import NeuralSettings

_MOMENTUM = 0.9
_ADAM_BETAS = 0.9, 0.98
_NEWTON_SCHULZ = 3.4445, -4.7750, 2.0315  # this quintic drives singular values towards 1
_ITERATIONS = 4
_ADAM_SIZE = 0.2  # the root mean square of AdamW's updates, to which Muon's are scaled


def orthogonalized(matrices: Tensor) -> Tensor:
    """Return [matrix, rows, columns] with the same singular vectors, and singular values near 1."""
    is_tall = matrices.shape[1] > matrices.shape[2]
    wide = matrices.mT if is_tall else matrices
    wide = wide / (wide.float().norm(dim=(1, 2), keepdim=True) + 1e-12).to(wide.dtype)
    linear, cubic, quintic = _NEWTON_SCHULZ
    for _ in range(_ITERATIONS):
        gram = wide @ wide.mT
        factor = torch.baddbmm(gram, gram, gram, beta=cubic, alpha=quintic)
        wide = torch.baddbmm(wide, factor, wide, beta=linear)
    return wide.mT if is_tall else wide


class _Group:
    """Parameters that are updated as one tensor: matrices of one shape, or all the others."""

    def __init__(self, parameters: list[Tensor], is_matrices: bool) -> None:
        self.parameters = parameters
        self.is_matrices = is_matrices
        self.weights = torch.cat([parameter.detach().flatten() for parameter in parameters]).float()
        self.average = self.weights.clone()
        self.momentum = torch.zeros_like(self.weights)
        self.squares = torch.zeros_like(self.weights[: 0 if is_matrices else None])

    def gradient(self) -> Tensor:
        gradients = (torch.zeros_like(p) if p.grad is None else p.grad for p in self.parameters)
        return torch.cat([gradient.flatten() for gradient in gradients]).float()

    def muon(self, gradient: Tensor, rate: float) -> None:
        self.momentum.lerp_(gradient, 1 - _MOMENTUM)
        like = self.parameters[0]
        ahead = gradient.lerp_(self.momentum, _MOMENTUM).to(like.dtype).view(-1, *like.shape)
        size = _ADAM_SIZE * math.sqrt(max(like.shape))
        self.weights.sub_(orthogonalized(ahead).flatten().float(), alpha=rate * size)

    def adam(self, gradient: Tensor, rate: float, step: int) -> None:
        first, second = _ADAM_BETAS
        self.momentum.lerp_(gradient, 1 - first)
        self.squares.lerp_(gradient.square_(), 1 - second)
        spread = torch.sqrt(self.squares, out=gradient).add_(1e-9)
        correction = math.sqrt(1 - second**step) / (1 - first**step)
        self.weights.addcdiv_(self.momentum, spread, value=-rate * correction)

    def write(self, weights: Tensor) -> None:
        sizes = [parameter.numel() for parameter in self.parameters]
        for parameter, values in zip(self.parameters, weights.split(sizes), strict=True):
            parameter.detach().copy_(values.view_as(parameter))


class Optimizer:
    """Make it before the network is given a lower precision."""

    def __init__(self, network: Network, settings: NeuralSettings) -> None:
        by_shape: defaultdict[tuple[int, ...], list[Tensor]] = defaultdict(list)
        for name, parameter in network.named_parameters():
            is_matrix = name.startswith(("encoder.", "decoder.")) and "weight" in name
            takes_muon = is_matrix and settings.optimizer == "muon"
            by_shape[tuple(parameter.shape) if takes_muon else ()].append(parameter)
        self._groups = [_Group(group, bool(shape)) for shape, group in by_shape.items()]
        self._decay = settings.weight_decay

    def step(self, step: int, rate: float) -> None:
        """Apply the gradients. `step` counts from 1."""
        for group in self._groups:
            group.weights.mul_(1 - rate * self._decay)
            if group.is_matrices:
                group.muon(group.gradient(), rate)
            else:
                group.adam(group.gradient(), rate, step)
            group.write(group.weights)

    def average(self, share: float) -> None:
        """Move the running average this share of the way to the weights."""
        for group in self._groups:
            group.average.lerp_(group.weights, share)

    def write(self, averaged: bool) -> None:
        """Give the network the weights, or their running average."""
        for group in self._groups:
            group.write(group.average if averaged else group.weights)

    def state(self) -> dict[str, Tensor]:
        """Return all that it keeps, not copied."""
        return {
            f"{number}.{name}": getattr(group, name)
            for number, group in enumerate(self._groups)
            for name in ("weights", "average", "momentum", "squares")
        }

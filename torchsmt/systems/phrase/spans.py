"""What the search knows of each source span before it starts: ranked options and future costs."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.align.phrases import MONOTONE, ORIENTATIONS
from torchsmt.features.contract import Edges
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_max, segment_top_k


@dataclass(frozen=True)
class Spans:
    """A *choice* is a (sentence, start, width, orientation), numbered in that order."""

    lengths: Tensor  # [sentence]
    choices: Ragged  # the options of each choice, best first
    promise: Tensor  # like `choices.values`: the estimated score of the option in that choice
    inner_cost: Tensor  # [sentence, start, width], for the gaps within the coverage window
    tail_cost: Tensor  # [sentence, start], for all words from `start` on
    max_width: int


def rank_spans(options: Edges, promise: Tensor, lengths: Tensor, window: int) -> Spans:
    """`promise` is [option, orientation]."""
    width = options["end"] - options["start"]
    shape = len(lengths), int(lengths.max()) + 1, int(width.max())
    span = (options["sentence"] * shape[1] + options["start"]) * shape[2] + width - 1
    orientations = torch.arange(ORIENTATIONS, device=span.device)
    choice = (span[:, None] * ORIENTATIONS + orientations).flatten()
    count = math.prod(shape)
    ranked = segment_top_k(promise.flatten(), choice, count * ORIENTATIONS, len(span))
    choices = Ragged.from_rows(ranked // ORIENTATIONS, choice[ranked], count * ORIENTATIONS)
    best = segment_max(promise[:, MONOTONE], span, count).view(shape)
    costs = _inner_costs(best, min(window, shape[1])), _tail_costs(best, lengths)
    return Spans(lengths, choices, promise.flatten()[ranked], *costs, max_width=shape[2])


def _inner_costs(best: Tensor, window: int) -> Tensor:
    """The best way to cut each short span into phrases. `best` is [sentence, start, width - 1]."""
    costs = [torch.zeros_like(best[:, :, 0])]
    for width in range(1, window + 1):
        # Rolling wraps around only for spans that run past the end, which nothing looks up.
        cuts = [
            best[:, :, first - 1] + costs[width - first].roll(-first, dims=1)
            for first in range(1, min(width, best.shape[2]) + 1)
        ]
        costs.append(torch.stack(cuts).amax(0))
    return torch.stack(costs, dim=2)


def _tail_costs(best: Tensor, lengths: Tensor) -> Tensor:
    sentences, starts, widths = best.shape
    costs = best.new_zeros((sentences, starts + widths))
    for start in reversed(range(starts - 1)):
        cost = (best[:, start] + costs[:, start + 1 : start + 1 + widths]).amax(1)
        costs[:, start] = torch.where(start < lengths, cost, 0.0)
    return costs[:, :starts].contiguous()

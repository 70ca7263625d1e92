"""Oracle scores: how good the output could be if the best hypotheses were picked from the lists."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsmt.ops.ragged import where
from torchsmt.ops.segments import segment_top_k

_BLOCKS = 8


def oracle_score(sentence: Tensor, statistics: Tensor, score: Callable[[Tensor], Tensor]) -> float:
    """A lower bound on the best corpus score, by coordinate ascent from each list's first entry.

    Sentences choose again a block at a time, each for the corpus score given all the others.
    """
    count = int(sentence.max()) + 1
    chosen = segment_top_k(torch.zeros(len(sentence), device=sentence.device), sentence, count, 1)
    best = float(score(statistics[chosen].sum(0)))
    improved = True
    blocks = [where(sentence % _BLOCKS == block) for block in range(min(_BLOCKS, count))]
    while improved:
        improved = False
        for rows in blocks:
            totals = (
                statistics[chosen].sum(0) - statistics[chosen[sentence[rows]]] + statistics[rows]
            )
            winners = rows[segment_top_k(score(totals), sentence[rows], count, 1)]
            trial = chosen.index_copy(0, sentence[winners], winners)
            if (value := float(score(statistics[trial].sum(0)))) > best:
                chosen = trial
                best = value
                improved = True
    return best

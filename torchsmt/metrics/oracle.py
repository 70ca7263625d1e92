"""Oracle scores: how good the output could be if the best hypotheses were picked from the lists."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchsmt.ops.ragged import where
from torchsmt.ops.segments import segment_top_k

_BLOCKS = 8


def oracle_score(sentence: Tensor, statistics: Tensor, score: Callable[[Tensor], Tensor]) -> float:
    """Return a lower bound on the best corpus score that one hypothesis a sentence can reach.

    `sentence` is [hypothesis] and `statistics` is [hypothesis, statistic]. The search is coordinate
    ascent from each list's first entry. Sentences choose again a block at a time, each for the
    corpus score given all the others.
    """
    sentences = int(sentence.max()) + 1
    all_tied = torch.zeros(len(sentence), device=sentence.device)
    chosen = segment_top_k(all_tied, sentence, sentences, 1)  # [sentence]: a row of its list
    best_score = float(score(statistics[chosen].sum(0)))
    blocks = [where(sentence % _BLOCKS == block) for block in range(min(_BLOCKS, sentences))]
    improved = True
    while improved:
        improved = False
        for rows in blocks:
            row_to_sentence = sentence[rows]
            total = statistics[chosen].sum(0)
            total_of_others = total - statistics[chosen[row_to_sentence]]  # [row, statistic]
            scores_if_chosen = score(total_of_others + statistics[rows])  # [row]
            winners = rows[segment_top_k(scores_if_chosen, row_to_sentence, sentences, 1)]
            trial = chosen.index_copy(0, sentence[winners], winners)
            trial_score = float(score(statistics[trial].sum(0)))
            if trial_score > best_score:
                chosen = trial
                best_score = trial_score
                improved = True
    return best_score

"""Oracle BLEU of one system's n-best lists, or of several merged."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.engine.dev_set import DevSet
from torchsmt.metrics.bleu import Bleu
from torchsmt.metrics.oracle import oracle_score
from torchsmt.ops.ragged import positions, where
from torchsmt.ops.records import Records
from torchsmt.systems.contract import System
from torchsmt.systems.decoding import decode


@dataclass(frozen=True)
class JudgedLists(Records):
    sentence: Tensor
    rank: Tensor
    statistics: Tensor

    @staticmethod
    def of(system: System, data: DevSet, n: int, threads: int) -> "JudgedLists":
        nbest = decode(system, data.sentences, n, threads)
        sentence = nbest.hypotheses.sentence
        rank = positions(sentence) - torch.searchsorted(sentence, sentence)
        return JudgedLists(sentence, rank, Bleu(data.references).statistics(data.in_words(nbest)))


def oracle_bleu(lists: Sequence[JudgedLists], n: int) -> float:
    """On tokens, choosing among the first n of each of the lists."""
    merged = JudgedLists.cat(lists)
    merged = merged.select(where(merged.rank < n))
    return oracle_score(merged.sentence, merged.statistics, Bleu.score)

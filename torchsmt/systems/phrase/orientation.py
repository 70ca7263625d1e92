"""How a phrase pair is likely to be ordered, judged by the words at its edges.

Most pairs of a small corpus are seen once, which says little about their orientation. Their first
and last words are seen often: whatever follows "de" in French may come first in the target. So the
counts of a pair are smoothed towards those of its edge words, after Chen, Foster and Kuhn (2013).
"""

from collections.abc import Iterable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.align.links import Linked
from torchsmt.align.phrases import ORIENTATIONS, Occurrences, extract
from torchsmt.jobs.scratch import Scratch
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_sum

_EDGES = 4  # the first and the last word of the source phrase, and of the target phrase
_LONGEST = 3  # words on a side of the pairs that are counted
_WORD_PRIOR = 10.0  # occurrences for which the corpus's mean counts in a word's distribution
_SHARE = 0.6  # of each edge's evidence that is believed, since the four overlap


def orientation_tallies(pairs: Occurrences) -> Tensor:
    """Returns [occurrence, 6]: its orientation to the previous phrase, and to the next.

    A pair that is monotone to the previous phrase and swapped with the next has [1, 0, 0, 0, 1, 0].
    """
    orientations = torch.arange(ORIENTATIONS)
    to_previous = pairs.to_previous[:, None] == orientations  # [occurrence, orientation]
    to_next = pairs.to_next[:, None] == orientations
    return torch.cat([to_previous, to_next], dim=1).int()


@dataclass(frozen=True)
class EdgeWords:
    mean: Tensor  # [previous or next, orientation]: log probabilities in the whole corpus
    evidence: Tensor  # [edge, word, previous or next, orientation]: what a word adds to those

    @staticmethod
    def learn(scratch: Scratch, shards: Iterable[Linked], words: int) -> "EdgeWords":
        """`words` is more than any word id of either side."""
        counts = torch.zeros(_EDGES, words, 2, ORIENTATIONS)
        for shard_counts in scratch.map(_count, ((shard, words) for shard in shards)):
            counts += shard_counts
        totals = counts[0].sum(0) + 1
        mean = totals / totals.sum(1, keepdim=True)
        by_word = counts + _WORD_PRIOR * mean
        by_word = by_word / by_word.sum(3, keepdim=True)
        return EdgeWords(mean.log(), _SHARE * (by_word / mean).log())

    def probabilities(self, source: Ragged, target: Ragged) -> Tensor:
        """Returns [pair, previous or next, orientation] for pairs with these two sides."""
        logits = self.mean.expand(len(source), -1, -1)
        edge_words = [*_first_and_last(source), *_first_and_last(target)]
        for evidence, word in zip(self.evidence, edge_words, strict=True):
            logits = logits + evidence[word]
        return logits.softmax(2)


def _first_and_last(phrases: Ragged) -> tuple[Tensor, Tensor]:
    """An empty phrase gets the id 0, which no word of a corpus has."""
    words = torch.cat([phrases.values.long(), torch.zeros(1, dtype=torch.int64)])
    has_words = phrases.lengths > 0
    return words[phrases.offsets[:-1]] * has_words, words[phrases.offsets[1:] - 1] * has_words


def _count(shard: Linked, words: int) -> Tensor:
    """Returns [edge, word, previous or next, orientation]."""
    pairs = extract(*shard, _LONGEST)
    tallies = orientation_tallies(pairs).view(-1, 2, ORIENTATIONS)
    edge_words = [
        shard.source.values[pairs.source_start],
        shard.source.values[pairs.source_start + pairs.source_length - 1],
        shard.target.values[pairs.target_start],
        shard.target.values[pairs.target_start + pairs.target_length - 1],
    ]
    return torch.stack([segment_sum(tallies, word.long(), words) for word in edge_words])

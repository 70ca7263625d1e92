"""The columns of the phrase table."""

from dataclasses import dataclass

from torch import Tensor

from torchsmt.ops.ragged import Ragged
from torchsmt.ops.records import Records


@dataclass(frozen=True)
class PhrasePairs(Records):
    """The target side of phrase pairs. Scores are natural logarithms."""

    target: Ragged  # [pair][word]
    links: Ragged  # [pair][word link]: (source, target) positions within the pair
    scores: Tensor  # [pair, score]
    reordering: Tensor  # [pair, 6]: each orientation to the previous phrase, then to the next

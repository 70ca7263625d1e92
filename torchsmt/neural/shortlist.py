"""The pieces that beam search may write: the commonest, and the source's translations."""

import math

import torch
from torch import Tensor

from torchsmt.neural.network import Memory, Network, Outlook, Rows
from torchsmt.neural.pieces import FIRST_ORDINARY
from torchsmt.ops.groups import marked
from torchsmt.ops.ragged import positions


class Shortlist:
    """A sentence's *choices* are the `common` pieces, and then its other translations.

    With the common pieces [2, 7] and the translations [9, 7, 9, 8], they are [2, 7, 8, 9], and then
    padding, which is piece 0.
    """

    def __init__(self, network: Network, memory: Memory, common: Tensor) -> None:
        """`common` must open with the reserved pieces, so that they keep their numbers."""
        self._network = network
        self._memory = memory
        self._common = network.embedding[common]
        translations = memory.translations.flatten(1)  # [sentence, position * translation]
        is_own = translations.new_zeros(
            (len(translations), len(network.embedding)), dtype=torch.bool
        )
        is_own = is_own.scatter(1, translations, True) & ~marked(common, is_own.shape[1])
        own = (is_own * positions(is_own.T)).topk(int(is_own.sum(1).max())).values
        self._own = network.embedding[own]  # [sentence, choice, width]
        self._is_padding = own < FIRST_ORDINARY
        self.choices = torch.cat([common.expand(len(own), -1), own], dim=1)  # [sentence, choice]
        places = positions(self.choices.T).expand_as(self.choices)
        piece_to_choice = torch.zeros_like(is_own, dtype=torch.long).scatter(
            1, self.choices, places
        )
        self._translation_to_choice = piece_to_choice.gather(1, translations)

    def logits(self, rows: Rows, outlook: Outlook) -> Tensor:
        """Return [row, choice]: what `Network.logits` gives these pieces."""
        hidden = outlook.hidden
        grid = hidden.new_zeros(len(self._own) * rows.places, hidden.shape[1])
        grid = grid.index_copy_(0, rows.cell, hidden).unflatten(0, (-1, rows.places))
        of_own = (grid @ self._own.mT).masked_fill(self._is_padding[:, None], -math.inf)
        logits = torch.cat([hidden @ self._common.T, of_own.flatten(0, 1)[rows.cell]], dim=1)
        _, raises = self._network.prior(self._memory, rows.sentence, outlook)
        return logits.scatter_add_(1, self._translation_to_choice[rows.sentence], raises)

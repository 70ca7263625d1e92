"""A batch of trees with all their annotation, as flat tensors of strings."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import chain
from operator import attrgetter

import torch
from torch import Tensor

from torchsmt.ops.ragged import Ragged
from torchsmt.storage.files import Bundle
from torchsmt.syntax.conllu import Tree
from torchsmt.text.strings import Strings
from torchsmt.text.vocabulary import Vocabulary

_COLUMNS = "forms", "lemmas", "tags", "features", "labels"


@dataclass(frozen=True)
class Words:
    """The words of all sentences, numbered in a row. All tensors but `offsets` are [word]."""

    strings: Strings
    offsets: Tensor  # [sentence + 1]
    head: Tensor  # a word of the batch, or -1 for a root
    form: Tensor
    lemma: Tensor
    tag: Tensor
    morphology: Tensor
    label: Tensor

    @staticmethod
    def of(trees: Sequence[Tree], strings: Strings) -> "Words":
        heads = Ragged.from_lists(map(attrgetter("heads"), trees), strings.device)
        columns = [chain.from_iterable(map(attrgetter(name), trees)) for name in _COLUMNS]
        return Words(strings, heads.offsets, _across_batch(heads), *map(strings.ids, columns))

    @staticmethod
    def stored(trees: Bundle, strings: Strings) -> "Words":
        """From trees in their stored form."""
        heads = trees.ragged("heads")
        texts = Vocabulary.from_tensor(trees["strings"]).words
        columns = [strings.adopt(texts, trees[name]) for name in _COLUMNS]
        return Words(strings, heads.offsets, _across_batch(heads), *columns)

    def __len__(self) -> int:
        return len(self.head)

    @cached_property
    def sentence(self) -> Tensor:
        return Ragged(self.head, self.offsets).value_to_row

    @cached_property
    def position(self) -> Tensor:
        return Ragged(self.head, self.offsets).value_to_column


def _across_batch(heads: Ragged) -> Tensor:
    head = heads.values.long()
    return torch.where(head >= 0, heads.offsets[heads.value_to_row] + head, -1)

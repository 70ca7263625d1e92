"""Small tables whose rows are found by the digest of a string."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchsmt.ops.groups import members_of
from torchsmt.ops.hashing import KeyIndex, distinct_rows
from torchsmt.ops.ragged import expand_ranges
from torchsmt.storage.files import Bundle
from torchsmt.text.strings import Strings
from torchsmt.text.vocabulary import RESERVED, Vocabulary


class KeyedRows(nn.Module):
    """The key in slot s has the rows `offsets[s]` to `offsets[s + 1]`.

    A row has `texts`, as places in the table's own list of strings, and `numbers`.
    """

    offsets: Tensor  # [slot + 1]
    texts: Tensor  # [row, text column]
    numbers: Tensor  # [row, number column]

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.keys = KeyIndex(bundle["keys"])
        self._spellings = bundle["spellings"]
        for name in ("offsets", "texts", "numbers"):
            self.register_buffer(name, bundle[name])

    @staticmethod
    def build(
        strings: Strings, key: Tensor, texts: Sequence[Tensor] = (), numbers: Sequence[Tensor] = ()
    ) -> Bundle:
        """From columns with a value for each row. A key's rows keep their order."""
        distinct, row_to_distinct = distinct_rows([key])
        index, slot_to_distinct = KeyIndex.build(key[distinct])
        rows = members_of(row_to_distinct, len(distinct)).select(slot_to_distinct)
        no_columns = key.new_zeros((len(key), 0))
        ids = (torch.stack(list(texts), dim=1) if texts else no_columns)[rows.values]
        values = torch.stack([column.float() for column in numbers], 1) if numbers else no_columns
        spelled, id_to_spelled = distinct_rows([ids.flatten()])
        return Bundle.of(
            keys=index.scrambled,
            offsets=rows.offsets.int(),
            texts=id_to_spelled.view(ids.shape).int(),
            numbers=values[rows.values].float(),
            spellings=Vocabulary(strings.spell(ids.flatten()[spelled])).to_tensor(),
        )

    @staticmethod
    def of(table: Mapping[str, Sequence[Sequence[Any]]], texts: int, numbers: int) -> Bundle:
        """From the rows of each key. A row lists so many texts, and then so many numbers."""
        strings = Strings()
        key = strings.digest(strings.ids([key for key, rows in table.items() for _ in rows]))
        rows = [row for own in table.values() for row in own]
        columns = [[row[place] for row in rows] for place in range(texts + numbers)]
        number_columns = [key.new_tensor(c, dtype=torch.float32) for c in columns[texts:]]
        return KeyedRows.build(
            strings, key, list(map(strings.ids, columns[:texts])), number_columns
        )

    @cached_property
    def spellings(self) -> list[str]:
        return Vocabulary.from_tensor(self._spellings).words[len(RESERVED) :]

    def has(self, key: Tensor) -> Tensor:
        slot: Tensor = self.keys(key)
        return slot >= 0

    def rows(self, key: Tensor) -> tuple[Tensor, Tensor]:
        """Returns the rows of all these keys: the place of each one's key, and its number."""
        return self.rows_in(self.keys(key))

    def rows_in(self, slot: Tensor) -> tuple[Tensor, Tensor]:
        """Like `rows`, from the keys' slots."""
        start = self.offsets[slot]
        return expand_ranges(start, (self.offsets[slot + 1] - start) * (slot >= 0))

    def number(self, key: Tensor, missing: float) -> Tensor:
        """Returns the first number of each key's first row."""
        slot = self.keys(key)
        if len(self.keys) == 0:
            return torch.full_like(key, missing, dtype=torch.float32)
        row = self.offsets[slot.clamp(min=0)]
        return torch.where(slot >= 0, self.numbers[row, 0], missing)

    def text(self, strings: Strings, rows: Tensor, column: int = 0) -> Tensor:
        return strings.adopt(self.spellings, self.texts[rows, column])

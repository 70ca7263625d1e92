"""The strings of one batch, as numbers that tensors can hold.

A function of strings runs once for each distinct argument, not for each row. A string that is made
of others is never built just to be looked up: its digest follows from theirs.
"""

from collections.abc import Callable, Iterable, Sequence
from itertools import count, filterfalse, repeat
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmt.ops.hashing import SCRAMBLE, distinct_rows, row_digests
from torchsmt.ops.ragged import Ragged, expand_ranges
from torchsmt.ops.segments import segment_sum

EMPTY = 0  # the id of ""

Part = Tensor | str  # of a string: a column of ids, or the same text in every row


class Strings:
    """Ids differ from batch to batch, so nothing may be ordered by them. Digests do not."""

    def __init__(self, device: torch.device | str = "cpu") -> None:
        self.device = torch.device(device)
        self.texts = [""]
        self._ids = {"": EMPTY}
        # [digest or power, id], of the texts that have been hashed so far
        self._hashes = torch.zeros((2, 0), dtype=torch.int64, device=device)

    def __getitem__(self, text: str) -> int:
        if text not in self._ids:
            self._ids[text] = len(self.texts)
            self.texts.append(text)
        return self._ids[text]

    def tensor(self, numbers: Iterable[int]) -> Tensor:
        return _on_host(numbers).to(self.device)

    def ids(self, texts: Iterable[str]) -> Tensor:
        return self._host_ids(texts).to(self.device)

    def spell(self, ids: Tensor) -> list[str]:
        return list(map(self.texts.__getitem__, ids.tolist()))

    def adopt(self, texts: Sequence[str], places: Tensor) -> Tensor:
        """Returns the ids of the strings at these places of a table's own list."""
        (distinct,), row_to_distinct = _distinct_on_host([places])
        return self._spread(
            self._host_ids(map(texts.__getitem__, distinct.tolist())), row_to_distinct
        )

    def ids_in(self, ids: Tensor, number: Callable[[list[str]], list[int]]) -> Tensor:
        """Returns the strings' numbers in a vocabulary, of which `number` is a method."""
        (distinct,), row_to_distinct = _distinct_on_host([ids])
        return self._spread(_on_host(number(self.spell(distinct))), row_to_distinct)

    def among(self, ids: Tensor, texts: Iterable[str]) -> Tensor:
        """Returns whether each string is one of `texts`."""
        wanted = self.ids(texts)
        is_wanted = ids.new_zeros(len(self.texts), dtype=torch.bool).index_fill(0, wanted, True)
        return is_wanted[ids]

    def map(self, function: Callable[..., str], *arguments: Any) -> Tensor:
        """Returns the id of the function's result in each row.

        An argument is a column of ids, a column of booleans, or anything else as a constant.
        """
        results, row_to_result = self._apply(function, arguments)
        return self._spread(self._host_ids(results), row_to_result)

    def numbers(self, function: Callable[..., int], *arguments: Any) -> Tensor:
        """Like `map`, for a function that gives integers."""
        results, row_to_result = self._apply(function, arguments)
        return self._spread(_on_host(results), row_to_result)

    def holds(self, function: Callable[..., bool], *arguments: Any) -> Tensor:
        """Like `map`, for a function that gives booleans."""
        return self.numbers(function, *arguments) != 0

    def lists(self, function: Callable[..., Sequence[str]], *arguments: Any) -> Ragged:
        """Like `map`, for a function that gives several strings."""
        results, row_to_result = self._apply(function, arguments)
        ids = self._host_ids([text for result in results for text in result])
        rows = Ragged.from_lengths(ids, _on_host(map(len, results))).select(row_to_result)
        return rows.to(self.device)

    def joined(self, rows: Ragged, separator: str) -> Tensor:
        """Returns the id of each row's strings, written with the separator between them."""
        rows = rows.to("cpu")
        distinct, row_to_distinct = distinct_rows([row_digests(rows)])
        rows = rows.select(distinct)
        offsets = rows.offsets.tolist()
        parts = map(self.spell(rows.values).__getitem__, map(slice, offsets, offsets[1:]))
        return self._spread(self._host_ids(map(separator.join, parts)), row_to_distinct)

    def ranks(self, ids: Tensor) -> Tensor:
        """Returns numbers that sort as the strings do."""
        (distinct,), row_to_distinct = _distinct_on_host([ids])
        texts = self.spell(distinct)
        in_order = _on_host(sorted(range(len(texts)), key=texts.__getitem__))
        return self._spread(in_order.argsort(), row_to_distinct)

    def digest(self, *parts: Part, after: Tensor | int = 0) -> Tensor:
        """Returns a 64-bit hash of the parts, written in a row after the string of hash `after`.

        It depends on the text alone: ("a", "b c") and ("ab", " ", "c") have the same.
        """
        ids = [self[part] if isinstance(part, str) else part for part in parts]
        if unhashed := self.texts[self._hashes.shape[1] :]:
            hashes = torch.stack(_hash_texts(unhashed)).to(self.device)
            self._hashes = torch.cat([self._hashes, hashes], dim=1)
        digest, power = self._hashes
        for part in ids:
            after = after * power[part] + digest[part]
        assert isinstance(after, Tensor)
        return after

    def _host_ids(self, texts: Iterable[str]) -> Tensor:
        texts = list(texts)
        new = list(filterfalse(self._ids.__contains__, dict.fromkeys(texts)))
        self._ids.update(zip(new, count(len(self.texts))))
        self.texts += new
        return _on_host(map(self._ids.__getitem__, texts))

    def _spread(self, results: Tensor, row_to_result: Tensor) -> Tensor:
        """Returns each row's result, on the device."""
        return results.index_select(0, row_to_result).to(self.device)

    def _apply(
        self, function: Callable[..., Any], arguments: Sequence[Any]
    ) -> tuple[list[Any], Tensor]:
        """Returns the function's result for each distinct row, and each row's place among those."""
        distinct, row_to_distinct = _distinct_on_host(
            [a for a in arguments if isinstance(a, Tensor)]
        )
        columns = iter(distinct)
        spelled: list[Iterable[Any]] = []
        for argument in arguments:
            if not isinstance(argument, Tensor):
                spelled.append(repeat(argument))
            elif argument.dtype == torch.bool:
                spelled.append(next(columns).bool().tolist())
            else:
                spelled.append(self.spell(next(columns)))
        return list(map(function, *spelled)), row_to_distinct


def _on_host(numbers: Iterable[int]) -> Tensor:
    return torch.from_numpy(np.fromiter(numbers, np.int64))


def _distinct_on_host(columns: Sequence[Tensor]) -> tuple[list[Tensor], Tensor]:
    """Returns the columns of the distinct rows, and each row's place among those.

    Strings are on the host, so a device sends its columns there in one go.
    """
    table = torch.stack(list(columns)).cpu().long()
    distinct, row_to_distinct = distinct_rows(table.unbind())
    return [column.index_select(0, distinct) for column in table], row_to_distinct


def _hash_texts(texts: Sequence[str]) -> tuple[Tensor, Tensor]:
    """Returns the polynomial hash of each text's bytes, and the base to the power of its length.

    With the base B, the bytes (4, 7) have the digest (4 + 1) * B + (7 + 1) and the power B * B.
    """
    encoded = list(map(str.encode, texts))
    lengths = torch.from_numpy(np.fromiter(map(len, encoded), np.int64))
    values = torch.from_numpy(np.frombuffer(b"".join(encoded), np.uint8).astype(np.int64))
    powers = lengths.new_full((int(lengths.max()) + 1,), SCRAMBLE)
    powers[0] = 1
    powers = powers.cumprod(0)
    byte_to_text, place = expand_ranges(torch.zeros_like(lengths), lengths)
    terms = (values + 1) * powers[lengths[byte_to_text] - 1 - place]
    return segment_sum(terms, byte_to_text, len(texts)), powers[lengths]

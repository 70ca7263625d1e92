"""Distributions over a few strings, given a context that backs off."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmt.ops.groups import marked, members_of
from torchsmt.ops.hashing import distinct_rows, recombine
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.rules.keyed import KeyedRows
from torchsmt.storage.files import Bundle
from torchsmt.text.strings import Part, Strings

_STORED = 6  # outcomes for each context

# The levels of a context, the most general first. A level is a string, or the parts of one.
Context = Sequence[Part | tuple[Part, ...]]


@dataclass(frozen=True)
class Chosen(Records):
    """Outcomes for the rows of a batch, sorted by row and then best first."""

    row: Tensor
    outcome: Tensor  # a string
    score: Tensor  # its log probability

    @staticmethod
    def certain(row: Tensor, outcome: Tensor) -> "Chosen":
        return Chosen(row, outcome, torch.zeros_like(row, dtype=torch.float32))

    def missing(self, rows: int) -> Tensor:
        """Returns the rows that have no outcome."""
        return where(~marked(self.row, rows))

    def of_rows(self, rows: Tensor) -> "Chosen":
        """For outcomes that were chosen for some rows only: with the numbers of those."""
        return replace(self, row=rows[self.row])

    def including(self, other: "Chosen") -> "Chosen":
        both = Chosen.cat([self, other])
        return both.select(both.row.argsort(stable=True))

    def by_row(self, rows: int) -> Ragged:
        """Returns each row's places here."""
        return Ragged.from_rows(positions(self.row), self.row, rows)

    def best_distinct(self, rows: int, most: int) -> "Chosen":
        is_best = recombine([self.row, self.outcome], self.score) == positions(self.row)
        score = self.score.masked_fill(~is_best, -math.inf)
        return self.select(segment_top_k(score, self.row, rows, most))


class Choices(KeyedRows):
    """Each context has rows of an outcome and its count. Levels mix by Witten-Bell interpolation.

    The key of a context is the digest of its levels with tabs between them.
    """

    @staticmethod
    def learn(strings: Strings, context: Context, outcome: Tensor) -> Bundle:
        """From a row for each event."""
        events = positions(outcome)
        levels = []
        for key in _keys(strings, context).unbind(1):
            first, event_to_pair = distinct_rows([key[events], outcome[events]])
            pair_to_event = events[first]
            count = event_to_pair.bincount(minlength=len(first)).float()
            contexts, pair_to_context = distinct_rows([key[pair_to_event]])
            kept = segment_top_k(count, pair_to_context, len(contexts), _STORED)
            levels.append((key[pair_to_event[kept]], outcome[pair_to_event[kept]], count[kept]))
            # Below a context with one outcome, more context says nothing new.
            is_open = pair_to_context.bincount(minlength=len(contexts)) > 1
            events = events[is_open[pair_to_context][event_to_pair]]
        key, outcome, count = map(torch.cat, zip(*levels, strict=True))
        return KeyedRows.build(strings, key, [outcome], [count])

    @staticmethod
    def of_counts(counts: Mapping[str, Mapping[str, int]]) -> Bundle:
        """From each context's counts, as formats 1 to 4 store them."""
        return KeyedRows.of({key: list(seen.items()) for key, seen in counts.items()}, 1, 1)

    def knows(self, strings: Strings, context: Context) -> Tensor:
        """Returns whether each row's whole context has counts of its own."""
        return self.has(_keys(strings, context)[:, -1])

    def best(self, strings: Strings, context: Context, most: int, least: float = 0.02) -> Chosen:
        """Returns each row's best outcomes, but for those under `least` times the very best.

        A row has none if even its most general context is unknown.
        """
        slots = self.keys(_keys(strings, context))  # [row, level]
        slots = slots.masked_fill((slots < 0).cumsum(1) > 0, -1)
        query_to_row, row_to_query = distinct_rows(slots.unbind(1))
        query, entry, probability = self._mixed(slots[query_to_row])
        score = probability.log()
        kept = segment_top_k(score, query, len(query_to_row), most, -math.log(least))
        chosen = members_of(query[kept], len(query_to_row)).select(row_to_query)
        outcome = self.text(strings, entry[kept])
        return Chosen(chosen.value_to_row, outcome[chosen.values], score[kept][chosen.values])

    def _mixed(self, slots: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Returns for each outcome of each query: the query, a stored row of it, its probability.

        A level with 8 counts of 2 outcomes leaves 2 / (8 + 2) to the more general levels.
        """
        slots = slots.flip(1)  # [query, level], now the most specific first
        levels = slots.shape[1]
        cell, entry = self.rows_in(slots.flatten())
        count = self.numbers[entry, 0]
        total = segment_sum(count, cell, slots.numel()).view(slots.shape)
        reserve = segment_sum(torch.ones_like(count), cell, slots.numel()).view(slots.shape)
        reserve[:, -1] = 0
        mass = (total + reserve).clamp(min=1)
        passed_on = torch.where(slots >= 0, reserve / mass, 1.0).cumprod(1)
        received = torch.cat([torch.ones_like(passed_on[:, :1]), passed_on[:, :-1]], dim=1)
        share = count * (received / mass).flatten()[cell]
        query = cell // levels
        first, entry_to_outcome = distinct_rows([query, self.texts[entry, 0].long()])
        return query[first], entry[first], segment_sum(share, entry_to_outcome, len(first))


def _keys(strings: Strings, context: Context) -> Tensor:
    """Returns [row, level]: the digest of the context up to each level."""
    keys: list[Tensor] = []
    for level in context:
        parts = level if isinstance(level, tuple) else (level,)
        keys.append(
            strings.digest("\t", *parts, after=keys[-1]) if keys else strings.digest(*parts)
        )
    return torch.stack(torch.broadcast_tensors(*keys), dim=1)

"""From the rules that shards found to one scored and pruned table, in bounded memory.

Rules are bucketed by their source side. Their target sides' totals take a round trip through
buckets of their own. Every system's table is counted here.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np
import torch
from torch import Tensor

from torchsmt.jobs.scratch import Scratch, Spill, bucketed, drained, gather, pieces, row_of
from torchsmt.lm.counts import histogram
from torchsmt.lm.kneser_ney import discounts
from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import Ragged, positions
from torchsmt.ops.records import Columns, cat_columns, select_columns
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.progress import log
from torchsmt.rules.table import RuleTable
from torchsmt.settings import bounded
from torchsmt.storage.files import Bundle

Smoothing = Literal["none", "kneser-ney"]

_EXPANSION = 4
_ASSEMBLY_BYTES = 130  # for each rule, while the trie is built


@dataclass(frozen=True)
class PruneSettings:
    min_count: int = bounded(1, 1)  # rarer rules are dropped, unless their source is one word
    significance: bool = False  # likewise those that fail Fisher's exact test


@dataclass(frozen=True)
class Selection:
    """Which rules stay. Each source side keeps its best by log p(target | source), plus `backward`
    times log p(source | target), plus the column `bonus` if there is one."""

    smoothing: Smoothing
    max_options: int  # 0 keeps all
    prune: PruneSettings
    sentences: int  # in the corpus
    backward: float = 0.3
    longest_singleton: int = 1 << 30  # source words of a rule that was seen once


def merged_occurrences(found: Columns) -> tuple[Tensor, Columns]:
    """One row for each (`key`, `variant`): its first occurrence, and its columns.

    Those are the hashes `key`, `source_key` and `target_key`; `variant`, which tells apart forms of
    a rule, of which the commonest is stored; `count`; and if wanted `tallies`, which add up.
    """
    first, which = distinct_rows([found["key"], found["variant"].long()])
    return first, select_columns(found, first) | _pooled(found, which, len(first))


def spill_rules(columns: Columns) -> Bundle:
    """A map task's output. Besides `merged_occurrences` it has `size`, the words on the source
    side, and `path`, its way through the trie. It may have `order`, if ties are not to go to the
    first seen; `bags`, a `Ragged` whose rows pool; and any other column."""
    return bucketed(columns, columns["source_key"])


def score_rules(
    scratch: Scratch,
    spills: Sequence[Spill],
    selection: Selection,
    finish: Callable[[Columns], Columns],
) -> Columns:
    """The columns of the rules that stay, as `finish` makes them from those of the spills and
    `channel`, `source_count` and `rule_total`. It must be importable, and leave `path`."""
    ranges = scratch.ranges(spills, _EXPANSION)
    asked = scratch.spill(_count_targets, ((spills, buckets) for buckets in ranges))
    counted = sum(torch.tensor(spill.open()["histogram"]) for spill in asked)
    assert isinstance(counted, Tensor)
    smooth = selection.smoothing == "kneser-ney" and bool(counted.any())
    lost = discounts(counted, "rules") if smooth else torch.zeros(4, dtype=torch.float64)
    answers = scratch.spill(_total_targets, ((asked, b) for b in scratch.ranges(asked, 8)))
    totals = lost, int(counted.sum()), sum(spill.open()["total"] for spill in asked)
    tasks = (
        (spills, buckets, (asked[number], answers, number), totals, selection, finish)
        for number, buckets in enumerate(ranges)
    )
    kept = scratch.spill(_select, tasks)
    for spill in (*spills, *asked, *answers):
        spill.discard()
    columns = scratch.join(drained(kept)).columns()
    rules = len(columns["path"])
    log.info("%s of %s rules kept", f"{rules:,}", f"{totals[1]:,}")
    if rules * _ASSEMBLY_BYTES > scratch.workers.memory:
        log.warning(
            "A table of %s rules needs about %.1f GB to put together, which is over --memory. "
            "To make it smaller, set prune.min_count=2 or prune.significance=true.",
            f"{rules:,}",
            rules * _ASSEMBLY_BYTES / 2**30,
        )
    return columns


def table_of(columns: Columns) -> RuleTable:
    """Empties `columns`, so that each is unmapped as soon as it has been sorted."""
    path = columns.pop("path")
    return RuleTable.build(path, ((name, columns.pop(name)) for name in list(columns)))


def _pooled(found: Columns, group: Tensor, groups: int) -> Columns:
    names = found.keys() & {"count", "tallies"}
    pooled: Columns = {name: segment_sum(found[name], group, groups) for name in sorted(names)}
    if "bags" in found:
        owner, rows = group.sort(stable=True)
        pooled["bags"] = found["bags"].join(Ragged.from_rows(rows, owner, groups))
    return pooled


def _margins(count: Tensor, side: Tensor, sides: int) -> Tensor:
    """[side, 4]: its rules' total count, and how many have a count of 1, of 2 and of more."""
    kinds = (side * 4 + count.clamp(max=3)).bincount(minlength=4 * sides).view(sides, 4)
    kinds[:, 0] = segment_sum(count.long(), side, sides)
    return kinds


def _count_targets(spills: Sequence[Spill], buckets: slice) -> Bundle:
    found = gather(spills, buckets, ("key", "target_key", "count"))
    first, rule = distinct_rows([found["key"]])
    count = segment_sum(found["count"], rule, len(first))
    keys = found["target_key"][first]
    distinct, target = distinct_rows([keys])
    margins = _margins(count, target, len(distinct)).int()
    columns = {"key": keys[distinct], "margins": margins, "place": positions(distinct).int()}
    values = {"histogram": histogram(count).tolist(), "total": int(count.sum())}
    return bucketed(columns, keys[distinct], False, **values)


def _total_targets(asked: Sequence[Spill], buckets: slice) -> Bundle:
    """A row for each of the tasks that asked."""
    parts = pieces(asked, buckets, ("key", "margins"))
    found = cat_columns(parts)
    sizes = torch.tensor([len(part["key"]) for part in parts])
    first, target = distinct_rows([found["key"]])
    totals = segment_sum(found["margins"], target, len(first))[target]
    return Bundle.of(margins=Ragged.from_lengths(totals, sizes))


def _select(
    spills: Sequence[Spill],
    buckets: slice,
    round_trip: tuple[Spill, Sequence[Spill], int],
    totals: tuple[Tensor, int, int],
    selection: Selection,
    finish: Callable[[Columns], Columns],
) -> Bundle:
    found = gather(spills, buckets)
    (asked, answers, number) = round_trip
    first, rule = distinct_rows([found["key"]])
    pooled = _pooled(found, rule, len(first))
    form = distinct_rows([rule, found["variant"].long()])[1]
    uses = segment_sum(found["count"], form, len(form))[form]
    example = segment_top_k(uses.double(), rule, len(first), 1)
    count = pooled["count"]

    answered = torch.cat([row_of(own.open().ragged("margins"), number) for own in answers])
    by_target = torch.empty_like(answered).index_copy(0, asked.open()["place"].long(), answered)
    target_side = by_target[distinct_rows([found["target_key"][first]])[1]].long()
    sources, source = distinct_rows([found["source_key"][first]])
    source_side = _margins(count, source, len(sources))[source]
    sides = (target_side, source_side), (source_side, target_side)
    channel = torch.stack([_conditional(count, *pair, *totals[:2]) for pair in sides], dim=1)

    merit = channel[:, 1] + selection.backward * channel[:, 0]
    merit = merit + found["bonus"][example] if "bonus" in found else merit
    margins = count, source_side[:, 0], target_side[:, 0]
    merit = merit.masked_fill(_pruned(*margins, found["size"][example], selection), -math.inf)
    order = found["order"][example].argsort(stable=True) if "order" in found else positions(merit)
    limit = selection.max_options or len(merit) + 1
    kept = order[segment_top_k(merit[order], source[order], len(sources), limit)]
    own = pooled | {"channel": channel, "source_count": source_side[:, 0]}
    described = select_columns({n: c for n, c in found.items() if n not in pooled}, example[kept])
    columns = described | select_columns(own, kept) | {"rule_total": totals[2]}
    return Bundle.of(**finish(columns))


def _conditional(count: Tensor, given: Tensor, other: Tensor, lost: Tensor, rules: int) -> Tensor:
    """log p(other | given), from both sides' `_margins`. What is discounted goes to the sides by
    their number of partners."""
    spare = given[:, 1] * lost[1] + given[:, 2] * lost[2] + given[:, 3] * lost[3]
    partners = other[:, 1:].sum(1).double() / max(rules, 1)
    return (
        ((count - lost[count.clamp(max=3)] + spare.double() * partners) / given[:, 0]).log().float()
    )


def _pruned(
    count: Tensor, source: Tensor, target: Tensor, size: Tensor, selection: Selection
) -> Tensor:
    rare = count < selection.prune.min_count
    if selection.prune.significance:
        # Just above what a rule scores whose sides were seen once, and then together.
        least = math.log(selection.sentences) + 0.01
        rare |= significance(count, source, target, selection.sentences) < least
    return (rare & (size > 1)) | ((count == 1) & (size.long() > selection.longest_singleton))


def significance(both: Tensor, first: Tensor, second: Tensor, total: int) -> Tensor:
    """Minus the log p-value of Fisher's exact test (Johnson and others 2007)."""
    scores: Tensor = call(_fisher, both.long(), first.long(), second.long(), total)
    return scores


@kernel
def _log_choose(n: int, k: int) -> float:
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


@kernel
def _fisher(both: Array, first: Array, second: Array, sentences: int) -> Array:
    scores = np.zeros(len(both))
    for row in range(len(both)):
        k = both[row]
        a = first[row]
        b = second[row]
        n = max(sentences, a + b - k)  # a side may occur several times in a sentence
        head = _log_choose(a, k) + _log_choose(n - a, b - k) - _log_choose(n, b)
        term = tail = 1.0
        while k < min(a, b) and 1e-9 * tail < term < 1e200:
            term *= (a - k) * (b - k) / ((k + 1) * (n - a - b + k + 1))
            tail = tail + term
            k = k + 1
        scores[row] = max(-head - math.log(tail), 0.0) if term < 1e200 else 0.0
    return scores

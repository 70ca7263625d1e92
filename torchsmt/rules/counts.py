"""From the rules that shards found to one scored and pruned table, in bounded memory.

Every system's table is counted here. Rules are bucketed by their source side, so one task sees all
rules of a source side, but only some of those of a target side. Counting thus takes three passes:

1. Each range of buckets counts its target sides, and spills a *request*, bucketed by target.
2. Each range of those buckets adds up the requests, and spills the totals as a *reply*.
3. Each range of the first pass reads its totals from the replies, and scores and prunes its rules.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsmt.jobs.scratch import Scratch, Spill, bucketed, drained, gather, row_of, rows_by_spill
from torchsmt.lm.counts import counts_of_counts
from torchsmt.lm.kneser_ney import modified_discounts
from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import Ragged, positions
from torchsmt.ops.records import Columns, cat_columns, select_columns
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.progress import log
from torchsmt.rules.settings import PruneSettings, Smoothing
from torchsmt.rules.table import RuleTable
from torchsmt.storage.files import Bundle

# The bytes that a reduce task needs for each byte that it gathers.
_RULE_EXPANSION = 4
_REQUEST_EXPANSION = 8


@dataclass(frozen=True)
class Selection:
    """Says which rules stay.

    Each source side keeps its best by log p(target | source), plus `backward` times
    log p(source | target), plus the column `bonus` if there is one.
    """

    smoothing: Smoothing
    max_options: int  # 0 keeps all
    prune: PruneSettings
    sentences: int  # in the corpus
    backward: float = 0.3
    longest_singleton: int = 1 << 30  # source words of a rule that was seen once


@dataclass(frozen=True)
class _CorpusTotals:
    """What scoring needs to know about the rules of the whole corpus."""

    discounts: Tensor  # [4]: what counts of 0, 1, 2, and 3 or more lose
    distinct_rules: int
    occurrences: int  # the sum of all rules' counts


@dataclass(frozen=True)
class _ScoringTask:
    """One range of buckets in the third pass."""

    spills: Sequence[Spill]
    buckets: slice
    request: Spill  # what the first pass made of these buckets
    replies: Sequence[Spill]
    reply_row: int  # the row of each reply that answers `request`
    totals: _CorpusTotals
    selection: Selection
    finish: Callable[[Columns], Columns]


def merged_occurrences(found: Columns) -> tuple[Tensor, Columns]:
    """Returns the first occurrence of each (`key`, `variant`), and columns with a row for each.

    The occurrences' columns are the hashes `key`, `source_key` and `target_key`; `variant`, which
    tells apart forms of a rule, of which the commonest is stored; `count`; and if wanted `tallies`,
    which add up.
    """
    variant_to_row, row_to_variant = distinct_rows([found["key"], found["variant"].long()])
    columns = select_columns(found, variant_to_row)
    columns |= _pooled_columns(found, row_to_variant, len(variant_to_row))
    return variant_to_row, columns


def spill_rules(columns: Columns) -> Bundle:
    """Returns a map task's output: its rules, bucketed by their source side.

    Besides the columns of `merged_occurrences` there must be `size`, the words on the source side,
    and `path`, its way through the trie. There may be `order`, if ties are not to go to the first
    seen; `bags`, a `Ragged` whose rows pool; and any other column.
    """
    return bucketed(columns, columns["source_key"])


def score_rules(
    scratch: Scratch,
    spills: Sequence[Spill],
    selection: Selection,
    finish: Callable[[Columns], Columns],
) -> Columns:
    """Returns the columns of the rules that stay, as `finish` makes them.

    `finish` must be importable, and must leave `path`. It gets the columns of the spills, and:

    - `channel`, [rule, 2]: log p(source | target) and log p(target | source);
    - `source_count`, [rule]: the total count of the rule's source side;
    - `rule_total`, one number: the total count of all rules.
    """
    rule_ranges = scratch.ranges(spills, _RULE_EXPANSION)
    requests = scratch.spill(_count_targets, ((spills, buckets) for buckets in rule_ranges))
    totals = _corpus_totals(requests, selection.smoothing)

    request_ranges = scratch.ranges(requests, _REQUEST_EXPANSION)
    replies = scratch.spill(_total_targets, ((requests, buckets) for buckets in request_ranges))

    tasks = (
        _ScoringTask(
            spills=spills,
            buckets=buckets,
            request=requests[number],
            replies=replies,
            reply_row=number,
            totals=totals,
            selection=selection,
            finish=finish,
        )
        for number, buckets in enumerate(rule_ranges)
    )
    kept = scratch.spills(_score_and_prune, ((task,) for task in tasks))
    columns = scratch.join(drained(kept)).columns()
    for spill in (*spills, *requests, *replies):
        spill.discard()
    log.info("%s of %s rules kept", f"{len(columns['path']):,}", f"{totals.distinct_rules:,}")
    return columns


def build_rule_table(scratch: Scratch, columns: Columns) -> RuleTable:
    """Returns the table of the columns from `score_rules`.

    It empties `columns`, so that each is unmapped as soon as it has been sorted.
    """
    path = columns.pop("path")
    popped_columns = ((name, columns.pop(name)) for name in list(columns))
    return RuleTable.build(path, popped_columns, scratch.workspace)


def _corpus_totals(requests: Sequence[Spill], smoothing: Smoothing) -> _CorpusTotals:
    """Returns the totals of what the tasks of the first pass counted."""
    histogram = sum(torch.tensor(request.open()["histogram"]) for request in requests)
    assert isinstance(histogram, Tensor)
    if smoothing == "kneser-ney" and histogram.any():
        discounts = modified_discounts(histogram, "rules")
    else:
        discounts = torch.zeros(4, dtype=torch.float64)
    occurrences = sum(request.open()["total"] for request in requests)
    return _CorpusTotals(discounts, distinct_rules=int(histogram.sum()), occurrences=occurrences)


def _pooled_columns(rows: Columns, row_to_group: Tensor, group_count: int) -> Columns:
    """Returns each group's summed `count` and `tallies`, and its `bags` end to end, if present.

    With the groups [0, 1, 0], the bags [[a], [b], [c, d]] become [[a, c, d], [b]].
    """
    pooled: Columns = {}
    for name in ("count", "tallies"):
        if name in rows:
            pooled[name] = segment_sum(rows[name], row_to_group, group_count)
    if "bags" in rows:
        sorted_groups, rows_by_group = row_to_group.sort(stable=True)
        group_to_rows = Ragged.from_rows(rows_by_group, sorted_groups, group_count)
        pooled["bags"] = rows["bags"].join(group_to_rows)
    return pooled


def _margins(count: Tensor, rule_to_side: Tensor, side_count: int) -> Tensor:
    """Returns [side, 4]: its rules' total count, and how many have a count of 1, of 2 and of more.

    A side whose rules have the counts 1, 1 and 5 gets the row [7, 2, 0, 1].
    """
    rule_to_cell = rule_to_side * 4 + count.clamp(max=3)
    margins = rule_to_cell.bincount(minlength=4 * side_count).view(side_count, 4)
    margins[:, 0] = segment_sum(count.long(), rule_to_side, side_count)
    return margins


def _count_targets(spills: Sequence[Spill], buckets: slice) -> Bundle:
    """Returns a request: the `key` and `margins` of each target side in these buckets.

    Bucketing reorders the target sides, so `place` keeps the number that each has here. The request
    also has the `histogram` and the `total` of its rules' counts.
    """
    rows = gather(spills, buckets, ("key", "target_key", "count"))
    rule_to_row, row_to_rule = distinct_rows([rows["key"]])
    count = segment_sum(rows["count"], row_to_rule, len(rule_to_row))  # [rule]
    target_key = rows["target_key"][rule_to_row]  # [rule]
    target_to_rule, rule_to_target = distinct_rows([target_key])
    margins = _margins(count, rule_to_target, len(target_to_rule)).int()  # [target side, 4]
    columns = {
        "key": target_key[target_to_rule],
        "margins": margins,
        "place": positions(target_to_rule).int(),
    }
    histogram = counts_of_counts(count).tolist()
    return bucketed(columns, columns["key"], histogram=histogram, total=int(count.sum()))


def _total_targets(requests: Sequence[Spill], buckets: slice) -> Bundle:
    """Returns a reply: the whole corpus's `margins` of the target sides in these buckets.

    It has a row for each request. If one lists the target sides [x, y] and another lists [y], the
    reply is [[margins of x, margins of y], [margins of y]].
    """
    parts = rows_by_spill(requests, buckets, ("key", "margins"))
    rows = cat_columns(parts)
    rows_per_request = torch.tensor([len(part["key"]) for part in parts])
    target_to_row, row_to_target = distinct_rows([rows["key"]])
    margins = segment_sum(rows["margins"], row_to_target, len(target_to_row))  # [target side, 4]
    margins = margins[row_to_target]  # [row, 4]
    return Bundle.of(margins=Ragged.from_lengths(margins, rows_per_request))


def _score_and_prune(task: _ScoringTask) -> Bundle:
    """Returns the finished columns of the rules that stay in one range of buckets."""
    selection = task.selection
    rows = gather(task.spills, task.buckets)  # a row for each variant of a rule in each shard
    rule_to_first_row, row_to_rule = distinct_rows([rows["key"]])
    rule_count = len(rule_to_first_row)
    pooled = _pooled_columns(rows, row_to_rule, rule_count)
    rule_to_stored_row = _commonest_variants(rows, row_to_rule, rule_count)
    count = pooled["count"]  # [rule]

    target_margins = _target_margins(task, rows["target_key"][rule_to_first_row])  # [rule, 4]
    source_to_rule, rule_to_source = distinct_rows([rows["source_key"][rule_to_first_row]])
    source_margins = _margins(count, rule_to_source, len(source_to_rule))  # [source side, 4]
    source_margins = source_margins[rule_to_source]  # [rule, 4]
    source_count = source_margins[:, 0]
    target_count = target_margins[:, 0]
    channel = _channel_scores(count, source_margins, target_margins, task.totals)  # [rule, 2]

    source_given_target, target_given_source = channel.unbind(1)
    score = target_given_source + selection.backward * source_given_target
    if "bonus" in rows:
        score = score + rows["bonus"][rule_to_stored_row]
    source_size = rows["size"][rule_to_stored_row]
    is_pruned = _is_pruned(count, source_count, target_count, source_size, selection)
    score = score.masked_fill(is_pruned, -math.inf)

    # Of rules with equal scores, the earlier in `tie_order` is the better.
    if "order" in rows:
        tie_order = rows["order"][rule_to_stored_row].argsort(stable=True)
    else:
        tie_order = positions(score)
    limit = selection.max_options or rule_count + 1
    kept = segment_top_k(score[tie_order], rule_to_source[tie_order], len(source_to_rule), limit)
    kept = tie_order[kept]

    row_columns = {name: column for name, column in rows.items() if name not in pooled}
    rule_columns = pooled | {"channel": channel, "source_count": source_count}
    columns = select_columns(row_columns, rule_to_stored_row[kept])
    columns |= select_columns(rule_columns, kept)
    columns["rule_total"] = task.totals.occurrences
    return Bundle.of(**task.finish(columns))


def _commonest_variants(rows: Columns, row_to_rule: Tensor, rule_count: int) -> Tensor:
    """Returns, for each rule, the first row of its commonest variant."""
    row_to_variant = distinct_rows([row_to_rule, rows["variant"].long()])[1]
    variant_count = segment_sum(rows["count"], row_to_variant, len(row_to_variant))
    variant_count = variant_count[row_to_variant]  # [row]
    return segment_top_k(variant_count.double(), row_to_rule, rule_count, 1)


def _target_margins(task: _ScoringTask, target_key: Tensor) -> Tensor:
    """Returns [rule, 4]: the whole corpus's `_margins` of each rule's target side."""
    replied = torch.cat(  # [row of the request, 4]
        [row_of(reply.open().ragged("margins"), task.reply_row) for reply in task.replies]
    )
    request_row_to_target = task.request.open()["place"].long()
    margins = torch.empty_like(replied).index_copy(0, request_row_to_target, replied)
    # This numbers the target sides just as `_count_targets` did.
    rule_to_target = distinct_rows([target_key])[1]
    return margins[rule_to_target].long()


def _channel_scores(
    count: Tensor, source_margins: Tensor, target_margins: Tensor, totals: _CorpusTotals
) -> Tensor:
    """Returns [rule, 2]: log p(source | target) and log p(target | source)."""
    source_given_target = _log_conditional(count, target_margins, source_margins, totals)
    target_given_source = _log_conditional(count, source_margins, target_margins, totals)
    return torch.stack([source_given_target, target_given_source], dim=1)


def _log_conditional(
    count: Tensor, given_margins: Tensor, other_margins: Tensor, totals: _CorpusTotals
) -> Tensor:
    """Returns log p(other side | given side) for each rule, from both sides' `_margins`.

    What is discounted goes to the other sides by their number of distinct rules, as in Kneser-Ney.
    """
    discounts = totals.discounts
    given_count, seen_once, seen_twice, seen_more = given_margins.unbind(1)
    freed_count = seen_once * discounts[1] + seen_twice * discounts[2] + seen_more * discounts[3]
    continuation_probability = other_margins[:, 1:].sum(1).double() / max(totals.distinct_rules, 1)
    smoothed_count = count - discounts[count.clamp(max=3)]
    smoothed_count = smoothed_count + freed_count.double() * continuation_probability
    return (smoothed_count / given_count).log().float()


def _is_pruned(
    count: Tensor,
    source_count: Tensor,
    target_count: Tensor,
    source_size: Tensor,
    selection: Selection,
) -> Tensor:
    """Returns, for each rule, whether it is dropped whatever its score."""
    is_rare = count < selection.prune.min_count
    if selection.prune.significance:
        # Just above what a rule scores whose sides were seen once, and then together.
        threshold = math.log(selection.sentences) + 0.01
        is_rare |= significance(count, source_count, target_count, selection.sentences) < threshold
    is_long_singleton = (count == 1) & (source_size.long() > selection.longest_singleton)
    return (is_rare & (source_size > 1)) | is_long_singleton


def significance(both: Tensor, first: Tensor, second: Tensor, total: int) -> Tensor:
    """Returns minus the log p-value of Fisher's exact test (Johnson and others 2007).

    In `total` sentences, two things occur `first` and `second` times, and `both` times together.
    """
    scores: Tensor = call(_fisher, both.long(), first.long(), second.long(), total)
    return scores


@kernel
def _log_choose(n: int, k: int) -> float:
    """Returns the log of the binomial coefficient."""
    return math.lgamma(n + 1) - math.lgamma(k + 1) - math.lgamma(n - k + 1)


@kernel
def _fisher(
    joint_counts: Array, source_counts: Array, target_counts: Array, sentences: int
) -> Array:
    """Returns minus the log of the hypergeometric probability of each joint count or more."""
    scores = np.zeros(len(joint_counts))
    for row in range(len(joint_counts)):
        joint = joint_counts[row]
        source = source_counts[row]
        target = target_counts[row]
        # A side may occur several times in a sentence.
        total = max(sentences, source + target - joint)
        log_probability = (  # of exactly the joint count
            _log_choose(source, joint)
            + _log_choose(total - source, target - joint)
            - _log_choose(total, target)
        )
        # Add up the probabilities of this joint count and higher ones, as multiples of that one.
        term = 1.0
        tail = 1.0
        while joint < min(source, target) and 1e-9 * tail < term < 1e200:
            numerator = (source - joint) * (target - joint)
            denominator = (joint + 1) * (total - source - target + joint + 1)
            term *= numerator / denominator
            tail = tail + term
            joint = joint + 1
        scores[row] = max(-log_probability - math.log(tail), 0.0) if term < 1e200 else 0.0
    return scores

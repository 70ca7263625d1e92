"""Both forms of every primitive against a plain Python statement of what it computes."""

import math
import random

import pytest
import torch

from torchsmt.ops.envelope import upper_envelopes
from torchsmt.ops.hashing import KeyIndex, recombine, split_key
from torchsmt.ops.ngrams import number_sequences, spell_out
from torchsmt.ops.ragged import Ragged, expand_ranges
from torchsmt.ops.segments import (
    by_segment_and_score,
    is_in_top_k,
    segment_logsumexp,
    segment_top_k,
    stable_sort,
    top_sums,
    within_margin,
)

pytestmark = pytest.mark.usefixtures("both_forms")
SEEDS = range(60)


def longs(values):
    return torch.tensor(values, dtype=torch.int64)


def tied_scores(rng, size):
    return [rng.choice([-math.inf, *range(8)]) / 2 for _ in range(size)]


def plain_top(scores, segments, count, k, margin):
    kept = []
    for segment in range(count):
        own = [i for i, s in enumerate(segments) if s == segment and scores[i] > -math.inf]
        own.sort(key=lambda i: -scores[i])
        kept += [i for i in own[:k] if scores[i] >= scores[own[0]] - margin]
    return kept


def test_ragged_rows_can_be_selected_joined_and_padded():
    rows = Ragged.from_lists([[1, 2], [], [3], [4, 5, 6]])
    assert rows.select(longs([3, 1, 1, 0, 0, 2])).tolist() == [
        [4, 5, 6],
        [],
        [],
        [1, 2],
        [1, 2],
        [3],
    ]
    assert rows.select(longs([])).tolist() == []
    assert rows.join(Ragged.from_lists([[2, 0], [], [1]])).tolist() == [[3, 1, 2], [], []]
    assert rows.padded(-1).tolist() == [[1, 2, -1], [-1, -1, -1], [3, -1, -1], [4, 5, 6]]
    assert [x.tolist() for x in expand_ranges(longs([5, 9, 2]), longs([2, 0, 1]))] == [
        [0, 0, 2],
        [5, 6, 2],
    ]
    with pytest.raises((IndexError, RuntimeError)):
        rows.select(longs([4]))


def test_top_k_and_margin():
    for seed in SEEDS:
        rng = random.Random(seed)
        size, k, margin = rng.randrange(200), rng.randint(1, 40), rng.choice([0, 1, math.inf])
        scores, segments = tied_scores(rng, size), [rng.randrange(4) for _ in range(size)]
        arguments = torch.tensor(scores), longs(segments), 5
        assert segment_top_k(*arguments, k, margin).tolist() == plain_top(
            scores, segments, 5, k, margin
        )
        mask = is_in_top_k(*arguments, k, margin)
        assert mask.nonzero().flatten().tolist() == sorted(
            plain_top(scores, segments, 5, k, margin)
        )
        assert segment_top_k(*arguments, 1).tolist() == plain_top(scores, segments, 5, 1, 0)
        finite = [i for i in within_margin(*arguments, margin).tolist() if scores[i] > -math.inf]
        assert finite == sorted(plain_top(scores, segments, 5, size, margin))


@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_one_sort_orders_scores_of_any_sign_within_segments(dtype):
    rng = random.Random(0)
    scores = rng.choices([-math.inf, -3e38, -1.5, -1e-30, -0.0, 0.0, 1e-30, 2.0, math.inf], k=200)
    segments = rng.choices([0, 1, 2**30], k=200)
    order = by_segment_and_score(torch.tensor(scores, dtype=dtype), longs(segments))
    assert order.tolist() == sorted(range(200), key=lambda i: (segments[i], -scores[i]))


@pytest.mark.parametrize("keys", [[], [3], [2, -1, 2, 0, -1], [2**62, -(2**63), 5, 5]])
def test_a_stable_sort_of_narrow_or_wide_keys(keys):
    in_order, order = stable_sort(longs(keys))
    assert in_order.tolist() == sorted(keys)
    assert order.tolist() == sorted(range(len(keys)), key=keys.__getitem__)


def test_rows_and_their_values_name_each_other():
    value_to_row = longs([1, 1, 3, 4, 4, 4])
    rows = Ragged.from_rows(torch.arange(6), value_to_row, 6)
    assert rows.tolist() == [[], [0, 1], [], [2], [3, 4, 5], []]
    assert rows.value_to_row.tolist() == value_to_row.tolist()


def test_top_sums():
    for seed in SEEDS:
        rng = random.Random(seed)
        lists = [sorted(tied_scores(rng, rng.randint(1, 6)), reverse=True) for _ in range(5)]
        values = [value for row in lists for value in row]
        rows = [(rng.randrange(5), rng.randrange(3)) for _ in range(rng.randrange(30))]
        base, k, margin = tied_scores(rng, len(rows)), rng.randint(1, 20), rng.choice([1, math.inf])
        start = [sum(map(len, lists[:which])) for which, _ in rows]
        length, segments = [len(lists[which]) for which, _ in rows], [s for _, s in rows]
        sums = [(i, start[i] + j) for i in range(len(rows)) for j in range(length[i])]
        totals = [base[i] + values[j] for i, j in sums]
        kept = plain_top(totals, [segments[i] for i, _ in sums], 3, k, margin)
        ranges = longs(start), longs(length), torch.tensor(values)
        row, column = top_sums(torch.tensor(base), *ranges, longs(segments), 3, k, margin)
        expected = sorted((sums[n] for n in kept), key=lambda s: (segments[s[0]], s))
        assert list(zip(row.tolist(), column.tolist(), strict=True)) == expected


def test_logsumexp_of_an_impossible_segment_has_no_nan_gradient():
    values = torch.tensor([0.0, 0.0, -math.inf], requires_grad=True)
    total = segment_logsumexp(values, longs([0, 0, 1]), 3)
    assert total.tolist() == pytest.approx([math.log(2), -math.inf, -math.inf])
    total.backward(torch.ones(3))
    assert values.grad.tolist() == [0.5, 0.5, 0.0]


@pytest.mark.parametrize("size", [0, 1, 2, 1000])
def test_key_index(size):
    rng = random.Random(size)
    keys = [rng.randrange(-(2**63), 2**63) for _ in range(size // 2)] + list(
        range(size - size // 2)
    )
    index, slot_to_key = KeyIndex.build(longs(keys))
    assert slot_to_key[index(longs(keys))].tolist() == list(range(size))
    assert index.keys().tolist() == longs(keys)[slot_to_key].tolist()
    assert index(torch.arange(5000, 6000)).tolist() == [-1] * 1000


@pytest.mark.parametrize("size", [1, 255, 256, 5000])
def test_a_fixed_number_of_rounds_finds_every_key(size):
    index, _ = KeyIndex.build(torch.arange(size) ** 2 << 32)
    index.place_windows()
    assert (index.window_starts is not None) == (size >= 256)
    assert index.first_not_below(index.scrambled).tolist() == list(range(size))
    extremes = index.first_not_below(longs([-(2**63), 2**63 - 1]))
    assert extremes.tolist() == [0, size - 1]


def test_best_of_equals():
    for seed in SEEDS:
        rng = random.Random(seed)
        size = rng.randrange(80)
        keys = [(rng.choice([0, 2**40, -1]), rng.randrange(3)) for _ in range(size)]
        scores = tied_scores(rng, size)
        expected = [
            max((j for j in range(size) if keys[j] == key), key=scores.__getitem__) for key in keys
        ]
        columns = [longs([key[c] for key in keys]) for c in range(2)]
        assert recombine(columns, torch.tensor(scores)).tolist() == expected


def test_upper_envelopes_name_the_highest_line_everywhere():
    for seed in SEEDS:
        rng = random.Random(seed)
        rows = [
            [(rng.randint(-4, 4), rng.randint(-3, 3)) for _ in range(rng.randint(1, 12))]
            for _ in range(3)
        ]
        lines = [line for row in rows for line in row]
        heights = Ragged.from_lengths(
            torch.tensor([float(h) for h, _ in lines]), longs(list(map(len, rows)))
        )
        first, *changes = upper_envelopes(heights, torch.tensor([float(s) for _, s in lines]))
        changes = list(zip(*(column.tolist() for column in changes), strict=True))
        for x in (step / 7.3 + 0.001 for step in range(-70, 70)):
            leaders = first.tolist()
            for at, before, after in changes:
                if at < x:
                    leaders[leaders.index(before)] = after
            assert [lines[i] for i in leaders] == [
                max(row, key=lambda n: n[0] + x * n[1]) for row in rows
            ]


def test_sequences_get_one_node_each():
    rows = Ragged.from_lists([[5, 6], [], [6, 5], [5, 6], [5]])
    trie, nodes = number_sequences(rows)
    assert len(trie) == 1 + 2 + 2
    assert spell_out(*split_key(trie.keys), nodes).tolist() == rows.tolist()
    assert nodes[0] == nodes[3] != nodes[2]

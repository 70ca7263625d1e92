import itertools
import math
import random
from collections import Counter, defaultdict

import pytest
import torch

from torchsmt.align.links import Linked
from torchsmt.align.phrases import extract
from torchsmt.ops.ragged import Ragged
from torchsmt.rules.counts import significance
from torchsmt.rules.settings import PruneSettings
from torchsmt.systems.phrase.scoring import build_table
from torchsmt.systems.phrase.settings import TableSettings


def random_pair(rng):
    source, target = ([rng.randint(3, 6) for _ in range(rng.randint(1, 7))] for _ in range(2))
    cells = itertools.product(range(len(source)), range(len(target)))
    return source, target, [(i, j) for i, j in cells if rng.random() < (0.6 if i == j else 0.08)]


def tensors(pairs):
    source, target, links = zip(*pairs, strict=True)
    return Ragged.from_lists(source), Ragged.from_lists(target), Ragged.from_pairs(links)


@pytest.mark.parametrize("seed", range(30))
def test_extraction_finds_exactly_the_consistent_pairs(seed):
    source, target, links = pair = random_pair(random.Random(seed))
    spans = [
        [(a, n) for a in range(len(s)) for n in (1, 2, 3) if a + n <= len(s)]
        for s in (source, target)
    ]
    expected = []
    for (a, n), (b, m) in itertools.product(*spans):
        inside = [(a <= i < a + n, b <= j < b + m) for i, j in links]
        if (True, True) in inside and all(left == right for left, right in inside):
            expected.append((a, n, b, m))
    found = extract(*tensors([pair]), max_length=3)
    columns = found.source_start, found.source_length, found.target_start, found.target_length
    assert sorted(map(tuple, torch.stack(columns, dim=1).tolist())) == expected


def test_smoothing_moves_mass_from_rare_pairs_and_pruning_caps_options():
    rng = random.Random(0)
    corpus = tensors([random_pair(rng) for _ in range(300)])
    totals = {}
    for smoothing in ("none", "kneser-ney"):
        source, pairs = build_table(
            Linked(*corpus), TableSettings(smoothing=smoothing, max_options=0)
        ).entries()
        totals[smoothing] = defaultdict(float)
        for phrase, score in zip(
            source.tolist(), pairs["scores"][:, 2].exp().tolist(), strict=True
        ):
            totals[smoothing][tuple(phrase)] += score
    assert list(totals["none"].values()) == pytest.approx([1] * len(totals["none"]))
    assert all(0 < total < 1 for total in totals["kneser-ney"].values())
    source, _ = build_table(Linked(*corpus), TableSettings(max_options=2)).entries()
    assert max(Counter(map(tuple, source.tolist())).values()) == 2


@pytest.mark.parametrize("counts", [(1, 1, 1), (1, 1, 9), (3, 5, 4), (2, 30, 40), (12, 30, 20)])
def test_significance_is_fishers_exact_test(counts):
    (both, first, second), total = counts, 100
    ways = (
        math.comb(first, k) * math.comb(total - first, second - k) for k in range(both, second + 1)
    )
    expected = -math.log(sum(ways) / math.comb(total, second))
    assert float(significance(*torch.tensor(counts)[:, None], total)) == pytest.approx(
        expected, abs=1e-6
    )


@pytest.mark.parametrize(
    ("prune", "phrases"),
    [
        (PruneSettings(), {(3, 4), (5, 6), (7, 8)}),
        (PruneSettings(min_count=2), {(3, 4), (7, 8)}),
        (PruneSettings(significance=True), {(3, 4)}),
    ],
)
def test_pruning_drops_rare_or_insignificant_phrases_and_changes_no_score(prune, phrases):
    # "7 8" has six translations, twice each, and all of them translate "9" more often.
    pairs = [([3, 4], [3, 4])] * 3 + [([5, 6], [5, 6])]
    pairs += [(source, [word]) for word in range(7, 13) for source in [[7, 8]] * 2 + [[9]] * 3]
    links = Ragged.from_pairs([(i, min(i, len(t) - 1)) for i in range(len(s))] for s, t in pairs)
    corpus = Linked(*map(Ragged.from_lists, zip(*pairs, strict=True)), links)

    def rules(prune):
        source, columns = build_table(corpus, TableSettings(), prune).entries()
        rows = zip(
            source.tolist(), columns["target"].tolist(), columns["scores"].tolist(), strict=True
        )
        return {tuple(map(tuple, row)) for row in rows}

    kept, every = rules(prune), rules(PruneSettings())
    assert {row[0] for row in kept if len(row[0]) > 1} == phrases
    assert {row for row in every if len(row[0]) == 1} <= kept <= every

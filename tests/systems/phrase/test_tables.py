import itertools
import random
from collections import Counter, defaultdict

import pytest
import torch

from torchsmt.align.phrases import extract
from torchsmt.ops.ragged import Ragged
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
            *corpus, TableSettings(smoothing=smoothing, max_options=0)
        ).entries()
        totals[smoothing] = defaultdict(float)
        for phrase, score in zip(
            source.tolist(), pairs["scores"][:, 2].exp().tolist(), strict=True
        ):
            totals[smoothing][tuple(phrase)] += score
    assert list(totals["none"].values()) == pytest.approx([1] * len(totals["none"]))
    assert all(0 < total < 1 for total in totals["kneser-ney"].values())
    source, _ = build_table(*corpus, TableSettings(max_options=2)).entries()
    assert max(Counter(map(tuple, source.tolist())).values()) == 2

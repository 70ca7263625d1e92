import itertools

import pytest
import torch

from torchsmt.metrics.bleu import Bleu
from torchsmt.ops.ragged import Ragged
from torchsmt.tune.contract import Pool, Problem
from torchsmt.tune.line_search import line_search
from torchsmt.tune.mert import mert
from torchsmt.tune.powell import powell
from torchsmt.tune.settings import TuneSettings
from torchsmt.tune.surface import ErrorSurface

pytestmark = pytest.mark.usefixtures("both_forms")


def random_pool(seed, sentences, size):
    """Quality follows the first feature less the second."""
    random = torch.Generator().manual_seed(seed)
    features = torch.randn(sentences * size, 4, generator=random)
    matches = (5 + 1.5 * (features[:, :1] - features[:, 1:2])).round().clamp(1, 10).long()
    lengths = torch.randint(10, 13, (len(features), 1), generator=random)
    statistics = torch.cat([matches.expand(-1, 4), lengths.expand(-1, 4), lengths * 0 + 11], dim=1)
    return Pool(torch.arange(sentences).repeat_interleave(size), features, statistics)


@pytest.mark.parametrize("seed", range(10))
def test_line_search_finds_the_best_of_all_intervals(seed):
    pool = random_pool(seed, 4, 5)
    weights, direction = torch.randn(2, 4, generator=torch.Generator().manual_seed(seed))
    height, slope = pool.features @ weights, pool.features @ direction
    rivals = [(a, b) for a, b in itertools.combinations(range(20), 2) if a // 5 == b // 5]
    crossings = sorted(float((height[a] - height[b]) / (slope[b] - slope[a])) for a, b in rivals)
    probes = [
        crossings[0] - 1,
        crossings[-1] + 1,
        *(sum(p) / 2 for p in itertools.pairwise(crossings)),
    ]

    def bleu_at(step):
        return float(Bleu.score(pool.best_statistics(weights + step * direction)))

    step, score = line_search(
        Ragged.from_rows(height, pool.sentence, 4), slope, pool.statistics, Bleu.score
    )
    assert score == pytest.approx(max(map(bleu_at, probes)))
    assert bleu_at(step) == pytest.approx(score)


@pytest.mark.parametrize("tuner", [mert, powell])
def test_finds_the_planted_direction_and_respects_fixed_weights(tuner):
    pool, tunable = random_pool(0, 60, 12), torch.tensor([True, True, True, False])
    start = torch.tensor([-1.0, 1.0, 1.0, 0.01])

    def solve():
        weights = start
        for _ in range(3):  # since each step has a price
            problem = Problem(pool, Bleu.score, weights, tunable, start)
            random = torch.Generator().manual_seed(1)
            weights = tuner(problem, TuneSettings(restarts=1), random).weights
        return weights

    weights, again = solve(), solve()
    assert weights.tolist() == pytest.approx([0.5, -0.5, 0, 0.01], abs=0.12)
    assert weights[3] == pytest.approx(0.01)
    assert torch.equal(weights, again)


def test_an_anchor_holds_the_weights_near_their_start():
    pool, start = random_pool(0, 60, 12), torch.tensor([0.1, 0.1, 0.4, 0.4])
    problem = Problem(pool, Bleu.score, start, start > 0, start)
    moved = [
        mert(problem, TuneSettings(anchor=a), torch.Generator().manual_seed(1)).weights - start
        for a in (0, 30, 1e5)
    ]
    assert moved[0].norm() > moved[1].norm() > 0.01 > moved[2].norm()


def test_merging_keeps_each_hypothesis_once():
    old, new = random_pool(0, 3, 2), random_pool(1, 3, 1)
    merged = old.merged(new).merged(old)
    assert merged.sentence.tolist() == [0, 0, 0, 1, 1, 1, 2, 2, 2]
    assert torch.equal(merged.features[2::3], new.features)


def test_a_feature_that_varies_only_by_rounding_is_not_tuned():
    pool = random_pool(0, 5, 10)
    pool.features[:, 3] *= 1e-7
    weights = torch.ones(4)
    problem = Problem(pool, Bleu.score, weights, weights > 0, weights, None)
    assert ErrorSurface(problem, 0).is_free.tolist() == [True, True, True, False]

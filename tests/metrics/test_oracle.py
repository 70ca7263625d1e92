import itertools

import pytest

from tests.tune.test_mert import random_pool
from torchsmt.metrics.bleu import Bleu
from torchsmt.metrics.oracle import oracle_score


@pytest.mark.parametrize("seed", range(5))
def test_the_oracle_finds_the_best_choice_on_small_lists(seed):
    pool = random_pool(seed, 4, 3)
    choices = itertools.product(*(range(3 * s, 3 * s + 3) for s in range(4)))
    best = max(float(Bleu.score(pool.statistics[list(rows)].sum(0))) for rows in choices)
    assert oracle_score(pool.sentence, pool.statistics, Bleu.score) == pytest.approx(best)

import random

import pytest
import torch

from torchsmt.lm.conditional import estimate_conditional
from torchsmt.ops.ragged import Ragged


@pytest.mark.parametrize("min_count", [1, 2])
def test_every_context_sums_to_one(min_count):
    rng = random.Random(0)
    events = [rng.choices(range(1, 7), k=rng.randint(1, 4)) for _ in range(150)]
    model = estimate_conditional([Ragged.from_lists(events)], 8, 4, min_count)
    states = torch.arange(len(model.automaton.backoff_score))
    scores = model.step(states.repeat_interleave(8), torch.arange(8).repeat(len(states)))[0]
    assert scores.view(-1, 8).exp().sum(1).tolist() == pytest.approx([1] * len(states), abs=1e-5)


def test_absolute_discounting():
    model = estimate_conditional([Ragged.from_lists([[3, 4], [3, 4], [3, 5]])], 6, 2)
    after = model.step(torch.tensor([0]), torch.tensor([3]))[1]
    discount = 1 / 3
    unigram = (2 - discount) / 3 + (2 * discount / 3) / 6
    expected = (2 - discount) / 3 + (2 * discount / 3) * unigram
    assert float(model.step(after, torch.tensor([4]))[0].exp()) == pytest.approx(expected)

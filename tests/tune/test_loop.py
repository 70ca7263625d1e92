"""What holds for every tuner."""

import logging
from dataclasses import replace

import pytest
import torch

import torchsmt
from tests.toy import lines_of
from torchsmt.tune import loop
from torchsmt.tune.contract import Pool, Problem, Solution
from torchsmt.tune.risk import risk
from torchsmt.tune.settings import TuneSettings
from torchsmt.tune.surface import ErrorSurface

LIST_TUNERS = ["mert", "powell", "risk", "pro", "mira"]


@pytest.fixture
def dev(toy_files):
    return lines_of(toy_files / "dev.src"), lines_of(toy_files / "dev.tgt")


@pytest.mark.parametrize("tuner", LIST_TUNERS)
@pytest.mark.parametrize("metric", ["chrf", "chrf++"])
def test_chrf_mends_bad_weights(toy_folder, dev, tuner, metric):
    model = torchsmt.load(toy_folder, {"tune": {"metric": metric, "rounds": 4}})
    for penalty in range(5, 30):  # the mildest that makes the output too long
        model.system("phrase").scorer.set_weights({"WordPenalty0": -penalty / 100})
        if model.translate(dev[0][:3], system="phrase") != dev[1][:3]:
            break
    assert model.translate(dev[0], system="phrase") != dev[1]
    assert model.tune(*dev, system="phrase", tuner=tuner) > 97


def test_weights_that_are_worse_than_the_start_are_not_kept(toy_model, dev, monkeypatch, caplog):
    scorer = toy_model.engine.system("phrase").scorer
    before = scorer.weights.clone()
    wordy = before.clone()
    wordy[scorer.columns["WordPenalty0"]] = -5.0
    monkeypatch.setitem(loop.TUNERS, "mert", lambda *_: Solution(wordy))
    with caplog.at_level(logging.WARNING):
        toy_model.tune(*dev, system="phrase", tuner="mert")
    assert torch.equal(scorer.weights, before)
    assert "Tuning gained nothing" in caplog.text


def test_a_feature_that_is_seldom_in_play_is_not_free_to_move():
    sentence = torch.arange(100).repeat_interleave(2)
    is_second = torch.arange(200) % 2
    features = torch.stack([is_second, is_second * (sentence == 0)], dim=1).float()
    weights = torch.tensor([1.0, 0.0])
    pool = Pool(sentence, features, features)
    problem = Problem(pool, torch.sum, weights, torch.tensor([True, True]), weights)
    common, seldom = ErrorSurface(problem, 0).penalty_coefficients(weights, 1.0).tolist()
    assert (common, seldom) == pytest.approx((1, 0.2 / 0.5))  # not 1 and 0.01


def test_a_feature_with_a_fixed_weight_cannot_be_amplified():
    """The last feature knows the answers. The first, which outweighs it, is merely a good guess."""
    random = torch.Generator().manual_seed(0)
    sentence = torch.arange(200).repeat_interleave(5)
    quality = torch.rand(1000, generator=random)
    guess = quality + torch.randn(1000, generator=random)
    seldom = (torch.arange(1000) == 1).float()
    pool = Pool(sentence, torch.stack([guess, seldom, quality], dim=1), quality[:, None])
    weights = torch.tensor([0.5, 0.5, 0.3])
    tunable = torch.tensor([True, True, False])
    problem = Problem(pool, lambda total: total[..., 0] / 2, weights, tunable, weights)
    for _ in range(5):
        problem = replace(problem, weights=risk(problem, TuneSettings(), random).weights)
    assert float(problem.weights[0]) == pytest.approx(0.5, rel=0.1)

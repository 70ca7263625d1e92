"""What holds for every tuner."""

import logging

import pytest
import torch

import torchsmt
from tests.toy import lines_of
from torchsmt.tune import loop
from torchsmt.tune.contract import Solution

LIST_TUNERS = ["mert", "powell", "risk", "pro", "mira"]


@pytest.fixture
def dev(toy_files):
    return lines_of(toy_files / "dev.src"), lines_of(toy_files / "dev.tgt")


@pytest.mark.parametrize("tuner", LIST_TUNERS)
@pytest.mark.parametrize("metric", ["chrf", "chrf++"])
def test_chrf_mends_bad_weights(toy_folder, dev, tuner, metric):
    model = torchsmt.load(toy_folder, {"tune": {"metric": metric, "rounds": 4}})
    model.system("phrase").scorer.set_weights({"WordPenalty0": -0.17})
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

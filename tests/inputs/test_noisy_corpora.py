"""Corpora with faults in their content, and the report that names them."""

import random
import re

import pytest
import torch

import torchsmt
from tests.toy import pair, write
from torchsmt.corpus.checks import find_slip


def train(folder, pairs, **settings):
    sides = (write(folder / f"{n}.txt", side) for n, side in enumerate(zip(*pairs, strict=True)))
    settings = {"tune": {"rounds": 1, "nbest": 5}, **settings}
    return torchsmt.train(*sides, folder / "model", settings=settings)


def toy_pairs(count):
    rng = random.Random(0)
    return [pair(rng) for _ in range(count)]


def lengths(seed, count=600):
    random = torch.Generator().manual_seed(seed)
    source = torch.randint(4, 30, (count,), generator=random)
    return source, (source * (1 + 0.2 * torch.randn(count, generator=random))).round().clamp(min=1)


@pytest.mark.parametrize("seed", range(5))
def test_a_slip_is_found_near_its_line_and_only_if_there_is_one(seed):
    source, target = lengths(seed)
    assert find_slip(source, target) is None
    assert find_slip(source, lengths(seed + 10)[1]) is None
    slip = find_slip(source, torch.cat([target[:100], target[101:], target[:1]]))
    assert (slip.start, slip.shift) == (pytest.approx(100, abs=6), -1)


def test_no_held_out_source_stays_in_training(tmp_path):
    pairs = [(f"w{n}a w{n}b w{n}c w{n}d", f"x{n}a x{n}b x{n}c x{n}d") for n in range(100)]
    model = train(tmp_path, pairs * 2, pretokenized=True)
    assert "Pairs: 180 kept" in model.summary
    assert "Left out 10 pairs with the source of a held-out pair" in model.summary
    assert "Unknown words on dev: 100.0%" in model.summary


def test_copies_and_bare_signs_are_left_out_and_counted(tmp_path):
    pairs = toy_pairs(100)
    pairs[3::10] = [(source, source) for source, _ in pairs[3::10]]
    pairs[6] = pairs[6][0], "..."
    report = train(tmp_path, pairs).summary
    assert "Left out 10 pairs whose target is a copy of the source (the first at line 4)." in report
    assert "Left out 1 pair with only signs on one side (the first at line 7)." in report
    assert "Left out" not in train(tmp_path, pairs, corpus={"clean": False}).summary


def test_the_report_has_the_score_samples_and_advice(tmp_path):
    report = train(tmp_path, toy_pairs(200), tune={"metric": "chrf++", "rounds": 1}).summary
    assert re.search(r"phrase: dev chrF\+\+ \d+\.\d\d, from \d+\.\d\d before tuning", report)
    assert len(re.findall(r"source: +La .*\n +output: +The .*\n +reference: The ", report)) == 3
    assert "--monolingual" in report.partition("To try next:")[2]

import itertools
import json

import pytest
import torch

from tests.toy import lines_of, write
from torchsmt.cli.main import main
from torchsmt.metrics.significance import approximate_randomization, paired_bootstrap


def total(statistics):
    return statistics[..., 0]


def test_randomization_approaches_the_exact_test():
    gains = [3, 1, 2, -1, 4, 1, -2, 2]
    sums = [
        abs(sum(g * s for g, s in zip(gains, signs, strict=True)))
        for signs in itertools.product((1, -1), repeat=8)
    ]
    first = torch.tensor(gains).view(1, -1, 1)
    exact = sum(value >= sum(gains) for value in sums) / len(sums)
    assert approximate_randomization(first, first * 0, total) == pytest.approx(exact, abs=0.015)


def test_the_bootstrap_agrees_with_the_normal_test():
    noise = torch.randn(400, generator=torch.Generator().manual_seed(0))
    first = ((noise - noise.mean()) / noise.std() + 1.96 / 20).view(1, -1, 1)
    assert paired_bootstrap(first, first * 0, total) == pytest.approx(0.05, abs=0.01)


def test_compare(toy_files, tmp_path, capsys):
    reference = toy_files / "test.tgt"
    worse = write(tmp_path / "worse", [line.replace("the", "a") for line in lines_of(reference)])
    assert (
        main(
            list(
                map(
                    str,
                    [
                        "compare",
                        worse,
                        reference,
                        worse,
                        "--reference",
                        reference,
                        "--format",
                        "json",
                    ],
                )
            )
        )
        == 0
    )
    _, better, same = json.loads(capsys.readouterr().out)
    assert max(better["p bootstrap"], better["p randomisation"]) < 0.001
    assert same["p bootstrap"] == same["p randomisation"] == 1

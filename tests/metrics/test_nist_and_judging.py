import csv
import random

import pytest
from nltk.translate.nist_score import corpus_nist

from tests.toy import write
from torchsmt.cli.main import main
from torchsmt.metrics.nist import Nist
from torchsmt.metrics.significance import per_comparison_level


@pytest.mark.parametrize("seed", range(5))
def test_nist_agrees_with_nltk(seed):
    """With one reference. With several, NLTK departs from NIST's script by picking one of them."""
    rng = random.Random(seed)
    output, reference = (
        [rng.choices("abcd", k=rng.randint(5, most)) for _ in range(20)] for most in (9 + seed, 12)
    )
    ours = Nist.score(Nist([reference]).of_tokens(output).sum(0))
    assert float(ours) == pytest.approx(corpus_nist([[tokens] for tokens in reference], output))


def test_three_comparisons_need_a_stricter_level():
    assert per_comparison_level(3) == pytest.approx(0.01695, abs=1e-5)


@pytest.mark.parametrize("separator", ",;\t")
def test_a_sheet_is_blind_and_its_tally_unblinds_it(tmp_path, capsys, monkeypatch, separator):
    monkeypatch.chdir(tmp_path)
    for name in ("source", "good", "bad"):
        write(tmp_path / name, [f'={name}, "{i}"' for i in range(30)])
    assert (
        main(
            [
                "sheet",
                "good",
                "bad",
                "--source",
                "source",
                "--out",
                "sheet",
                "--key",
                "key",
                "--size",
                "20",
            ]
        )
        == 0
    )
    with open("sheet", encoding="utf-8-sig", newline="") as stream:
        header, *rows = csv.reader(stream)
    assert {"good" in row[2] for row in rows} == {True, False}
    with open(
        "filled", "w", encoding="utf-16", newline=""
    ) as stream:  # a script's answers, not a person's
        answered = ([*row[:4], "a" if "good" in row[2] else "B", "equal"] for row in rows)
        csv.writer(stream, delimiter=separator).writerows([["My sheet"], header, *answered, []])
    capsys.readouterr()
    assert main(["tally", "filled", "filled", "--key", "key"]) == 0
    lines = [line.replace(" ", "") for line in capsys.readouterr().out.split("\n")]
    assert ("|good|20|0|0|" in lines, "|equal|0|0|20|" in lines) == (True, True)
    assert "p=0.0000forthepreferencesthatbothjudgesshare" in lines
    assert main(["tally", "filled", "sheet", "--key", "key"]) == 1
    assert "sheet, line 2: adequacy must be" in capsys.readouterr().err

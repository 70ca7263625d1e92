import json
import re
import shutil
import subprocess
import sys

import pytest

import torchsmt
from tests.toy import lines_of, write
from torchsmt.cli.main import main

COMMAND = [sys.executable, "-m", "torchsmt"]


def test_help_does_not_import_torch():
    for module in ("torchsmt", "torchsmt.recipes"):
        command = [sys.executable, "-X", "importtime", "-m", module, "--help"]
        done = subprocess.run(command, capture_output=True, text=True, check=True)
        assert "argparse" in done.stderr
        assert not re.search(r"\| +torch$", done.stderr, re.MULTILINE)


def test_train_translate_score(run, toy_files, tmp_path):
    data = ["--source", toy_files / "train.src", "--target", toy_files / "train.tgt"]
    dev = ["--dev-source", toy_files / "dev.src", "--dev-target", *[toy_files / "dev.tgt"] * 2]
    run("train", *data, *dev, "--out", tmp_path, "--set", "tune.rounds=1", "--distortion-limit", 5)
    assert torchsmt.load(tmp_path).system("phrase").settings.search.distortion_limit == 5
    (tmp_path / "out").write_text(
        run("translate", "--model", tmp_path, "--input", toy_files / "test.src")
    )
    scores = run("score", "--input", tmp_path / "out", "--reference", toy_files / "test.tgt")
    assert float(re.match(r"BLEU = (\S+)  nrefs:1", scores)[1]) > 80


def test_n_best_formats(run, toy_folder, tmp_path):
    command = "translate", "--model", toy_folder, "--system", "phrase", "--nbest", 3
    command += "--input", write(tmp_path / "in", ["", "La kano ||| vidu."])
    rows = [line.split(" ||| ") for line in run(*command).split("\n")[:-1]]
    assert [(row[0], len(row)) for row in rows] == [("0", 5), ("1", 5), ("1", 5), ("1", 5)]
    assert len([value for value in rows[1][2].split() if not value.endswith("=")]) == 22
    records = [json.loads(line) for line in run(*command, "--format", "jsonl").split("\n")[:-1]]
    assert [record["score"] for record in records] == pytest.approx([float(row[3]) for row in rows])


def test_an_overlong_line_is_refused_after_the_lines_before_it(toy_folder, tmp_path, capsys):
    path = write(tmp_path / "in", ["kano", "la " * 2001])
    assert main(["translate", "--model", str(toy_folder), "--input", str(path)]) == 1
    captured = capsys.readouterr()
    assert captured.out == "dog\n"
    assert "in, line 2: 2,001 tokens, but the limit is 2,000" in captured.err


def test_tune_recovers_from_bad_weights(run, toy_folder, toy_files, tmp_path):
    model = torchsmt.load(shutil.copytree(toy_folder, tmp_path / "m"))
    model.system("phrase").scorer.set_weights({"LM0": -0.1})
    model.save(tmp_path / "m")
    dev = (
        "--source",
        toy_files / "dev.src",
        "--target",
        toy_files / "dev.tgt",
        "--set",
        "tune.rounds=4",
    )
    run("tune", "--model", tmp_path / "m", "--system", "phrase", *dev, "--tuner", "mert")
    source, target = lines_of(toy_files / "dev.src"), lines_of(toy_files / "dev.tgt")
    right = [
        sum(map(str.__eq__, m.translate(source, system="phrase"), target))
        for m in (model, torchsmt.load(tmp_path / "m"))
    ]
    assert right[0] < right[1]


def test_align_keeps_lines_in_step(run, toy_files, tmp_path):
    source = write(
        tmp_path / "s", ["La kano na la mira vidu.", "", *lines_of(toy_files / "train.src")]
    )
    target = write(
        tmp_path / "t", ["The dog sees the cat.", "x", *lines_of(toy_files / "train.tgt")]
    )
    links = run("align", "--source", source, "--target", target).split("\n")[:-1]
    assert (len(links), links[1]) == (402, "")
    assert {"1-1", "4-4", "5-2"} <= set(links[0].split())


def test_lm(run, toy_files, tmp_path):
    run(
        "lm", "train", "--input", toy_files / "train.tgt", "--order", 3, "--out", tmp_path / "lm.gz"
    )
    path = write(tmp_path / "in", ["The dog sees the cat.", "The the sees cat dog."])
    fluent, jumbled = map(
        float,
        run("lm", "score", "--model", tmp_path / "lm.gz", "--input", path, "--sentences").split(),
    )
    assert jumbled < fluent < 0
    assert "Unknown words: 0 of 14" in run(
        "lm", "score", "--model", tmp_path / "lm.gz", "--input", path
    )


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ("translate --model nowhere", "There is no model at nowhere"),
        ("translate --model de-en --device abacus", "Cannot use --device abacus"),
        ("train --source a --target b --out o --systems prase", "Did you mean 'phrase'"),
        ("train --source a --target b --out o --tuner mart", "Did you mean 'mert'"),
        ("train --source a --target b --out o --dev-source a", "needs both sides"),
        ("train --source a --target b --out o", "Cannot read a"),
        ("tune --model de-en --source a --target b", "Give --out"),
    ],
)
def test_errors_are_one_line(run, arguments, message, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    error = run(*arguments.split(), status=1)
    assert message in error
    assert error.count("\n") == 1
    assert list(tmp_path.iterdir()) == []

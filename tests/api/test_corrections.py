"""Learning from corrections. All sentences here are model-written."""

import json
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import torchsmt
from tests.toy import lines_of, tight, write
from torchsmt.storage.corrections import CorrectionFile
from torchsmt.storage.manifest import FORMAT_VERSION
from torchsmt.systems.registry import SYSTEMS
from torchsmt.text.offers import CorrectedPhrases

PLAIN = "La kano na la mira vidu."
WORDED = "A “hound”  eyes 1 cat!"
NEW_WORD = "La zorko na la mira vidu.", "The wombat sees the cat."


@pytest.fixture
def folder(toy_folder, tmp_path):
    return shutil.copytree(toy_folder, tmp_path / "m", ignore=shutil.ignore_patterns("*-cache"))


def test_a_sentence_comes_back_as_it_was_corrected(folder):
    model = torchsmt.load(folder)
    model.learn([PLAIN], ["An earlier try."])
    model.learn(PLAIN, WORDED)
    lines = [PLAIN, f" {PLAIN.replace(' ', '  ')}", f"• <b>{PLAIN}</b> La tulo na la besta amu."]
    expected = [WORDED, f" {WORDED}", f"• <b>{WORDED}</b> The bird likes the horse."]
    assert tight(torchsmt.load(folder).translate(lines, system="phrase")) == expected
    ((hypothesis,),) = model.nbest([PLAIN], 5, system="psdig")
    assert (hypothesis.text, hypothesis.notes) == (WORDED, ("as it was corrected",))
    assert "from a correction" in torchsmt.explain(model, PLAIN, systems="phrase,dgraph").html
    stored = lines_of(folder / "corrections.jsonl")
    assert list(map(json.loads, stored)) == [{"source": PLAIN, "target": WORDED}]


def test_a_new_word_serves_other_sentences_in_every_system(folder):
    model = torchsmt.load(folder)
    model.learn(*NEW_WORD)
    line = ["La tulo na la zorko amu."]
    for system in SYSTEMS:
        assert "wombat" in model.translate(line, system=system)[0], system
    ((best,),) = model.nbest(line, 1, system="phrase")
    assert tight([best.text]) == ["The bird likes the wombat."]
    assert "corrected" in {step.origin for step in best.derivation}
    assert tight(model.translate(line, system="phrase", glossary={"zorko": "yak"})) == [
        "The bird likes the yak."
    ]


def test_a_new_phrase_for_known_words_serves_too():
    model = torchsmt.load("de-en")
    model.learn("Der Mann trägt einen roten Hut.", "The man wears a crimson bonnet.")
    taught, other = model.translate(["Ein Kind mit einem roten Hut lacht.", "Ein rotes Auto."])
    assert "a crimson bonnet" in taught
    assert other == "A red car."


@pytest.mark.parametrize("version", range(1, FORMAT_VERSION + 1))
def test_a_model_of_any_format_learns(version, tmp_path):
    saved = Path(__file__).parents[1] / "saved" / f"version-{version}"
    model = torchsmt.load(shutil.copytree(saved, tmp_path / "m"))
    model.learn(*NEW_WORD)
    assert "wombat" in model.translate(["La zorko na la tulo amu."], system="phrase")[0]


def test_the_command_learns_and_forgets_and_an_open_model_sees_it(run, folder, tmp_path):
    model = torchsmt.load(folder, {"default_system": "phrase"})
    lines = [PLAIN, "La tulo na la zorko amu."]
    before = model.translate(lines)
    sources = write(tmp_path / "s", [PLAIN, "", NEW_WORD[0]])
    targets = write(tmp_path / "t", [WORDED, "", NEW_WORD[1]])
    assert run("learn", "--model", folder, "--source", sources, "--target", targets).startswith(
        "Learned 2."
    )
    assert model.translate(lines)[0] == WORDED
    assert run("learn", "--model", folder, "--forget", sources).startswith("Removed 2.")
    assert model.translate(lines) == before

    write(targets, [WORDED, "", "cat " * 2500])
    error = run("learn", "--model", folder, "--source", sources, "--target", targets, status=1)
    assert "s, line 3: 2,500 tokens" in error
    assert model.translate(lines) == before
    write(folder / "corrections.jsonl", ["", '{"source": "a"}'])
    with pytest.raises(torchsmt.InputError, match=r"corrections\.jsonl, line 2: expected"):
        model.translate(lines)


def test_a_shipped_model_is_never_written_to(run, tmp_path, caplog):
    sides = (
        "--source",
        write(tmp_path / "s", ["Ein Hund."]),
        "--target",
        write(tmp_path / "t", ["Fido."]),
    )
    assert "Give --out" in run("learn", "--model", "de-en", *sides, status=1)
    model = torchsmt.load("de-en")
    model.learn("Ein Hund.", "Fido.")
    assert "only in memory" in caplog.text
    assert (
        model.translate(["Ein Hund."])
        == ["Fido."]
        != torchsmt.load("de-en").translate(["Ein Hund."])
    )


def test_they_go_with_a_copy_and_join_the_next_training(folder, toy_files, tmp_path):
    model = torchsmt.load(folder)
    model.learn(*NEW_WORD)
    model.save(copy := tmp_path / "copy")
    settings = {"tune.tuner": "none"}
    model = torchsmt.train(
        toy_files / "train.src", toy_files / "train.tgt", copy, settings=settings
    )
    assert "Pairs: 401 kept" in model.summary
    assert model.forget(NEW_WORD[0]) == 1
    assert tight(model.translate(["La zorko na la tulo amu."])) == ["The wombat likes the bird."]


WRITER = """
import itertools, pathlib, sys
from torchsmt.storage.corrections import Correction, CorrectionFile
file = CorrectionFile(pathlib.Path(sys.argv[1]))
for number in itertools.count():
    file.add([Correction(f"{sys.argv[2]} {number}", "word " * 500)])
    print(f"{sys.argv[2]} {number}", flush=True)
"""


def test_two_writers_that_are_killed_lose_nothing_that_they_confirmed(tmp_path):
    commands = ([sys.executable, "-c", WRITER, tmp_path, name] for name in "ab")
    writers = [subprocess.Popen(command, stdout=subprocess.PIPE, text=True) for command in commands]
    confirmed = [writer.stdout.readline() for _ in range(5) for writer in writers]
    for writer in writers:
        time.sleep(0.02)
        writer.kill()
        confirmed += writer.communicate()[0].splitlines()
    kept = CorrectionFile(tmp_path).read()
    assert {line.strip() for line in confirmed} <= {source for source, _ in kept}
    assert {target for _, target in kept} == {"word " * 500}


def test_a_corrected_sentence_may_follow_another(folder):
    model = torchsmt.load(folder)
    model.learn(PLAIN, WORDED)
    assert model.translate([f"La tulo na la mira amu. {PLAIN}"], system="phrase")[0].endswith(
        f" {WORDED}"
    )


def test_no_phrase_drops_a_rare_word():
    phrases = CorrectedPhrases(lambda words: [0 if word == "flurbo" else 99 for word in words])
    phrases.add(("na", "la", "flurbo"), ("the", "gizmo"), ((1, 0),), ((), ()))
    offers = phrases.find(("na", "la", "flurbo"), ())
    assert {(o.start, o.end, o.target) for o in offers} == {
        (0, 2, ("the",)),
        (1, 2, ("the",)),
        (0, 3, ("the", "gizmo")),
    }


def test_sides_that_are_the_wrong_way_round_are_refused(run, folder, toy_files):
    sides = "--source", toy_files / "dev.tgt", "--target", toy_files / "dev.src"
    assert "wrong way round" in run("learn", "--model", folder, *sides, status=1)
    assert not (folder / "corrections.jsonl").exists()

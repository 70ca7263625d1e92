import copy
import json
import logging
import math
import re
import shutil

import pytest

import torchsmt
from tests.toy import lines_of, write
from torchsmt import InputError
from torchsmt.systems.registry import SYSTEMS
from torchsmt.tune import loop

UNTUNED = {"tune.tuner": "none"}


@pytest.mark.parametrize("system", SYSTEMS)
def test_learns_to_reorder_from_raw_text(toy_model, toy_files, system):
    output = toy_model.translate(lines_of(toy_files / "test.src"), system=system)
    assert sum(a == b for a, b in zip(output, lines_of(toy_files / "test.tgt"), strict=True)) >= 24


@pytest.mark.parametrize("system", SYSTEMS)
def test_the_glossary_wins(toy_model, system):
    glossary = {"kano": "hound", "la kano rox": "Clifford the Big"}
    toy_model.system("combined").leave_out("neural")  # the toy network adds words of its own
    output = toy_model.translate(
        ["La kano rox na la kano vidu."], glossary=glossary, system=system
    )[0]
    assert ("Clifford the Big" in output, "hound" in output, "dog" in output) == (True, True, False)


def test_a_term_matches_at_any_sentence_start_and_keeps_its_spelling(toy_model):
    assert toy_model.translate(["Kano"], glossary={"kano": "npm"}) == ["npm"]
    assert toy_model.translate(['"Kano". Kano.'], glossary={"kano": "npm"})[0].count("npm") == 2


def test_bad_calls(toy_model, toy_folder):
    with pytest.raises(InputError, match="Sentence 2 has 2,001 tokens, but the limit is 2,000"):
        toy_model.translate(["la", "la " * 2001])
    with pytest.raises(TypeError, match="list of sentences"):
        toy_model.translate("la kano")
    with pytest.raises(InputError, match=r"Did you mean 'phrase\.search\.stack_size'"):
        torchsmt.load(toy_folder, {"phrase.search.stacksize": 3})
    with pytest.raises(InputError, match="must be at least 1"):
        torchsmt.load(toy_folder, {"phrase.search.stack_size": 0})
    with pytest.raises(InputError, match="fixed in training"):
        torchsmt.load(toy_folder, {"lm.order": 3})


def test_a_saved_copy_is_the_same_model(toy_model, toy_folder, toy_files, tmp_path):
    toy_model.save(tmp_path)
    lines = lines_of(toy_files / "test.src")
    assert torchsmt.load(tmp_path).nbest(lines, 3) == toy_model.nbest(lines, 3)
    assert (tmp_path / "manifest.json").read_text() == (toy_folder / "manifest.json").read_text()


def test_a_manifest_that_lacks_a_weight(toy_folder, tmp_path):
    path = shutil.copytree(toy_folder, tmp_path / "copy") / "manifest.json"
    manifest = json.loads(path.read_text())
    del manifest["systems"]["phrase"]["weights"]["LM0"]
    path.write_text(json.dumps(manifest))
    with pytest.raises(InputError, match=r"manifest.json is damaged.*LM0"):
        torchsmt.load(path.parent).system("phrase")


@pytest.mark.parametrize("size", [1, 10])
def test_a_tiny_corpus_trains_with_notices(toy_files, tmp_path, caplog, size):
    files = [write(tmp_path / n, lines_of(toy_files / f"train.{n}")[:size]) for n in ("src", "tgt")]
    model = torchsmt.train(*files, tmp_path / "model")
    assert model.translate(lines_of(files[0])[:1]) == lines_of(files[1])[:1]
    assert "No dev set was given" in caplog.text
    assert "Too little data" in caplog.text


def test_unfit_pairs_are_left_out_with_their_links(tmp_path, caplog):
    source = write(tmp_path / "s", ["", "x " * 101, "y", "a b"])
    target = write(tmp_path / "t", ["lost", "long " * 101, "wide " * 10, "c d"])
    links = write(tmp_path / "l", ["", "0-0", "0-0", "0-1 1-0"])
    model = torchsmt.train(source, target, tmp_path / "model", links=links, settings=UNTUNED)
    assert model.translate(["a", "b", "x", "y"]) == ["d", "c", "x", "y"]
    assert caplog.text.count("Left out 1 pair") == 3
    with pytest.raises(InputError, match="l, line 4: the link 0-2"):
        torchsmt.train(source, target, tmp_path / "model", links=write(links, ["", "", "", "0-2"]))


def test_monolingual_text_sways_the_choice(tmp_path):
    files = write(tmp_path / "s", ["a", "a"]), write(tmp_path / "t", ["x", "y"])
    for word in "xy":
        extra = write(tmp_path / "mono", [word] * 20 + ["new words"])
        model = torchsmt.train(*files, tmp_path / "model", monolingual=extra, settings=UNTUNED)
        assert model.translate(["a"]) == [word]


def test_an_interrupted_run_resumes_to_the_same_model(toy_files, tmp_path, monkeypatch, caplog):
    def run(out):
        settings = {"tune.rounds": 2, "tune.nbest": 10}
        torchsmt.train(
            toy_files / "train.src", toy_files / "train.tgt", tmp_path / out, settings=settings
        )
        return (tmp_path / out / "manifest.json").read_text()

    def interrupt(*arguments):
        raise KeyboardInterrupt

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setitem(loop.TUNERS, "risk", interrupt)
        run("killed")
    with caplog.at_level(logging.INFO, "torchsmt"):
        resumed = run("killed")
    assert "align: cached" in caplog.text
    assert "decode: cached" in caplog.text
    assert resumed == run("whole")


@pytest.fixture(scope="module")
def shipped_model():
    return torchsmt.load("de-en")


@pytest.mark.parametrize("system", [name for name in SYSTEMS if name != "neural"])
def test_the_shipped_model_has_every_system(shipped_model, system):
    (output,) = shipped_model.translate(["Ein Hund läuft über die Wiese."], system=system)
    assert output.startswith("A dog ")


def test_the_shipped_model_uses_the_phrase_system_unless_asked(shipped_model):
    assert max(shipped_model.dev_scores, key=shipped_model.dev_scores.get) != "phrase"
    assert shipped_model.nbest(["Ein Hund läuft."], 1)[0][0].system == "phrase"


def test_a_default_system_must_be_trained(toy_files, tmp_path):
    files = toy_files / "train.src", toy_files / "train.tgt"
    with pytest.raises(torchsmt.InputError, match=r"default_system .*psdig"):
        torchsmt.train(*files, tmp_path / "model", settings={"default_system": "psdig"})
    assert not (tmp_path / "model").exists()


@pytest.mark.parametrize("system", [name for name in SYSTEMS if name != "neural"])
def test_a_glossarys_translation_is_written_as_given(shipped_model, system):
    for text in ".NET", "Acme®", "dog(s)", "%s", "50 %", "<b>a</b>", "U.S.", "Yahoo!", "dogs'":
        (output,) = shipped_model.translate(
            ["Ein Hund läuft."], system=system, glossary={"Hund": text}
        )
        assert re.fullmatch(rf"\w+ {re.escape(text)} [a-z ]+\.", output)
    both = {"Hund": "5 %", "Mann": "5%"}
    (output,) = shipped_model.translate(["Ein Hund und ein Mann."], system=system, glossary=both)
    assert re.findall("5 ?%", output) == ["5 %", "5%"]


def test_the_default_system_outlasts_tuning_on_harder_text(toy_model, toy_files, tmp_path):
    default, sources = toy_model.system().name, lines_of(toy_files / "dev.src")[:3]
    toy_model.tune(sources, lines_of(toy_files / "test.tgt")[:3])
    assert max(toy_model.dev_scores, key=toy_model.dev_scores.get) != default
    toy_model.save(tmp_path)
    assert torchsmt.load(tmp_path).system().name == default
    assert torchsmt.load(tmp_path, {"default_system": "dgraph"}).system().name == "dgraph"
    with pytest.raises(InputError, match="Did you mean 'dgraph'"):
        torchsmt.load(tmp_path, {"default_system": "graph"})


def test_systems_are_built_at_first_use_and_share_a_parser(toy_model):
    assert toy_model.systems.built() == {}
    toy_model.translate(["kano"], system="qpdg")
    assert set(toy_model.systems.built()) == {"phrase", "qpdg"}
    assert len({id(toy_model.system(name).parser) for name in ("psdig", "qpdg", "dgraph")}) == 1


def test_a_model_is_whole_as_a_module(toy_folder):
    model = torchsmt.load(toy_folder)
    state = model.state_dict()
    assert {f"systems.{name}.scorer.weights" for name in SYSTEMS} <= state.keys()
    state["systems.combined.scorer.weights"] = state["systems.combined.scorer.weights"] * 0
    (other := torchsmt.load(toy_folder)).load_state_dict(state)
    assert not other.system("combined").scorer.weights.any()
    assert len(list(torchsmt.load(toy_folder).parameters())) == len(list(model.parameters())) > 0
    copied = copy.deepcopy(untouched := torchsmt.load(toy_folder))
    assert copied.translate(["kano"], system="phrase") == ["dog"]
    assert untouched.systems.built() == {}


def test_a_system_can_be_built_after_its_folder_has_gone(toy_folder, tmp_path):
    model = torchsmt.load(shutil.copytree(toy_folder, tmp_path / "model"))
    shutil.rmtree(tmp_path / "model")
    assert model.translate(["kano"], system="psdig") == ["dog"]


def test_a_small_job_gives_the_same_without_kernels(toy_model, toy_files, monkeypatch):
    lines = lines_of(toy_files / "test.src")[:2]
    names = [name for name in SYSTEMS if name != "combined"]
    expected = [toy_model.nbest(lines, 3, system=name) for name in names]
    monkeypatch.setattr("torchsmt.ops.backend.SMALL_JOB_WORDS", math.inf)
    monkeypatch.setattr("torchsmt.ops.backend._Kernel._dispatcher", None)
    assert [toy_model.nbest(lines, 3, system=name) for name in names] == expected


def test_a_bug_of_ours_is_not_called_damage(toy_model, monkeypatch):
    monkeypatch.setattr("torchsmt.systems.phrase.system.RuleTable", None)
    with pytest.raises(TypeError):
        toy_model.system("phrase")

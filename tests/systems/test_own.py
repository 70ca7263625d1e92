"""The manual's system and metric, used as a researcher would. `test_contract.py` runs on it too."""

import json
import logging

import pytest

import torchsmt
from tests.toy import MANUALS_CODE, lines_of, write
from torchsmt import InputError
from torchsmt.engine import dispatch
from torchsmt.systems import Bundle, RuleUse, System, nbest_of, scorer_of


def test_the_manuals_system_is_short():
    assert MANUALS_CODE[0].count("\n") < 100


def test_it_trains_with_its_settings_and_joins_combined(own_folder, own_model):
    manifest = (own_folder / "manifest.json").read_text()
    assert json.loads(manifest)["settings"]["wordbyword"] == {"anchor": 0.0, "choices": 2}
    assert "mine.py" not in manifest
    assert list(own_model.dev_scores) == ["phrase", "wordbyword", "combined"]
    assert own_model.translate(["La kano."], system="wordbyword") == ["The dog."]
    hypotheses, *_ = own_model.nbest(["La kano."], 9, system="combined")
    assert any("from wordbyword" in h.notes for h in hypotheses if h.text == "The dog.")
    assert "Dictionary" in torchsmt.explain(own_model, "La kano.", systems="wordbyword").html


def test_its_code_is_asked_for_only_when_it_is_used(own_folder):
    model = torchsmt.load(own_folder)
    assert model.translate(["kano"], system="phrase") == ["dog"]
    with pytest.raises(InputError, match=r"no code unasked.*--code mine.py:WordByWord"):
        model.translate(["kano"], system="wordbyword")


def test_it_runs_in_workers(run, own_folder, own_model, toy_files, tmp_path, monkeypatch):
    lines = lines_of(toy_files / "test.src") * 4
    sent = []
    elsewhere = dispatch.Dispatcher._translate_elsewhere
    monkeypatch.setattr(dispatch, "LONG_JOB_SECONDS", -1)
    monkeypatch.setattr(
        dispatch.Dispatcher,
        "_translate_elsewhere",
        lambda *arguments: sent.append(result := elsewhere(*arguments)) or result,
    )
    model = f"--model={own_folder}", f"--code={own_folder.parent}/mine.py:WordByWord"
    text = write(tmp_path / "in", lines)
    output = run("translate", *model, "--system=wordbyword", "--threads=2", "--input", text)
    assert output.splitlines() == own_model.translate(lines, system="wordbyword")
    assert sent


@pytest.mark.parametrize("tuner", ["mert", "risk", "pro", "mira"])
def test_a_metric_tunes_scores_and_compares(run, toy_files, tmp_path, tuner):
    metric = f"--metric={write(tmp_path / 'mine.py', MANUALS_CODE)}:WordF"
    sides = f"--source={toy_files}/dev.src", f"--target={toy_files}/dev.tgt"
    quick = f"--tuner={tuner}", "--set=tune.rounds=1", "--threads=1"
    assert "dev wordf " in run("train", *sides, *quick, metric, "--out", tmp_path / "m")
    assert torchsmt.load(tmp_path / "m").translate(["kano"]) == ["dog"]
    assert "--code mine.py:WordF" in run("tune", "--model", tmp_path / "m", *sides, status=1)
    output, reference = write(tmp_path / "o", ["a b c"]), write(tmp_path / "r", ["a b"])
    assert "wordf = 80.00" in run("score", "--input", output, "--reference", reference, metric)
    assert "80.00" in run("compare", output, reference, "--reference", reference, metric)


def test_cached_rounds_are_keyed_on_the_metric(toy_files, tmp_path, caplog):
    files = toy_files / "dev.src", toy_files / "dev.tgt", tmp_path
    torchsmt.train(*files, settings={"tune.rounds": 1})
    with caplog.at_level(logging.INFO, "torchsmt"):
        model = torchsmt.train(*files, settings={"tune.rounds": 1, "tune.metric": "NIST"})
    assert "align: cached" in caplog.text
    assert "decode: cached" not in caplog.text.partition("optimize")[0]
    assert 0 < model.dev_scores["phrase"] < 15


class Copier(System):
    name = "copier"

    @classmethod
    def learn(cls, resources, settings):
        return {}

    def __init__(self, parts, settings):
        super().__init__(parts, settings)
        self.scorer = scorer_of(self, {})

    def search(self, sentences, n):
        return nbest_of(self, sentences, ([self.rules(s)] for s in sentences), n)

    def rules(self, sentence):
        return [RuleUse(range(len(sentence.tokens)), sentence.tokens)]


@pytest.mark.parametrize(
    ("members", "message"),
    [
        ({"name": "phrase"}, "which a built-in one has"),
        ({"name": "My System"}, "needs a name in lower case"),
        ({"name": "lm"}, "since a setting is"),
        ({"defaults": {"a": 1}}, "subclasses SystemSettings"),
        ({"search": System.search}, "must define search"),
        ({"learn": classmethod(lambda *_: None)}, "must return a dictionary of Bundles"),
        ({"learn": classmethod(lambda *_: {"../x": Bundle()})}, "cannot name a part"),
        ({"learn": classmethod(lambda *_: {"lm": Bundle()})}, "the model has another"),
        (
            {"learn": classmethod(lambda *_: {"x": Bundle.of(a={(1, 2): 3})})},
            "only tensors and JSON",
        ),
        ({"rules": lambda _, s: [RuleUse(range(len(s)), [], links=[(0, 0)])]}, "does not have"),
        ({"__init__": System.__init__}, "must set self.scorer"),
        ({"rules": lambda *_: [RuleUse([0], ["x"])]}, "must read each word once"),
        ({"rules": lambda _, s: [RuleUse(range(len(s)), "x")]}, "a list of words"),
        ({"rules": lambda _, s: [RuleUse(range(len(s)), [], {"A": 1})]}, "Unknown score"),
    ],
)
def test_a_faulty_system_is_told_what_is_wrong(toy_files, tmp_path, members, message):
    faulty = type(Copier)("Faulty", (Copier,), members)
    files = toy_files / "dev.src", toy_files / "dev.tgt", tmp_path
    with pytest.raises(InputError, match=message):
        torchsmt.train(*files, settings={"systems": faulty.name}, code=[faulty])


def test_a_system_that_ignores_the_glossary_is_told(toy_files, tmp_path):
    files = toy_files / "dev.src", toy_files / "dev.tgt", tmp_path
    model = torchsmt.train(*files, settings={"systems": "copier"}, code=[Copier])
    assert model.translate(["kano %s"]) == ["kano %s"]
    with pytest.raises(InputError, match="must give each of a sentence's terms"):
        model.translate(["kano"], glossary={"kano": "dog"})

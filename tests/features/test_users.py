"""Users' own features: tuned, saved, loaded and shown."""

import json
import re
from pathlib import Path

import pytest
import torch

import torchsmt
from tests.toy import SCORING_SYSTEMS, lines_of, write
from torchsmt import InputError
from torchsmt.cli.main import main
from torchsmt.features import GlobalFeature, LocalFeature, StatefulFeature
from torchsmt.ops.segments import segment_sum
from torchsmt.recipes.__main__ import main as run_recipe

TUTORIAL = re.findall(
    r"```python\n(.*?)```", (Path(__file__).parents[2] / "docs/features.md").read_text(), re.S
)
QUICK = {"tune.rounds": 3, "tune.nbest": 20, "tune.learning_rate": 0.3, "tune.epochs": 6}


class Words(LocalFeature):
    """A score for each target word."""

    outputs = {"sum": 1.0}
    tunable = False

    def __init__(self, size=100):
        super().__init__()
        self.size, self.table = size, torch.nn.Parameter(torch.zeros(size))

    def forward(self, edges):
        words = edges.target
        scores = self.table[words.values % self.size]
        return segment_sum(scores, words.value_to_row, len(words))[:, None]


@pytest.fixture(scope="module")
def ambiguous(tmp_path_factory):
    """Training has x for a more often than y, and u for b more often than v. The references want
    y and u, which no weighting of the standard features gives."""
    folder = tmp_path_factory.mktemp("ambiguous")
    files = write(folder / "s", list("aaabbb")), write(folder / "t", list("xxyuuv"))
    torchsmt.train(*files, folder / "model", settings={"tune.tuner": "none"})
    return folder / "model"


@pytest.mark.parametrize("tuner", ["risk", "pro", "mira", "forest"])
def test_a_module_learns_and_changes_the_translation_after_a_load(ambiguous, tmp_path, tuner):
    model, source = torchsmt.load(ambiguous, QUICK), ["a b a b a", "b a b a b"]
    model.system().scorer.add("Mine", Words(size=50))
    assert model.translate(["a", "b"]) == ["x", "u"]
    model.tune(source, ["y u y u y", "u y u y u"], tuner=tuner)
    model.save(tmp_path)
    loaded = torchsmt.load(tmp_path)  # the class is imported already
    assert loaded.translate(["a", "b"]) == ["y", "u"]
    assert loaded.nbest(source, 3) == model.nbest(source, 3)
    assert loaded.system().scorer["Mine"].size == 50


@pytest.mark.parametrize("system", SCORING_SYSTEMS)
@pytest.mark.parametrize("tuner", ["risk", "pro", "mira", "forest"])
def test_every_tuner_trains_parameters_in_every_system(toy_folder, toy_files, system, tuner):
    model = torchsmt.load(toy_folder, {"tune.rounds": 1, "tune.nbest": 30, "tune.epochs": 1})
    model.system(system).scorer.add("Mine", feature := Words())
    source, seen = lines_of(toy_files / "dev.src")[:12], []
    # The references are its own best and runners-up by turns, which no weights alone can fit.
    lists = model.nbest(source, 3, system=system)
    target = [hypotheses[i % len(hypotheses)].text for i, hypotheses in enumerate(lists)]
    # The final parameters may be the first again, if those did best.
    feature.register_forward_pre_hook(lambda own, _: seen.append(bool(own.table.any())))
    assert model.tune(source, target, system=system, tuner=tuner) > 30
    assert (seen[0], any(seen)) == (False, True)


def test_mert_says_that_it_leaves_parameters_alone(ambiguous, caplog):
    model = torchsmt.load(ambiguous, QUICK)
    model.system().scorer.add("Mine", feature := Words())
    model.tune(["a b"], ["y u"], tuner="mert")
    assert "cannot train the parameters inside Mine" in caplog.text
    assert not feature.table.any()


@pytest.mark.parametrize("networks", [False, True])
def test_pretrained_networks_change_only_if_asked(toy_folder, toy_files, networks):
    model = torchsmt.load(toy_folder, {"tune.rounds": 1, "tune.networks": networks})
    features = [model.system("combined").scorer[name] for name in ("JointModel", "EncoderDecoder")]
    before = [feature.to_bundle().digest() for feature in features]
    source, target = (lines_of(toy_files / name)[:4] for name in ("dev.src", "dev.tgt"))
    model.tune(
        source, [line.replace(" the ", " one of the ") for line in target], system="combined"
    )
    changed = [f.to_bundle().digest() != old for f, old in zip(features, before, strict=True)]
    assert changed == [networks] * 2


def test_the_tutorial_runs(capsys):
    assert all(block.count("\n") < 30 for block in TUTORIAL)
    exec("\n".join(TUTORIAL), names := {"__name__": "tutorial"})
    tuned, loaded = (names[model].nbest(names["sources"], 3) for model in ("model", "again"))
    assert tuned == loaded
    assert list(loaded[0][0].features)[-4:] == ["PhraseLengths", "Stutter", "Fluency", "LengthGap"]
    assert float(capsys.readouterr().out) == tuned[0][0].features["PhraseLengths"]


def test_the_tutorials_features_join_by_import_path(toy_files, tmp_path, capsys):
    code = write(tmp_path / "mine.py", TUTORIAL[:4])
    names = ["PhraseLengths", "Stutter", "Fluency", "LengthGap"]
    splits = (f'{split} = ["{split}.src", "{split}.tgt"]' for split in ("train", "dev", "test"))
    features = ",".join(f"mine.py:{name}" for name in names)
    settings = (
        f'features = ["{features}", "SparseLexical"]',
        'tune = { tuner = "risk", rounds = 2 }',
    )
    recipe = write(tmp_path / "own.toml", ["[data]", *splits, "[settings]", *settings])
    out = tmp_path / "model"
    assert run_recipe([str(recipe), "--data", str(toy_files), "--out", str(out)]) == 0

    text = write(tmp_path / "in", ["zork zork"])
    translate = ["translate", "--model", str(out), "--input", str(text), "--nbest", "1"]
    assert main(translate) == 1
    assert "--features mine.py:PhraseLengths" in capsys.readouterr().err
    assert main([*translate, *(f"--features={code}:{name}" for name in names)]) == 0
    assert re.search(
        "PhraseLengths= .* Stutter= 1 Fluency= .* LengthGap= 0 SparseLexical=",
        capsys.readouterr().out,
    )


def test_tune_adds_a_feature_to_a_trained_system(ambiguous, tmp_path):
    code, out = write(tmp_path / "mine.py", TUTORIAL[:3]), tmp_path / "tuned"
    files = ["--source", ambiguous.parent / "s", "--target", ambiguous.parent / "t"]
    for model in ambiguous, out:  # the second time, the system has it already
        arguments = [
            "tune",
            "--model",
            model,
            *files,
            "--out",
            out,
            "--features",
            f"{code}:Stutter",
        ]
        assert main(list(map(str, arguments))) == 0
    assert list(torchsmt.load(out, features=[f"{code}:Stutter"]).system().scorer.added) == [
        "Stutter"
    ]


def test_loading_imports_nothing_that_a_manifest_names(ambiguous, tmp_path, monkeypatch):
    model = torchsmt.load(ambiguous)
    model.system().scorer.add("Mine", Words())
    model.save(tmp_path)
    write(tmp_path / "planted.py", ["raise SystemExit"])
    monkeypatch.syspath_prepend(tmp_path)
    manifest = json.loads((tmp_path / "manifest.json").read_text())
    manifest["systems"]["phrase"]["features"][0]["module"] = "planted"
    (tmp_path / "manifest.json").write_text(json.dumps(manifest))
    with pytest.raises(InputError, match="loading imports no code unasked"):
        torchsmt.load(tmp_path)


def test_arguments_that_cannot_be_stored_need_an_instance(ambiguous, tmp_path):
    model = torchsmt.load(ambiguous)
    model.system().scorer.add("Mine", feature := Words(torch.tensor(7)))
    feature.table.data += 2
    model.save(tmp_path)
    with pytest.raises(InputError, match="Give an instance"):
        torchsmt.load(tmp_path)
    with pytest.raises(InputError, match=r"Words no longer fits.*size mismatch"):
        torchsmt.load(tmp_path, features=[Words(8)])
    assert torchsmt.load(tmp_path, features=[Words(7)]).nbest(["a"], 1)[0][0].features["Mine"] == 2


@pytest.mark.parametrize(
    ("path", "message"),
    [
        ("JointModle", "Did you mean 'JointModel'"),
        ("{0}/absent.py:A", "There is no file"),
        ("{0}/mine.py:Stuter", "Did you mean 'Stutter'"),
        ("{0}/mine.py:torch", "is not a feature"),
        ("{0}/broken.py:A", r"broken.py, line 2\): ZeroDivisionError"),
        ("no_such_module:A", "Cannot import no_such_module"),
    ],
)
def test_a_bad_import_path_is_refused_before_training(toy_files, tmp_path, path, message):
    write(tmp_path / "mine.py", TUTORIAL[:3])
    write(tmp_path / "broken.py", ["", "1 / 0"])
    files = toy_files / "train.src", toy_files / "train.tgt"
    with pytest.raises(InputError, match=message):
        torchsmt.train(*files, tmp_path / "model", features=[path.format(tmp_path)])
    assert not (tmp_path / "model").exists()


class Flat(LocalFeature):
    def forward(self, edges):
        return edges.target.lengths.float()


class LocalNaN(LocalFeature):
    def forward(self, edges):
        return edges.target.lengths[:, None] * torch.nan


class FloatState(StatefulFeature):
    def forward(self, state, edges):
        return torch.zeros(len(state), 1), state + 0.5


class NotANumber(GlobalFeature):
    def forward(self, nbest, sentences):
        return nbest.hypotheses.score[:, None] * torch.nan


@pytest.mark.parametrize("system", SCORING_SYSTEMS)
@pytest.mark.parametrize(
    ("kind", "message"),
    [
        (Flat, "Flat must return"),
        (LocalNaN, "LocalNaN gave NaN"),
        (FloatState, "one integer for each row"),
        (NotANumber, "NotANumber gave NaN"),
    ],
)
def test_a_faulty_feature_is_named(toy_model, system, kind, message):
    toy_model.system(system).scorer.add("Mine", kind())
    with pytest.raises(InputError, match=message):
        toy_model.translate(["la kano"], system=system)


class Places(StatefulFeature):
    """Sums the words' positions modulo a number, in double precision as NumPy would."""

    def __init__(self, periods):
        super().__init__()
        periods.append(periods[-1] + 1)  # changes its argument
        self.period = periods[-1]

    def forward(self, state, edges):
        words = edges.target
        places = (state[words.value_to_row] + words.value_to_column) % self.period
        total = segment_sum(places.double(), words.value_to_row, len(words))
        return total[:, None], (state + words.lengths) % self.period


def test_each_system_keeps_its_own_arguments_also_through_a_load(toy_model, tmp_path):
    periods = {"phrase": 2, "qpdg": 5, "psdig": 3}
    for system, period in periods.items():
        toy_model.system(system).scorer.add("F", Places([period - 1]))
    toy_model.save(tmp_path)
    for model in toy_model, torchsmt.load(tmp_path, features=[Places([9])]):
        for system, period in periods.items():
            for h in model.nbest(["La kano na la mira vidu."], 3, system=system)[0]:
                assert h.features["F"] == sum(i % period for i in range(len(h.tokens)))


def test_instances_of_one_class_are_given_by_name(ambiguous, tmp_path):
    model, sizes = torchsmt.load(ambiguous), {"A": 7, "B": 9}
    for name, size in sizes.items():
        model.system().scorer.add(name, Words(torch.tensor(size)))
    model.save(tmp_path)
    with pytest.raises(InputError, match=r"features=\{'A': Words"):
        torchsmt.load(tmp_path, features=[Words(7)])
    loaded = torchsmt.load(tmp_path, features={name: Words(size) for name, size in sizes.items()})
    assert {name: f.size for name, f in loaded.system().scorer.added.items()} == sizes


def test_changed_outputs_are_not_called_damage(ambiguous, tmp_path, monkeypatch):
    model = torchsmt.load(ambiguous)
    model.system().scorer.add("Mine", Words())
    model.save(tmp_path)
    monkeypatch.setattr(Words, "outputs", {"a": 0.0, "b": 0.0})
    with pytest.raises(InputError, match="Mine no longer fits"):
        torchsmt.load(tmp_path)


class Embedded(LocalFeature):
    outputs = {"sum": 1.0}

    def __init__(self, finish):
        super().__init__()
        self.pretrained, self.finish = torch.nn.Embedding(50, 1, sparse=True), finish

    def forward(self, edges):
        words = edges.target
        return self.finish(
            segment_sum(self.pretrained(words.values), words.value_to_row, len(words))
        )


@pytest.mark.parametrize("detached", [False, True])
def test_sparse_gradients_train_and_absent_ones_are_reported(ambiguous, caplog, detached):
    model = torchsmt.load(ambiguous, QUICK)
    model.system().scorer.add("Mine", Embedded(torch.detach if detached else torch.clone))
    model.tune(["a b a b"], ["y u y u"])  # the model has no tuner, so this takes risk
    assert ("No gradient reached the parameters of Mine" in caplog.text) == detached


def test_a_failed_tuning_leaves_the_model_as_it_was(ambiguous):
    model = torchsmt.load(ambiguous, QUICK)
    model.system().scorer.add("Mine", Embedded(lambda values: (values * 0).sqrt()))
    before = model.nbest(["a b"], 3)
    with pytest.raises(InputError, match="gradient was NaN"):
        model.tune(["a b a b"], ["y u y u"])
    assert model.nbest(["a b"], 3) == before

import pytest
import torch

import torchsmt
from tests.toy import lines_of
from torchsmt.engine import combining
from torchsmt.errors import InputError
from torchsmt.features.builtin import Stated
from torchsmt.features.loglinear import LogLinear
from torchsmt.systems.combined.selection import Ablation, dispensable
from torchsmt.tune.contract import Pool
from torchsmt.tune.settings import TuneSettings


def test_only_the_parts_that_pay_are_kept():
    """Member b alone lists each sentence's best hypothesis, and only "judge" can tell which."""
    quality = torch.tensor([0.2, 0.1, 1.0, 0.0]).repeat(50)
    listed = torch.tensor([[1.0, 0], [1, 1], [0, 1], [0, 1]]).repeat(50, 1)
    noise = torch.randn(200, 1, generator=torch.Generator().manual_seed(0))
    features = torch.cat([listed, quality[:, None], noise], dim=1)
    pool = Pool(torch.arange(200) // 4, features, quality[:, None])
    names = ["a", "b", "judge", "noise"]
    scorer = LogLinear({name: Stated(0.3 if name == "judge" else 0.1) for name in names})
    ablation = Ablation(
        scorer, ["a", "b"], pool, scorer.weights, lambda sums: sums[..., 0], TuneSettings(), 1
    )
    assert dispensable(ablation, ["b", "judge", "noise", "a"]) == ["noise", "a"]


def test_training_drops_a_member_and_the_saved_model_never_runs_it(
    toy_files, tmp_path, monkeypatch
):
    monkeypatch.setattr(combining, "_LEAST_SENTENCES", 10)
    settings = {
        "systems": "phrase,neural,combined",
        "combined.features": "",
        "network": {"width": 8, "epochs": 1, "learning_rate": 0},
        "tune.rounds": 1,
    }
    torchsmt.train(toy_files / "train.src", toy_files / "train.tgt", tmp_path, settings=settings)
    model = torchsmt.load(tmp_path)
    assert model.system("combined").settings.search.without == "neural"
    model.system("neural").search = None
    (hypotheses,) = model.nbest(["La kano na la mira vidu."], 5, system="combined")
    assert hypotheses[0].text == "The dog sees the cat."
    assert {h.notes[0] for h in hypotheses} == {"from phrase"}

    with pytest.raises(InputError, match=r"'nueral'.*neural"):
        torchsmt.load(tmp_path, {"combined.search.without": "nueral"}).system("combined")
    with pytest.raises(InputError, match="leaves no member"):
        torchsmt.load(tmp_path, {"combined.search.without": "phrase,neural"}).system("combined")


def test_it_is_tuned_on_members_that_have_not_fitted_the_dev_set(toy_files, tmp_path, monkeypatch):
    seen = []
    tune_system = combining.tune_system

    def watched(engine, name, dev, *arguments, **keywords):
        weights = engine.system("phrase").scorer["SparseLexical"].parameters()
        seen.append((name, any(bool(weight.any()) for weight in weights)))
        return tune_system(engine, name, dev, *arguments, **keywords)

    monkeypatch.setattr(combining, "tune_system", watched)
    files = toy_files / "train.src", toy_files / "train.tgt"
    settings = {"phrase.features": "SparseLexical", "tune.rounds": 2}
    dev = {"dev_source": toy_files / "dev.src", "dev_target": toy_files / "dev.tgt"}
    alone = torchsmt.train(*files, tmp_path / "alone", settings=settings, **dev)
    settings |= {"systems": "phrase,combined", "combined.features": ""}
    model = torchsmt.train(*files, tmp_path / "both", settings=settings, **dev)

    assert seen == [("phrase", False), ("combined", False)]
    assert all(
        parameter.any() and parameter.requires_grad
        for parameter in model.system("phrase").scorer["SparseLexical"].parameters()
    )
    ours, theirs = (each.system("phrase").scorer.state_dict() for each in (model, alone))
    assert all(torch.equal(ours[name], theirs[name]) for name in theirs)
    assert model.engine.dev_scores["phrase"] == alone.engine.dev_scores["phrase"]


def test_one_round_of_tuning_goes_all_the_way_on_fixed_lists(toy_model, toy_files):
    """Half a step from weights that are far off would leave them so."""
    scorer = toy_model.system("combined").scorer
    scorer.set_weights(
        dict.fromkeys(scorer.names, 0.0) | {"Network.log_probability": -1.0, "phrase.lead": 0.01}
    )
    dev = [lines_of(toy_files / f"dev.{side}") for side in ("src", "tgt")]
    toy_model.tune(*dev, system="combined")
    assert toy_model.engine.dev_scores["combined"] > 90


def test_the_finalists_are_each_members_best_and_the_most_agreed_on(toy_model, toy_folder):
    line = ["La kano rox na la mira vidu."]
    (every,) = toy_model.nbest(line, 1000, system="combined")
    few = torchsmt.load(toy_folder, {"combined.search.finalists": 8})
    (found,) = few.nbest(line, 1000, system="combined")

    def priority(hypothesis):
        values = hypothesis.features.items()
        is_a_best = any(name.endswith(".lead") and value == 0 for name, value in values)
        return is_a_best, sum(value for name, value in values if name.endswith(".agreement"))

    assert len(every) > 8
    assert {h.text for h in found} == {h.text for h in sorted(every, key=priority)[-8:]}

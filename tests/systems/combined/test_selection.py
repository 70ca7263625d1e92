import pytest
import torch

import torchsmt
from torchsmt.engine import selection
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
    scorer = LogLinear({name: Stated(0.1) for name in names})
    ablation = Ablation(
        scorer, ["a", "b"], pool, scorer.weights, lambda sums: sums[..., 0], TuneSettings(), 1
    )
    assert dispensable(ablation, ["b", "judge", "noise", "a"]) == ["noise", "a"]


def test_training_drops_a_member_and_the_saved_model_never_runs_it(
    toy_files, tmp_path, monkeypatch
):
    monkeypatch.setattr(selection, "_LEAST_SENTENCES", 10)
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

    with pytest.raises(InputError, match="leaves no member"):
        torchsmt.load(tmp_path, {"combined.search.without": "phrase,neural"}).system("combined")

import json
import math
from collections import Counter

import pytest
import torch

from tests.toy import lines_of, write
from torchsmt.align.model1 import FLOOR, NULL
from torchsmt.imports import Code
from torchsmt.ops.ragged import Ragged
from torchsmt.recipes.__main__ import main
from torchsmt.settings import listed
from torchsmt.systems.combined.consensus import expected_bleu
from torchsmt.systems.registry import training_order

MEMBERS = ["phrase", "psdig", "qpdg", "dgraph", "grammatical", "neural"]


def test_it_ranks_exactly_the_members_lists_and_credits_them(toy_model, toy_files):
    lines = lines_of(toy_files / "test.src")[:3]
    lists = {name: toy_model.nbest(lines, 10, system=name) for name in MEMBERS}
    for row, merged in enumerate(toy_model.nbest(lines, 1000, system="combined")):
        proposed = {name: {h.tokens for h in own[row]} for name, own in lists.items()}
        assert {h.tokens for h in merged} == set().union(*proposed.values())
        for h in merged:
            credited = [name for name in MEMBERS if h.tokens in proposed[name]]
            assert [n[5:] for n in h.notes if n.startswith("from ")] == credited
            assert [name for name in MEMBERS if h.features[f"{name}.listed"]] == credited


@pytest.mark.parametrize(
    ("asked", "trained"),
    [
        ("combined", [*MEMBERS, "combined"]),
        ("combined, psdig", ["psdig", "combined"]),
        ("qpdg,combined", ["phrase", "qpdg", "combined"]),
    ],
)
def test_its_members(asked, trained):
    assert training_order(listed(asked), Code()) == trained


@pytest.mark.usefixtures("both_forms")
def test_expected_bleu_against_enumeration():
    lists = [[[3, 4, 3, 4, 5], [3, 4, 5], [5, 4, 3, 4]], [[3, 4], [4]]]
    mass = [[0.5, 0.3, 0.2], [0.9, 0.1]]

    def ngrams(words, n):
        return Counter(tuple(words[i : i + n]) for i in range(len(words) - n + 1))

    expected = []
    for rivals, posterior in zip(lists, mass, strict=True):
        weighted = list(zip(posterior, rivals, strict=True))
        for words in rivals:
            score = min(1 - sum(p * len(rival) for p, rival in weighted) / len(words), 0)
            for n in range(1, 5):
                own = ngrams(words, n)
                hits = sum(
                    min(c, sum(p * ngrams(r, n)[g] for p, r in weighted)) for g, c in own.items()
                )
                score += math.log((hits + 1) / (own.total() + 1)) / 4
            expected.append(math.exp(score))
    words, column = Ragged.from_lists([*lists[0], *lists[1]]), torch.tensor([*mass[0], *mass[1]])
    found = expected_bleu(torch.tensor([0, 0, 0, 1, 1]), words, column[:, None])
    assert found[:, 0].tolist() == pytest.approx(expected)


def test_adequacy_is_model_1(toy_model):
    feature = toy_model.system("combined").scorer["Adequacy"]

    def model1(table, given, words):
        given = torch.tensor([NULL, *given])
        return sum(math.log(table(given, torch.full_like(given, w)).mean() + 1e-4) for w in words)

    for hypotheses in toy_model.nbest(["la kano na la zork vidu", "la mira"], 5, system="combined"):
        for h in hypotheses:
            source, target = (
                [feature.source[w] for w in h.source_tokens],
                [feature.target[w] for w in h.tokens],
            )
            expected = (
                model1(feature.gives_source, target, source),
                model1(feature.gives_target, source, target),
                target.count(0),
            )
            assert [h.features[f"Adequacy.{name}"] for name in feature.outputs] == pytest.approx(
                expected, abs=1e-4
            )


def test_a_recipe_reports_shares_and_the_network_alone(toy_files, tmp_path):
    recipe = [
        "[data]",
        *(f'{split} = ["{split}.src", "{split}.tgt"]' for split in ("train", "dev", "test")),
        "[settings]",
        'systems = "phrase,combined"',
        'combined.features = "EncoderDecoder"',
        "tune.rounds = 1",
        "feature.encoder_decoder = { hidden = 8, epochs = 1 }",
        '[[tables]]\ntitle = "all"\nbaseline = "combined"',
        '[[tables]]\ntitle = "shares"\nshares = "combined"',
    ]
    path = write(tmp_path / "toy.toml", recipe)
    assert main([str(path), "--data", str(toy_files), "--out", str(tmp_path), "--seeds", "2"]) == 0
    tables = json.loads((tmp_path / "results.json").read_text())["tables"]
    assert [row["system"] for row in tables["all"]] == [
        "phrase",
        "combined",
        "encoder-decoder alone",
    ]
    assert tables["all"][2]["p value"] < 0.01
    assert [row["without"] for row in tables["shares"]] == [
        "nothing",
        "EncoderDecoder",
        "all added features",
    ]
    assert tables["shares"][0]["test BLEU"] > 80


def test_a_pruned_table_keeps_exactly_its_likely_entries(toy_model):
    table = toy_model.system("combined").scorer["Adequacy"].gives_target
    pairs = torch.cartesian_prod(torch.arange(40), torch.arange(40)).unbind(1)
    whole, pruned = table(*pairs), table.pruned(0.05)(*pairs)
    assert not whole.equal(pruned)
    assert pruned.equal(torch.where(whole >= 0.05, whole, FLOOR))

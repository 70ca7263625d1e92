"""The saved aligner. All sentences here are model-written."""

import json
from itertools import product

import pytest
import torch

import torchsmt
from tests.toy import lines_of, write
from torchsmt.align.new_pairs import link_posteriors

SOURCE, TARGET = "La kano rox na la mira vidu.", "The red dog sees the cat."
CONTENT = {(1, 2), (2, 1), (5, 5), (6, 3)}


def test_posteriors_are_those_of_enumeration():
    random = torch.Generator().manual_seed(0)
    emission, null, transition = (
        torch.rand(1, *s, generator=random) for s in ((3, 2), (3,), (3, 2))
    )
    expected = torch.zeros(3, 3)
    for links in product(range(-1, 2), repeat=3):
        weight, last = 1.0, -1
        for j, i in enumerate(links):
            weight *= null[0, j] if i < 0 else transition[0, last + 1, i] * emission[0, j, i]
            last = last if i < 0 else i
        expected[range(3), links] += weight
    expected /= expected.sum(1, keepdim=True)
    assert torch.allclose(
        link_posteriors(emission, null, transition)[0], expected[:, :2], atol=1e-6
    )


@pytest.fixture(scope="module")
def aligner(toy_files, tmp_path_factory):
    folder = tmp_path_factory.mktemp("aligner")
    torchsmt.train_aligner(toy_files / "train.src", toy_files / "train.tgt").save(folder)
    return torchsmt.load_aligner(folder)


def test_new_pairs_get_links_whatever_their_batch(aligner, toy_files):
    sources = [SOURCE, "La Zorko na la mira vidu.", "", *lines_of(toy_files / "train.src") * 5]
    targets = [
        TARGET,
        "The Zorko sees the cat.",
        "Nothing.",
        *lines_of(toy_files / "train.tgt") * 5,
    ]
    together = aligner.align(sources, targets)
    assert together[0].source_tokens[:2] == ("La", "kano")
    assert set(together[0].links) >= CONTENT
    assert (1, 1) in together[1].links
    assert together[2].links == ()
    assert together[:20] == [
        aligner.align([s], [t])[0] for s, t in zip(sources[:20], targets, strict=False)
    ]


@pytest.mark.parametrize(
    ("source", "text", "tagged"),
    [
        (
            "La <b>kano rox</b> na la <a href='x'>mira</a> vidu.",
            TARGET,
            "The <b>red dog</b> sees the <a href='x'>cat</a>.",
        ),
        (
            "<p>La kano na la **mira** vidu.</p>",
            " THE dog  eyes the  cat!",
            "<p> THE dog  eyes the  **cat**!</p>",
        ),
        ("<b>La kano</b> vidu.", "", "<b></b>"),
        ("<br/>", "Nothing.", "<br/>Nothing."),
    ],
)
def test_tags_go_into_any_translation(aligner, source, text, tagged):
    assert aligner.carry_tags([source], [text]) == [tagged]


def test_the_command_saves_and_uses_one(run, toy_files, toy_folder, tmp_path):
    training = "--source", toy_files / "train.src", "--target", toy_files / "train.tgt"
    assert run("align", *training, "--save", tmp_path / "a") == run("align", *training)
    source = write(tmp_path / "s", [SOURCE.replace("mira", "<i>mira</i>")])
    sides = "--source", source, "--target", write(tmp_path / "t", [TARGET])
    for model in tmp_path / "a", toy_folder:
        pair = json.loads(run("align", "--model", model, *sides, "--format", "jsonl"))
        assert set(map(tuple, pair["links"])) >= CONTENT
        assert (
            run("align", "--model", model, *sides, "--format", "tags")
            == "The red dog sees the <i>cat</i>.\n"
        )
    assert "holds a translator" in run("align", *training, "--save", toy_folder, status=1)
    assert "holds an aligner" in run("translate", "--model", tmp_path / "a", status=1)
    assert "holds no aligner" in run("align", "--model", "de", *sides, status=1)

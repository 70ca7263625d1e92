"""Words in pieces, on a model-written language that glues endings to its stems."""

import logging
import random

import pytest

import torchsmt
from tests.toy import write
from torchsmt.engine import trials
from torchsmt.text.subwords import Subwords

ENDINGS = {"ssa": "in", "sta": "from", "lle": "to", "tta": "without", "ksi": "as", "nen": "of"}


def corpus(size, seed):
    """Most forms in one sample are not in another, but all the stems and endings are."""
    rng = random.Random(0)
    stems = {
        "".join(
            rng.choice("bdgmpv") + rng.choice("aiou") for _ in range(3)
        ): f"thing{letter}{other}"
        for letter in "abcdefghij"
        for other in "abcde"
    }
    rng = random.Random(seed)
    forms = [(stem, ending) for stem in stems for ending in ENDINGS]
    if seed == 0:
        forms = [form for number, form in enumerate(forms) if number % 6 != number // 6 % 6]
    sentences = [rng.sample(forms, 3) for _ in range(size)]
    return (
        [" ".join(stem + ending for stem, ending in words) for words in sentences],
        [" ".join(f"{ENDINGS[end]} {stems[stem]}" for stem, end in words) for words in sentences],
    )


def train(folder, **text):
    source, target, dev_source, dev_target = (
        write(folder / f"{number}.txt", lines)
        for number, lines in enumerate([*corpus(1000, 0), *corpus(100, 1)])
    )
    settings = {"pretokenized": True, "text": text, "tune": {"rounds": 1, "nbest": 10}}
    dev = {"dev_source": dev_source, "dev_target": dev_target}
    return torchsmt.train(source, target, folder / "model", settings=settings, **dev)


@pytest.mark.parametrize(
    "word", ["hunden", "Hundehütte", "+hund", "'a", "12,5", "a‿b", "‿", "ᎠᎴ", "a@b.c"]
)
def test_joining_undoes_splitting(word):
    step = Subwords(Subwords.learn({"hund": 9, "hunden": 3, "hütte": 5, "katzen": 2}, 30))
    pieces = step.split(word)
    assert step.join(pieces) == [(word, len(pieces))]


def test_a_trial_finds_that_pieces_win_and_users_still_see_words(tmp_path, monkeypatch, caplog):
    monkeypatch.setattr(trials, "_FIRST_SIZE", 150)
    with caplog.at_level(logging.INFO):
        train(tmp_path, guess=False)
    assert "Trial of words to words" in caplog.text
    assert "Translating from 150 pieces to words." in caplog.text

    model = torchsmt.load(tmp_path / "model")
    sources, targets = corpus(20, 2)
    best = [hypotheses[0] for hypotheses in model.nbest(sources, 1)]
    assert sum(h.text == target for h, target in zip(best, targets, strict=True)) >= 15
    for hypothesis, source in zip(best, sources, strict=True):
        assert hypothesis.source_tokens == tuple(source.split())
        assert {i for i, _ in hypothesis.links} == {0, 1, 2}
    (named,) = model.translate([f"{sources[0]} Zorro"])
    assert "Zorro" in named.split()
    term = sources[0].split()[1]
    assert "GLOSS" in model.translate(sources[:1], glossary={term: "GLOSS"})[0].split()


def test_a_setting_fixes_the_size_without_a_trial(tmp_path, caplog):
    with caplog.at_level(logging.INFO):
        model = train(tmp_path, source_pieces=0, target_pieces=40)
    assert "Trial" not in caplog.text
    assert "Units: words to 40 pieces" in model.summary
    sources, targets = corpus(5, 0)
    assert model.translate(sources) == targets

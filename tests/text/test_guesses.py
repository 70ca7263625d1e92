"""Unknown words. All the text is model-written."""

import logging
import random

import pytest

import torchsmt
from tests.toy import SCORING_SYSTEMS, write
from torchsmt.text.scripts import is_letters
from torchsmt.text.transliteration import Transliterator, learn_units

SYLLABLES = {"ka": "カ", "ri": "リ", "mo": "モ", "na": "ナ", "to": "ト", "su": "ス", "ke": "ケ"}


def names(rng, count):
    """In the syllabary, and in Latin letters."""
    spelled = (rng.choices(list(SYLLABLES), k=rng.randrange(3, 5)) for _ in range(count))
    return [("".join(map(SYLLABLES.get, name)), "".join(name)) for name in spelled]


def test_transliteration_is_learned_among_pairs_that_are_none():
    rng = random.Random(0)
    noise = [(name, "".join(rng.choices("abcdefghiklmnorstu", k=7))) for name, _ in names(rng, 60)]
    transliterator = Transliterator(learn_units(names(rng, 60) + noise))
    for name, latin in names(rng, 10):
        assert transliterator.spellings(name, 1)[0][0] == latin


@pytest.mark.parametrize("system", [name for name in SCORING_SYSTEMS if name != "neural"])
def test_every_system_with_rules_takes_a_related_forms_translation(toy_model, system):
    (best, *_), *_ = toy_model.nbest(["La bestas na la mira vidu."], 1, system=system)
    assert best.text == "The horse sees the cat."
    assert [step.source for step in best.derivation if step.origin == "guessed"] == [(1,)]


def test_a_compound_is_split(toy_model):
    assert toy_model.translate(["La granbesta na la mira vidu."], system="phrase") == [
        "The big horse sees the cat."
    ]


def test_names_and_numbers_are_copied(toy_model):
    (output,) = toy_model.translate(["La Bestas na la mira2 vidu."], system="phrase")
    assert {"Bestas", "mira2"} <= set(output[:-1].split())


def test_guessing_can_be_turned_off(toy_folder):
    model = torchsmt.load(toy_folder, {"text.guess": False})
    assert "bestas" in model.translate(["La bestas na la mira vidu."], system="phrase")[0]


@pytest.mark.parametrize(("way", "word"), [("copy", "zzyx"), ("mark", "*zzyx"), ("drop", None)])
def test_what_stays_unknown_is_marked_or_dropped(toy_folder, tmp_path, run, caplog, way, word):
    path = write(tmp_path / "in.txt", ["La bestas zzyx na la 12 mira vidu."])
    with caplog.at_level(logging.INFO):
        flags = "--system", "phrase", "--unknown", way
        output = run("translate", "--model", toy_folder, "--input", path, *flags)
    words = output.strip(".\n").split()
    assert [found for found in words if "zzyx" in found] == [word] * bool(word)
    assert "12" in words
    assert "Unknown words: 2 of 7 (28.6%), of which 1 got a guess." in caplog.text


def test_a_name_in_another_script_is_spelled_out(tmp_path):
    rng = random.Random(1)
    verbs = {"ミル": "sees", "クル": "comes", "ネル": "sleeps"}
    pairs = [
        (f"{name} {verb}", f"{latin.capitalize()} {verbs[verb]}")
        for name, latin in names(rng, 150)
        for verb in [rng.choice(list(verbs))]
    ]
    sides = (write(tmp_path / f"{n}.txt", side) for n, side in enumerate(zip(*pairs, strict=True)))
    settings = {"tune.tuner": "none", "pretokenized": True}
    model = torchsmt.train(*sides, tmp_path / "model", settings=settings)
    assert model.translate(["ケケケケケケ クル"]) == ["Kekekekekeke comes"]


def test_vowel_signs_are_letters():
    assert is_letters("राम")
    assert not is_letters("राम2")

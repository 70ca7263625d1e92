"""What the table does for a small corpus. All the text is model-written."""

import random

import pytest
import torch

import torchsmt
from tests.toy import write
from torchsmt.align.links import Linked
from torchsmt.align.phrases import MONOTONE, SWAP
from torchsmt.ops.ragged import Ragged
from torchsmt.systems.phrase.deletion import deletable_words
from torchsmt.systems.phrase.scoring import build_table
from torchsmt.systems.phrase.settings import TableSettings
from torchsmt.text.vocabulary import Vocabulary

NOUNS = ["dog", "cat", "bird", "goat", "horse", "fox", "hen", "bee"]


def linked(pairs):
    sources, targets, links = zip(*pairs, strict=True)
    words = Vocabulary.of(sources)
    target = Vocabulary.of(targets).encode(targets)
    return Linked(words.encode(sources), target, Ragged.from_pairs(links)), words


def test_a_rare_pair_is_ordered_as_its_edge_words_are():
    """What starts with "of" comes before the noun to its left; what starts with "and" does not."""
    pairs = []
    for n in range(40):
        head, other = f"head{n}", f"other{n}"
        pairs.append(([head, "of", other], [other, "ka", head], [(0, 2), (1, 1), (2, 0)]))
        pairs.append(([head, "and", other], [head, "ni", other], [(0, 0), (1, 1), (2, 2)]))
    pairs.append((["x", "of", "odd"], ["x", "odd", "ka"], [(0, 0), (1, 2), (2, 1)]))
    pairs.append((["x", "and", "odd"], ["x", "ni", "odd"], [(0, 0), (1, 1), (2, 2)]))
    corpus, words = linked(pairs)

    def to_next(phrase, edge_words):
        source, columns = build_table(corpus, TableSettings(edge_words=edge_words)).entries()
        return columns["reordering"][words.decode(source).index(phrase.split()), 3:].exp()

    assert to_next("of odd", 0).tolist() == pytest.approx([0.6, 0.2, 0.2])
    assert to_next("of odd", 4).argmax() == SWAP
    assert to_next("and odd", 4).argmax() == MONOTONE
    assert float(to_next("of odd", 4).sum()) == pytest.approx(1)


def test_only_words_that_the_target_lacks_are_deletable():
    """None of the particles is ever linked, but "nix" always brings a word of its own."""
    rng = random.Random(0)
    pairs = []
    for _ in range(400):
        noun = rng.choice(NOUNS)
        particle = rng.choice(["the", "not", "nix", "12"])
        pairs.append(([particle, noun], [noun.upper()] + ["MA"] * (particle == "nix"), [(1, 0)]))
    pairs.append((["rare", "dog"], ["DOG"], [(1, 0)]))
    corpus, words = linked(pairs)
    for language, expected in ("en", {"the"}), ("", {"the"}), ("de", {"the", "not"}):
        is_deletable = deletable_words(corpus, words, language)
        assert {words.words[word] for word in torch.nonzero(is_deletable)} == expected


@pytest.fixture(scope="module")
def deleting_model(tmp_path_factory):
    folder = tmp_path_factory.mktemp("deleting")
    rng = random.Random(0)
    sources, targets, links = [], [], []
    for number in range(200):
        first, second = rng.sample(NOUNS, 2)
        sources.append(f"{'the' if number % 2 else 'a'} {first} sees {second}.")
        targets.append(f"{first.upper()} VE {second.upper()}.")
        links.append("1-0 2-1 3-2 4-3")
    sources[0], targets[0], links[0] = "the.", "JUNK.", "0-0 1-1"
    sides = write(folder / "source", sources), write(folder / "target", targets)
    settings = {"tune.tuner": "none", "phrase.table.deletions": "yes"}
    links = write(folder / "links", links)
    torchsmt.train(*sides, folder / "model", links=links, settings=settings)
    return folder / "model"


@pytest.mark.parametrize(
    "line", ['"the."', 'dog sees "the" Zork.', "dog sees (the) Zork.", "dog sees <b>the</b> Zork."]
)
def test_no_sentence_or_enclosure_is_emptied(deleting_model, line):
    model = torchsmt.load(deleting_model)
    model.system("phrase").scorer.set_weights({"WordPenalty0": 0})
    assert "JUNK" in model.translate([line])[0]


def test_a_deleted_word_is_a_step_without_a_target(deleting_model, tmp_path, run):
    model = torchsmt.load(deleting_model)
    model.system("phrase").scorer.set_weights({"WordPenalty0": 0})
    ((best,),) = model.nbest(["the Zork sees dog."], 1)
    assert best.text == "Zork VE DOG."
    assert [step.source for step in best.derivation if not step.target] == [(0,)]

    run("export", "--model", deleting_model, "--out", tmp_path / "moses")
    exported = torchsmt.load(tmp_path / "moses" / "moses.ini").engine.system("phrase")
    assert exported.rule_count() == model.engine.system("phrase").rule_count() - 2


@pytest.mark.parametrize(("given", "deletions"), [("auto", "yes"), ("no", "no")])
def test_a_small_corpus_gets_its_features_and_keeps_the_users_settings(tmp_path, given, deletions):
    rng = random.Random(0)

    def files(name, size):
        nouns = [rng.sample(NOUNS, 3) for _ in range(size)]
        sources = [" ".join(rng.choice(["the ", "a ", ""]) + n for n in row) for row in nouns]
        targets = [" ".join(row).upper() for row in nouns]
        return write(tmp_path / f"{name}.a", sources), write(tmp_path / f"{name}.b", targets)

    dev_source, dev_target = files("dev", 200)
    settings = {
        "pretokenized": True,
        "tune.rounds": 1,
        "phrase": {"table.deletions": given, "search.stack_size": 7},
    }
    dev = {"dev_source": dev_source, "dev_target": dev_target}
    torchsmt.train(*files("train", 1100), tmp_path / "model", settings=settings, **dev)
    model = torchsmt.load(tmp_path / "model")
    system = model.engine.system("phrase")
    assert list(system.scorer.added) == ["SimilarSentences", "ClassLM", "SparseLexical"]
    assert system.settings.table.deletions == deletions
    assert (system.settings.search.stack_size, system.settings.search.candidates) == (7, 500)
    assert model.translate(["the dog cat a hen"]) == ["DOG CAT HEN"]

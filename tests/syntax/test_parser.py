import random
from dataclasses import replace

import pytest
import torch

import torchsmt
from tests.toy import lines_of, tree_of, write, write_trees
from torchsmt.cli.main import main
from torchsmt.engine.parser_training import read_treebank
from torchsmt.ops.ragged import Ragged
from torchsmt.storage.shipped import shipped
from torchsmt.syntax.conllu import format_conllu, parse_conllu
from torchsmt.syntax.parser.evaluation import accuracies
from torchsmt.syntax.parser.settings import ParserSettings
from torchsmt.syntax.parser.spelling import apply_edit, edit_between
from torchsmt.syntax.parser.training import train_parser
from torchsmt.syntax.parser.variation import with_whole_words
from torchsmt.syntax.projection import project, project_corpus
from torchsmt.syntax.trees import Trees, trees_from_bundle, trees_to_bundle

SMALL = ["--set", "hidden=32", "--set", "epochs=15"]
IM_HAUS = replace(
    tree_of("in/ADP/3/case dem/DET/3/det Haus/NOUN/0/root"), contractions=((0, 2, "im"),)
)


def test_trees_survive_both_stored_forms():
    assert [
        tree for _, tree in parse_conllu(format_conllu(IM_HAUS, ["a\nb"]).split("\n"), "x")
    ] == [IM_HAUS]
    trees = [tree_of("<s>/X/0/root _/X/1/dep"), tree_of("a/X/0/root")]
    assert trees_from_bundle(trees_to_bundle(trees)) == trees


@pytest.mark.parametrize("seed", range(10))
def test_tree_tensors(seed):
    rng, size = random.Random(seed), 12
    order, heads = rng.sample(range(size), size), {}
    for i, word in enumerate(order):  # non-projective, with several roots
        heads[word] = rng.choice([-1, *order[:i], *order[:1] * 4]) if i else -1
    tree = tree_of(" ".join(f"w/X/{heads[word] + 1}/dep" for word in range(size)))
    trees = Trees.of([tree, tree], Ragged.from_lists([[3] * size] * 2), max_side=2)
    head = trees.head.tolist()
    above = [[n] for n in range(2 * size)]
    for chain in above:
        while head[chain[-1]] >= 0:
            chain.append(head[chain[-1]])
    nodes = torch.arange(2 * size)
    assert trees.dominates(nodes, nodes[:, None]).tolist() == [
        [n in c for n in range(2 * size)] for c in above
    ]
    assert trees.depth.tolist() == [len(chain) - 1 for chain in above]
    assert trees.height.tolist() == [
        max(c.index(n) for c in above if n in c) for n in range(2 * size)
    ]
    assert len(trees.roots) == 2


def test_contractions_and_hyphens_become_single_tokens():
    assert with_whole_words(IM_HAUS).heads == (1, -1)
    merged = with_whole_words(
        tree_of("a/DET/4/det t/NOUN/4/compound -/PUNCT/2/punct shirt/NOUN/0/root !/X/4/p")
    )
    assert (merged.forms, merged.heads) == (("a", "t-shirt", "!"), (1, -1, 1))


def test_a_model_trained_on_trees_reads_and_writes_contractions(tmp_path):
    german, english = (
        write_trees(tmp_path / "de.conllu", [IM_HAUS]),
        write(tmp_path / "en", ["in the house"]),
    )
    for files, text, expected in (
        ((german, english), "im Haus", "in the house"),
        ((english, german), "in the house", "im Haus"),
    ):
        torchsmt.train(*files, tmp_path / "model", settings={"tune.tuner": "none"})
        assert torchsmt.load(tmp_path / "model").translate([text]) == [expected]


def test_a_parser_keeps_the_root_label_of_its_treebank():
    trees = [tree_of("dogs/N/2/SBJ bark/V/0/ROOT")] * 5
    assert (
        train_parser(trees, [], "", ParserSettings(hidden=8)).parse([trees[0].forms]) == trees[:1]
    )


def test_a_contraction_projects_as_its_preposition():
    tree = tree_of("in/ADP/3/case the/DET/3/det park/NOUN/0/root")
    assert project(["im", "Park"], tree, [(0, 0), (0, 1), (1, 2)]).labels == ("case", "root")


def test_edits_carry_over_to_new_words():
    assert apply_edit("Gelacht", edit_between("gemacht", "machen")) == "lachen"
    assert apply_edit("dogs", edit_between("gemacht", "machen")) is None


def test_projection():
    tree = tree_of(
        "tennis/NOUN/2/compound players/NOUN/3/nsubj sleep/VERB/0/root in/ADP/5/case bed/NOUN/3/obl"
    )
    tokens, links = (
        ["tenisuto", "ga", "beddo", "de", "ne", "ru"],
        [(0, 0), (0, 1), (2, 4), (3, 3), (4, 2), (5, 2)],
    )
    assert project(tokens, tree, links).heads == (4, -2, 4, 2, -1, 4)
    (whole,) = project_corpus([(tokens, tree, links), (tokens, tree, links[:1])], complete=True)
    assert (whole.heads[1], whole.labels[:2]) == (0, ("nsubj", "dep"))


def test_train_parser_and_parse(toy_files, tmp_path, capsys):
    assert (
        main(
            [
                "train-parser",
                "--train",
                str(toy_files / "train.tgt.conllu"),
                "--out",
                str(tmp_path),
                *SMALL,
            ]
        )
        == 0
    )
    capsys.readouterr()
    text = write(tmp_path / "in", ["", *lines_of(toy_files / "test.tgt")])
    assert main(["parse", "--model", str(tmp_path), "--input", str(text)]) == 0
    output = capsys.readouterr().out
    assert output.startswith("# sent_id = 2\n")
    parsed = [tree for _, tree in parse_conllu(output.split("\n"), "output")]
    assert min(accuracies(parsed, read_treebank(toy_files / "test.tgt.conllu")).values()) > 95
    assert main(["translate", "--model", str(tmp_path), "--input", str(text)]) == 1


def test_a_parser_from_projection_alone(toy_files, toy_folder, tmp_path):
    files = [str(toy_files / name) for name in ("train.src", "train.tgt.conllu")]
    assert main(["train-parser", "--project", *files, "--out", str(tmp_path), *SMALL]) == 0
    for folder in (tmp_path, toy_folder):
        (tree,) = torchsmt.load_parser(folder).parse(["La kano rox na la mira vidu."])
        assert [tree.heads[i] for i in (1, 2, 5, 6)] == [6, 1, 6, -1]


def test_long_empty_and_k_best():
    parser = torchsmt.load_parser("en")
    empty, long = parser.parse(["", "The dog sleeps. " * 100])
    assert (len(empty), len(long), long.heads[-3], long.labels[-3]) == (0, 400, 398, "nsubj")
    ((trees, scores),) = parser.parser.k_best(
        [["I", "saw", "a", "man", "with", "a", "telescope"]], 5
    )
    assert len({tree.heads for tree in trees}) == 5
    assert scores == sorted(scores, reverse=True)


@pytest.mark.parametrize(
    ("language", "text", "word"),
    [("de", "der mann steht im garten", "im"), ("fr", "il parle du chat", "du")],
)
def test_shipped_parsers_take_lower_case_and_contractions(language, text, word):
    (tree,) = torchsmt.load_parser(language).parse([text])
    place = tree.forms.index(word)
    assert (tree.tags[place], tree.heads[place], tree.labels[place]) == ("ADP", place + 1, "case")


@pytest.mark.parametrize(("name", "floor"), [("en_ewt", 78), ("de_gsd", 62), ("fr_sequoia", 80)])
def test_shipped_parsers_are_small_and_accurate(shared, name, floor):
    gold = read_treebank(shared / f"data/treebanks/{name}-ud-test.conllu.gz")
    assert accuracies(torchsmt.load_parser(name[:2]).parse(gold), gold)["LAS"] >= floor
    assert sum(path.stat().st_size for path in (shipped("checkpoints") / name[:2]).iterdir()) <= 6e6

import random

import pytest

import torchsmt
from tests.toy import ADJECTIVES, NOUNS, VERBS, lines_of, pair, write
from torchsmt.engine.parser_training import read_treebank
from torchsmt.syntax.clusters import RARE, brown_classes
from torchsmt.syntax.induction import InducedParser
from torchsmt.syntax.parser.evaluation import short_sentence_attachment
from torchsmt.syntax.parser.storage import read_parser
from torchsmt.text.vocabulary import Vocabulary


def test_brown_classes_are_the_parts_of_speech():
    rng = random.Random(0)
    text = [pair(rng)[1][:-1].lower().split() for _ in range(300)] + [["the", "unicorn"]]
    words = Vocabulary.of(text)
    classes = brown_classes(words.encode(text), len(words), 4).tolist()
    groups = [
        {classes[words[word]] for word in kind.values()} for kind in (NOUNS, ADJECTIVES, VERBS)
    ]
    assert [len(group) for group in groups] == [1, 1, 1]
    assert len(set.union(*groups, {classes[words["the"]]})) == 4
    assert classes[words["unicorn"]] == RARE


@pytest.mark.parametrize("system", ["psdig", "qpdg"])
def test_a_dependency_system_trains_with_no_syntax_at_all(toy_files, tmp_path, caplog, system):
    settings = {"systems": system, "tune.tuner": "none"}
    torchsmt.train(toy_files / "dev.src", toy_files / "dev.tgt", tmp_path, settings=settings)
    assert "inducing a grammar" in caplog.text
    output = torchsmt.load(tmp_path).translate(lines_of(toy_files / "dev.src"), system=system)
    assert sum(map(str.__eq__, output, lines_of(toy_files / "dev.tgt"))) >= 15
    tree, signs = torchsmt.load_parser(tmp_path).parse(["La kano, na la mira vidu.", "?!"])
    assert tree.heads[2] == tree.heads[-1] == tree.heads.index(-1)
    assert signs.heads == (-1, 0)


def test_the_induced_parser_beats_both_branching_baselines(shared):
    train, test = (
        read_treebank(shared / f"data/treebanks/en_ewt-ud-{s}.conllu.gz") for s in ("train", "test")
    )
    parser = InducedParser(
        InducedParser.learn([tree.forms for tree in train], read_parser("en")[0])
    )
    scores = short_sentence_attachment(parser.parse([tree.forms for tree in test]), test)
    assert scores["UAS"] > max(scores["left-branching"], scores["right-branching"])


def test_a_corpus_of_punctuation_trains_the_system_that_was_asked_for(tmp_path):
    signs = write(tmp_path / "signs", [".", "! ?", "..."])
    model = torchsmt.train(
        signs, signs, tmp_path / "model", settings={"systems": "qpdg", "tune.tuner": "none"}
    )
    assert [(h.text, h.system) for (h,) in model.nbest(["."], 1)] == [(".", "qpdg")]

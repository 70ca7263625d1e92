import pytest
import torch

from tests.toy import tree_of
from torchsmt.engine.parser_training import read_treebank
from torchsmt.generate.choices import Choices
from torchsmt.generate.generator import GeneratorSettings, Weights
from torchsmt.generate.wording import WordForms, settings_of
from torchsmt.syntax.graphs import Concept, Graph, analyze
from torchsmt.text.vocabulary import OpenVocabulary

WEIGHTS = Weights(torch.tensor([1.0, 1.0, -1.0, 1.0]), torch.tensor(1.0), torch.tensor(1.0))


@pytest.fixture
def say(toy_model):
    system = toy_model.system("dgraph")

    def run(graphs, k=1):
        words = OpenVocabulary(system.target_vocabulary)
        said = system.generator(
            graphs, k, words, system.scorer["LM0"], WEIGHTS, GeneratorSettings()
        )
        return [" ".join(map(words.spell, row)) for row in said.words.tolist()], said

    return run


def clause(subject, relation="Dsub", features="End=."):
    return Graph(
        (Concept("sees", "VERB", "Root", features), Concept(subject, "NOUN", relation, "")), (-1, 0)
    )


@pytest.mark.usefixtures("both_forms")
def test_the_round_trip(say, toy_files):
    trees = read_treebank(toy_files / "test.tgt.conllu")
    sentences, said = say([[(analyze(tree).graph, 0.0)] for tree in trees])
    assert sentences == [" ".join(tree.forms).lower() for tree in trees]
    assert not any(said.repairs)


def test_k_best_are_distinct_and_rivals_compete(say):
    sentences, said = say([[(clause("dog"), -5.0), (clause("cat"), 0.0)]], k=4)
    assert (sentences[0], said.graph[0], len(set(sentences))) == ("cat sees .", 1, len(sentences))
    assert "dog sees ." in sentences


def test_anything_is_said_and_each_repair_reported(say):
    (sentence,), said = say([[(clause("zork", "Obl:amid", "Aux=might"), 0.0)]])
    assert sorted(sentence.split()) == ["amid", "sees", "zork"]
    assert sorted(said.repairs[0]) == [
        "inflected 'zork' by analogy",
        "no example of the features Aux=might together",
        "no example of the relation Obl:amid",
    ]


def test_choices_back_off():
    choices = Choices.learn([([""], "x"), (["a", "b"], "y"), (["a", "c"], "z"), (["a", "c"], "z")])
    assert [[o for o, _ in choices.best(c, 1)] for c in (["a", "b"], ["a", "new"], ["new"])] == [
        ["y"],
        ["z"],
        [],
    ]
    assert sum(torch.tensor(p).exp() for _, p in choices.best(["a", "b"], 5)) == pytest.approx(1)


def test_signs_markers_and_agents_come_back_from_a_graph():
    """Each sentence is model-written, and differs from another only in what its graph must keep."""
    trees = [
        tree_of("dogs/NOUN/2/nsubj bark/VERB/0/root now/ADV/2/advmod"),
        tree_of("dogs/NOUN/2/nsubj bark/VERB/0/root ,/PUNCT/4/punct now/ADV/2/advmod"),
        tree_of("it/PRON/3/nsubj is/AUX/3/cop home/NOUN/0/root"),
        tree_of("it/PRON/4/nsubj is/AUX/4/cop at/ADP/4/case home/NOUN/0/root"),
        tree_of(
            "it/PRON/3/nsubj:pass is/AUX/3/aux:pass seen/VERB/0/root by/ADP/5/case dogs/NOUN/3/obl"
        ),
    ]
    lexicon = WordForms(WordForms.learn([(tree.forms, analyze(tree)) for tree in trees] * 5))
    for tree in trees:
        graph = analyze(tree).graph
        nodes = zip(graph.nodes, settings_of(graph), strict=True)
        words = [word for node in nodes for word in lexicon.wordings(*node, 1)[0].words]
        assert sorted(words) == sorted(tree.forms)

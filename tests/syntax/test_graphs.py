import pytest

import torchsmt
from torchsmt.syntax import analysis
from torchsmt.syntax.graphs import read_features


@pytest.fixture(scope="module")
def graph_of():
    parser = torchsmt.load_parser("en")
    return lambda text: analysis.graph_of(parser.parse([text])[0])


def edges(graph):
    return {
        (graph.nodes[p].lemma, n.relation, n.lemma)
        for n, p in zip(graph.nodes[1:], graph.parents[1:], strict=True)
    }


def test_active_and_passive_have_one_shape(graph_of):
    active, passive = graph_of("John hit the ball."), graph_of("The balls were hit by Lucy.")
    assert edges(active) == {("hit", "Dsub", "John"), ("hit", "Dobj", "ball")}
    assert edges(passive) == {("hit", "Dsub", "Lucy"), ("hit", "Dobj", "ball")}
    assert (
        read_features(passive.nodes[0].features).items()
        >= {"Voice": "Pass", "Time": "Past"}.items()
    )
    assert ("ball", "NOUN", "Dobj", "Definite=Def|Number=Plur") in passive.nodes


def test_function_words_fold_away_and_no_order_is_left(graph_of):
    graph = graph_of("The dog is not sleeping in the big old house")
    assert graph == graph_of("In the old big house the dog is not sleeping")
    assert ("sleep", "Obl:in", "house") in edges(graph)
    assert read_features(graph.nodes[0].features).items() >= {"Neg": "Yes", "Aux": "be"}.items()


def test_control_and_coordination_share_the_subject(graph_of):
    graph = graph_of("The dog barks and wants to eat.")
    borrowed = {(graph.nodes[v].lemma, graph.nodes[s].lemma) for v, s in graph.shared.items()}
    assert borrowed == {("want", "dog"), ("eat", "dog")}
    assert str(graph).count("Dsub = dog") == 2

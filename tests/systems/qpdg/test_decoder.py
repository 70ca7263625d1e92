import itertools
import math
import random

import pytest
import torch

from tests.toy import lines_of
from torchsmt.features.word_order import close_pairs
from torchsmt.syntax.sentence import Sentence, trees_of
from torchsmt.systems.decoding import decode, with_trees
from torchsmt.systems.qpdg.decoder import LatticeDecoder
from torchsmt.systems.qpdg.settings import LatticeSettings, QpdgSettings
from torchsmt.systems.qpdg.system import QpdgSystem

pytestmark = pytest.mark.usefixtures("both_forms")
NARROW = LatticeSettings(edges=40, min_parents=1, mean_parents=2, max_parents=3)


@pytest.fixture
def sentences(toy_model, toy_files):
    lines = [*lines_of(toy_files / "test.src")[:6], "zork."]
    return with_trees(
        toy_model.system("qpdg"), [Sentence((*line[:-1].lower().split(), ".")) for line in lines]
    )


def make(model, **settings):
    return QpdgSystem(model.system("qpdg").parts, QpdgSettings(**settings), model.system("phrase"))


def scrambled(system):
    rng = random.Random(0)
    system.scorer.set_weights({name: rng.uniform(-1, 1) for name in system.scorer.names[15:]})
    return system


@pytest.mark.parametrize("search", [LatticeSettings(), LatticeSettings(edges=1), NARROW])
def test_zero_weights_give_the_phrase_systems_best(toy_model, sentences, search):
    system = make(toy_model, search=search)
    own = set(system.scorer.names) - set(toy_model.system("phrase").scorer.names)
    system.scorer.set_weights(dict.fromkeys(own, 0.0))
    ours, theirs = decode(system, sentences), decode(toy_model.system("phrase"), sentences)
    assert ours.vocabulary.decode(ours.hypotheses.words) == theirs.vocabulary.decode(
        theirs.hypotheses.words
    )
    assert torch.allclose(ours.hypotheses.score, theirs.hypotheses.score)


@pytest.mark.parametrize("groups", list(itertools.product([False, True], repeat=3)))
def test_each_group_can_be_switched_off(toy_model, sentences, groups):
    names = "target_tree", "string_to_tree", "tree_to_tree"
    system = make(
        toy_model, word_order=False, source_context=False, **dict(zip(names, groups, strict=True))
    )
    assert (system.parser is not None) == groups[2]
    features = decode(system, sentences, 2).hypotheses.features
    assert features.shape[1] == 23 + sum(itertools.compress([4, 4, 15], groups))


def test_no_runner_up_beats_the_best_and_steps_form_a_tree(toy_model, sentences):
    system = scrambled(make(toy_model))
    found = decode(system, sentences, 20).hypotheses
    best = decode(system, sentences).hypotheses.score
    assert (found.score <= best[found.sentence] + 1e-3).all()
    assert all(parents.count(-1) == 1 for parents in found.rule_parents.tolist())


def test_parent_ranking_respects_its_limits(toy_model, sentences):
    system = scrambled(make(toy_model, search=NARROW))
    trees = trees_of(sentences, system.source_vocabulary, system.device)
    decoder = LatticeDecoder(system.pruned_graph(sentences), trees, system.scorer, NARROW)
    candidates, lattices = decoder._candidates(), decoder.lattices

    def parents(arcs, only_apart):
        apart = (lattices.end[arcs.earlier] != lattices.start[arcs.later]) | (not only_apart)
        children = (
            arcs.later[apart & (arcs.rightward > -math.inf)],
            arcs.earlier[apart & (arcs.leftward > -math.inf)],
        )
        return torch.cat(children).bincount(minlength=len(lattices.start))

    ranked = decoder._rank_parents(candidates)
    assert parents(candidates[0], True).max() > 3 >= parents(ranked, True).max()
    assert parents(ranked, True).sum() <= 2 * len(lattices.start)
    assert (parents(ranked, False) >= parents(candidates[0], False).clamp(max=1)).all()


def test_source_order_scores_each_close_pair_once(toy_model, sentences):
    system = make(toy_model)
    system.scorer["SourceOrder"].model.weight = torch.zeros(1024)  # every order has probability 1/2
    found = decode(system, sentences, 5).hypotheses
    trees = trees_of(sentences, system.source_vocabulary, system.device)
    pairs = trees.node_to_sentence[close_pairs(trees)[0]].bincount()
    assert torch.allclose(
        found.features[:, system.scorer.names.index("SourceOrder")],
        pairs[found.sentence] * math.log(0.5),
    )

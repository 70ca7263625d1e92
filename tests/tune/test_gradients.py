from collections import Counter
from functools import partial

import pytest
import torch

from tests.toy import lines_of, sentences_of
from tests.tune.test_mert import random_pool
from torchsmt.metrics.bleu import Bleu
from torchsmt.metrics.forest_bleu import ForestBleu
from torchsmt.ops.ragged import Ragged
from torchsmt.search.forest import Forest
from torchsmt.search.kbest import k_best
from torchsmt.search.semirings import LOG
from torchsmt.systems.decoding import decode, forests
from torchsmt.tune.contract import Pool, Problem
from torchsmt.tune.lists import GainLists
from torchsmt.tune.loop import CRITERIA, TUNERS
from torchsmt.tune.risk import forest_expectation, list_expectation
from torchsmt.tune.settings import TuneSettings

REFERENCES = [[list("abcdefgab"), list("ab")], [list("abcxefgabab"), []]]
# (head, tails, words). The derivations of nodes 0 and 1 differ only away from their ends.
EDGES = [
    (0, [-1, -1], "abcdefg"),
    (0, [-1, -1], "abcxxefg"),
    (1, [-1, -1], "a"),
    (2, [0, 1], "b"),
    (2, [1, 0], ""),
    (2, [0, -1], "abab"),
    (3, [-1, -1], "ab"),
    (3, [-1, -1], "bab"),
]


def derivations(node):
    if node < 0:
        return [([], "")]
    return [
        ([*left, *right, number], before + after + words)
        for number, (head, tails, words) in enumerate(EDGES)
        if head == node
        for left, before in derivations(tails[0])
        for right, after in derivations(tails[1])
    ]


@pytest.fixture
def judged():
    bleu, random = Bleu(REFERENCES), torch.Generator().manual_seed(0)
    head, tails, words = zip(*EDGES, strict=True)
    features = torch.randn(len(EDGES), 3, generator=random, dtype=torch.float64)
    nodes = torch.tensor([0, 0, 1, 0]), torch.tensor([0, 0, 0, 1]), torch.tensor([2, 3])
    edges = torch.tensor(head), torch.tensor(tails), bleu.vocabulary.encode(words), features
    forest = Forest.arranged(*nodes, *edges)[0]
    return forest, ForestBleu(bleu, forest, forest.features[:, 0]), features


def test_a_forests_expected_statistics_are_those_of_its_derivations(judged):
    forest, statistics, features = judged
    vector = torch.tensor([1.0, -0.5, 0.3], dtype=torch.float64)
    expected, entropy = torch.zeros(8, dtype=torch.float64), 0

    def ngrams(words, n):
        return Counter(tuple(words[i : i + n]) for i in range(len(words) - n + 1))

    for sentence, root in enumerate((2, 3)):
        edges, yields = zip(*derivations(root), strict=True)
        posterior = torch.stack([features[own].sum(0) @ vector for own in edges]).softmax(0)
        entropy -= posterior @ posterior.log() / 2
        for n in range(1, 5):
            counts = Counter()
            for p, words in zip(posterior.tolist(), yields, strict=True):
                counts.update({gram: p * times for gram, times in ngrams(words, n).items()})
            allowed = ngrams(REFERENCES[0][sentence], n) | ngrams(REFERENCES[1][sentence], n)
            expected[n - 1] += (counts & allowed).total()
            expected[n + 3] += counts.total()
    found = forest_expectation(forest, statistics, vector)
    assert torch.allclose(found[0][:8], expected)
    assert torch.allclose(found[1], entropy)


def test_gradients_of_the_inside_pass(judged):
    scores = judged[0].features[:, 0].clone().requires_grad_()
    assert torch.autograd.gradcheck(lambda own: judged[0].inside(own, LOG), scores)


@pytest.mark.parametrize("space", ["lists", "forest"])
def test_gradients_of_the_risk(judged, space):
    pool = random_pool(0, 5, 6)
    lists = partial(
        list_expectation, pool.features[:, :3].T.double(), pool.sentence, pool.statistics.double()
    )
    expect = lists if space == "lists" else partial(forest_expectation, *judged[:2])

    def objective(vector):
        statistics, entropy = expect(vector)
        return Bleu.score(statistics), entropy

    vector = torch.tensor([0.4, -0.2, 0.1], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(objective, vector)


@pytest.mark.parametrize("name", ["risk", "pro", "mira"])
def test_each_loss_has_the_right_gradient_and_favours_the_better(name):
    lists = GainLists(torch.tensor([0, 0, 0, 1, 1]), torch.tensor([0.0, 3, -2, 0, -1]).double())
    loss = CRITERIA[name](lists, torch.Generator().manual_seed(0))
    scores = torch.tensor([0.3, 0.1, 0.2, -0.2, 0.4], dtype=torch.float64, requires_grad=True)
    assert torch.autograd.gradcheck(loss, scores)
    assert loss(lists.gain) < loss(-lists.gain)


def solve(name, pool, start, tunable, rounds, **settings):
    weights, random = start, torch.Generator().manual_seed(1)
    forest = Forest.of_lists(pool.sentence, Ragged.empty(pool.sentence), pool.features)

    def judged():
        return forest, lambda posterior: posterior @ pool.statistics.float()

    for _ in range(rounds):
        problem = Problem(pool, Bleu.score, weights, tunable, start, judged)
        weights = TUNERS[name](problem, TuneSettings(**settings), random).weights
    return weights


@pytest.mark.parametrize("name", CRITERIA)
def test_finds_the_planted_direction_and_respects_fixed_weights(name):
    start, tunable = torch.tensor([0.1, 1.0, 1.0, 0.01]), torch.tensor([True, True, True, False])
    weights = solve(name, random_pool(0, 200, 12), start, tunable, 6)
    assert weights.tolist() == pytest.approx([0.5, -0.5, 0, 0.01], abs=0.12)
    assert weights[3] == pytest.approx(0.01)


@pytest.mark.parametrize("name", CRITERIA)
def test_an_anchor_holds_the_weights_near_their_start(name):
    pool, start = random_pool(0, 60, 12), torch.tensor([0.1, 0.1, 0.4, 0.4])
    free, held = (solve(name, pool, start, start > 0, 2, anchor=a) - start for a in (0, 1e4))
    assert held.norm() < free.norm() / 4


@pytest.mark.parametrize("name", CRITERIA)
def test_lists_that_offer_no_choice_leave_the_weights(name):
    start = torch.tensor([0.1, 0.1, 0.4, 0.4])
    assert torch.allclose(solve(name, random_pool(0, 5, 1), start, start > 0, 1), start)


@pytest.mark.parametrize("name", CRITERIA)
def test_thousands_of_sparse_features(name):
    """Every hypothesis has three of 3,000, of which the even ones are good."""
    pool, random = random_pool(0, 250, 8), torch.Generator().manual_seed(0)
    fired = torch.randint(3000, (len(pool), 3), generator=random)
    features = torch.zeros(len(pool), 3000).scatter_(1, fired, 1.0)
    statistics = pool.statistics.clone()
    statistics[:, :4] = 8 - 2 * (fired % 2).sum(1, keepdim=True)
    pool, start = Pool(pool.sentence, features, statistics), torch.zeros(3000)
    weights = solve(name, pool, start, start == 0, 1)
    scores = [Bleu.score(pool.best_statistics(w)) for w in (start, weights)]
    assert scores[1] > scores[0] + 10
    assert weights[::2].mean() > weights[1::2].mean()


@pytest.mark.parametrize("name", ["phrase", "psdig"])
def test_a_systems_forest_holds_its_best_hypotheses_with_their_features(toy_model, toy_files, name):
    system = toy_model.system(name)
    system.batch_words = 30
    sentences = sentences_of(lines_of(toy_files / "test.src")[:9], toy_model.engine.pipelines[0])
    forest, nbest = (
        forests(system, sentences, 50, system.target_vocabulary),
        decode(system, sentences),
    )
    best = k_best(forest, forest.features @ system.scorer.weights, 1).edges
    assert forest.words.join(best).tolist() == nbest.words_in(system.target_vocabulary).tolist()
    features = torch.stack([forest.features[edges].sum(0) for edges in best.tolist()])
    assert torch.allclose(features, nbest.hypotheses.features, atol=1e-2)

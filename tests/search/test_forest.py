"""The dynamic programs over forests, against enumeration of all derivations."""

import itertools
import math
import random

import pytest
import torch

from torchsmt.ops.ragged import Ragged
from torchsmt.search import kbest
from torchsmt.search.forest import Forest
from torchsmt.search.semirings import LOG

pytestmark = [pytest.mark.usefixtures("both_forms"), pytest.mark.parametrize("seed", range(12))]


def random_forest(seed, ties=False):
    rng = random.Random(seed)
    arity = 3 if seed == 10 else 1 + seed % 2
    nodes = [(level, sentence) for level in range(5 - arity) for sentence in (0, 1, 1, 0)]
    edges = []
    for node, (level, sentence) in enumerate(nodes):
        below = [n for n, other in enumerate(nodes) if other[0] < level and other[1] == sentence]
        for _ in range(rng.randint(1, 3)):
            tails = [rng.choice(below) for _ in range(rng.randint(1, arity))] if below else []
            words = [rng.randrange(2) for _ in range(rng.randrange(3))]
            score = rng.randint(-2, 0) if ties else rng.gauss(0, 1)
            edges.append((node, tails + [-1] * (arity - len(tails)), words, score))
    head, tails, words, scores = zip(*edges, strict=True)
    scores = torch.tensor(scores, dtype=torch.float64)
    forest = Forest(
        node_level=torch.tensor([level for level, _ in nodes]),
        node_to_sentence=torch.tensor([sentence for _, sentence in nodes]),
        roots=torch.tensor([len(nodes) - 1, len(nodes) - 2]),
        head=torch.tensor(head),
        tails=torch.tensor(tails),
        words=Ragged.from_lists(words),
        features=scores[:, None],
        label=torch.arange(len(edges)),
    )
    return forest, scores


def derivations(forest, node):
    """Each as its edges in post-order."""
    for edge in (forest.head == node).nonzero().flatten().tolist():
        below = [
            list(derivations(forest, tail)) for tail in forest.tails[edge].tolist() if tail >= 0
        ]
        for parts in itertools.product(*below):
            yield [*itertools.chain(*parts), edge]


def scored(forest, scores):
    values = scores.tolist()
    return [
        [(sum(values[e] for e in d), d) for d in derivations(forest, root)] for root in forest.roots
    ]


def test_inside_and_marginals(seed):
    forest, scores = random_forest(seed)
    every = scored(forest, scores)
    totals = [math.log(sum(math.exp(s) for s, _ in own)) for own in every]
    assert forest.inside(scores)[forest.roots].tolist() == pytest.approx(
        [max(own)[0] for own in every]
    )
    assert forest.inside(scores, LOG)[forest.roots].tolist() == pytest.approx(totals)
    flat, edges = every[0] + every[1], range(len(scores))
    best = [max((s for s, d in flat if e in d), default=-math.inf) for e in edges]
    mass = [sum(math.exp(s) * d.count(e) for s, d in flat) for e in edges]
    assert forest.marginals(scores).tolist() == pytest.approx(best)
    assert forest.marginals(scores, LOG).exp().tolist() == pytest.approx(mass)


def test_inside_and_outside_are_differentiable(seed):
    forest, scores = random_forest(seed)
    used = forest.trim().label

    def totals(scores):
        return forest.inside(scores, LOG)[forest.roots], forest.marginals(scores, LOG)[used]

    assert torch.autograd.gradcheck(totals, scores.requires_grad_(), fast_mode=True)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("k", [1, 4, 1000])
def test_k_best_are_the_best_distinct_yields(seed, k, ties, monkeypatch):
    monkeypatch.setattr(kbest, "_EDGES_PER_DERIVATION", 1)  # so that several passes are needed
    forest, scores = random_forest(seed, ties)
    words, found = forest.words.tolist(), kbest.k_best(forest, scores, k)
    for sentence, own in enumerate(scored(forest, scores)):
        best = {tuple(w for e in d for w in words[e]): s for s, d in sorted(own)}
        ours = [
            d for d, s in zip(found.edges.tolist(), found.sentence, strict=True) if s == sentence
        ]
        assert all(d in [known for _, known in own] for d in ours)
        assert len({tuple(w for e in d for w in words[e]) for d in ours}) == len(ours)
        expected = sorted(best.values(), reverse=True)[:k]
        assert [float(scores[d].sum()) for d in ours] == pytest.approx(expected)


def test_unordered_k_best_are_the_best_distinct_bags(seed):
    forest, scores = random_forest(seed)
    words, found = forest.words.tolist(), kbest.k_best(forest, scores, 5, ordered=False)
    bags = [
        {tuple(sorted(w for e in d for w in words[e])): s for s, d in sorted(own)}
        for own in scored(forest, scores)
    ]
    expected = [score for own in bags for score in sorted(own.values(), reverse=True)[:5]]
    assert [float(scores[d].sum()) for d in found.edges.tolist()] == pytest.approx(expected)


@pytest.mark.parametrize("ties", [False, True])
@pytest.mark.parametrize("budget", [1, 8, 100])
def test_pruning_keeps_the_best_and_leaves_no_dead_edge(seed, budget, ties):
    forest, scores = random_forest(seed, ties)
    pruned = forest.prune(scores, budget)
    before, after = scored(forest, scores), scored(pruned, pruned.features[:, 0])
    for sentence in range(2):
        assert max(after[sentence])[0] == pytest.approx(max(before[sentence])[0])
        size = int((pruned.edge_to_sentence == sentence).sum())
        assert size == len({e for _, d in after[sentence] for e in d})
        assert size <= budget or len(after[sentence]) == 1
        assert budget < 100 or len(after[sentence]) == len(before[sentence])

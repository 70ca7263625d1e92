"""The forest pass, against rescoring every derivation."""

import pytest
import torch

from tests.search.test_forest import derivations, random_forest
from torchsmt.search.rescoring import PassSettings, rescore_forest
from torchsmt.search.semirings import LOG
from torchsmt.search.unfolding import unfold

pytestmark = [pytest.mark.usefixtures("both_forms"), pytest.mark.parametrize("seed", range(12))]

UNLIMITED = PassSettings(10**6, 10**6)


class Recurrent:
    """A small recurrent network over the words 0 and 1. `weights` is [5, 3]."""

    def __init__(self, forest, weights):
        self.words = forest.words
        self.weights = weights

    def start(self, sentence):
        return [self.weights[2] * (1 + sentence[:, None])]

    def estimate(self):
        return -0.3 * self.words.lengths.double()

    def read(self, states, edge):
        (state,) = states
        score = state.new_zeros(len(edge))
        for word in self.words.select(edge).padded(-1).unbind(1):
            after = (state.roll(1, 1) * self.weights[3] + self.weights[word.relu()]).tanh()
            score = score + (after @ self.weights[4]) * (word >= 0)
            state = torch.where(word[:, None] >= 0, after, state)
        return score, [state]

    def finish(self, states, edge):
        return states[0].square().sum(1)

    def keys(self, states):
        return list(states[0].detach().contiguous().view(torch.int64).unbind(1))

    def of_derivation(self, sentence, edges):
        states = self.start(torch.tensor([sentence]))
        total = 0
        for edge in edges:
            score, states = self.read(states, torch.tensor([edge]))
            total += score
        return float(total + self.finish(states, None))


def weights_of(seed):
    return torch.randn(5, 3, dtype=torch.float64, generator=torch.Generator().manual_seed(seed))


def paths(lattice, sentence):
    """The score of each path, by the labels of its edges."""
    labels = lattice.label.tolist()
    scores = lattice.features[:, 0].tolist()
    every = derivations(lattice, lattice.roots[sentence])
    return sorted(([labels[e] for e in path], sum(scores[e] for e in path)) for path in every)


def test_unfolding_keeps_every_derivation_once(seed):
    forest, scores = random_forest(seed)
    lattice = unfold(forest, scores, 10**6)
    assert lattice.tails.shape[1] == 1
    for sentence, root in enumerate(forest.roots):
        assert [path for path, _ in paths(lattice, sentence)] == sorted(derivations(forest, root))


def test_the_narrowest_unfolding_keeps_a_best_derivation(seed):
    forest, scores = random_forest(seed)
    lattice = unfold(forest, scores, 1)
    best = lattice.inside(scores[lattice.label])[lattice.roots]
    assert best.tolist() == pytest.approx(forest.inside(scores)[forest.roots].tolist())


@pytest.mark.parametrize("limits", [UNLIMITED, PassSettings(1, 1), PassSettings(2, 5)])
def test_it_equals_rescoring_every_path(seed, limits):
    """Under a beam, the paths that are left have their true scores."""
    forest, scores = random_forest(seed)
    reader = Recurrent(forest, weights_of(seed))
    lattice = rescore_forest(forest, scores, reader, limits)
    for sentence, root in enumerate(forest.roots):
        found = paths(lattice, sentence)
        every = sorted(derivations(forest, root))
        if limits == UNLIMITED:
            assert [path for path, _ in found] == every
        assert found
        for path, score in found[:: 1 + len(found) // 50]:
            assert path in every
            expected = float(scores[path].sum()) + reader.of_derivation(sentence, path)
            assert score == pytest.approx(expected)


def test_its_gradients_are_right(seed):
    forest, scores = random_forest(seed)

    def log_totals(weights, scores):
        lattice = rescore_forest(forest, scores, Recurrent(forest, weights), UNLIMITED)
        return lattice.inside(lattice.features[:, 0], LOG)[lattice.roots]

    inputs = weights_of(seed).requires_grad_(), scores.clone().requires_grad_()
    assert torch.autograd.gradcheck(log_totals, inputs, fast_mode=True)

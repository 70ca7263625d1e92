import itertools
import math

import pytest
import torch

from torchsmt.search import eisner


def projective_trees(size):
    def descends(heads, word, ancestor):
        for _ in heads:
            word = heads[word] if word not in (ancestor, -1) else word
        return word == ancestor

    for heads in itertools.product(range(-1, size), repeat=size):
        if heads.count(-1) == 1 and all(descends(heads, word, -1) for word in range(size)):
            spans = ((h, range(min(h, d) + 1, max(h, d))) for d, h in enumerate(heads) if h >= 0)
            if all(descends(heads, word, head) for head, between in spans for word in between):
                yield heads


@pytest.mark.parametrize("seed", range(3))
def test_every_semiring_equals_enumeration(seed):
    lengths = torch.tensor([5, 1, 3, 2])
    arcs = torch.randn(4, 5, 5, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)
    total, marginals = eisner.inside(arcs, lengths), eisner.marginals(arcs, lengths)
    best, (sentence, heads, scores) = (
        eisner.best_heads(arcs, lengths),
        eisner.k_best_heads(arcs, lengths, 9),
    )
    for b, size in enumerate(lengths.tolist()):
        cells = {
            tree: [(h if h >= 0 else d, d) for d, h in enumerate(tree)]
            for tree in projective_trees(size)
        }
        score = {tree: sum(float(arcs[b][cell]) for cell in own) for tree, own in cells.items()}
        ranked = sorted(score, key=score.get, reverse=True)
        assert float(total[b]) == pytest.approx(math.log(sum(map(math.exp, score.values()))))
        expected = torch.zeros(5, 5, dtype=torch.float64)
        for tree, own in cells.items():
            for cell in own:
                expected[cell] += math.exp(score[tree] - total[b])
        assert torch.allclose(marginals[b], expected)
        assert tuple(best[b, :size].tolist()) == ranked[0]
        assert list(map(tuple, heads[sentence == b, :size].tolist())) == ranked[:9]
        assert scores[sentence == b].tolist() == pytest.approx([score[tree] for tree in ranked[:9]])


def test_valence_equals_enumeration():
    generator = torch.Generator().manual_seed(0)
    arcs, valence = (
        torch.randn(2, 5, 5, generator=generator),
        torch.randn(2, 5, 2, 2, 2, generator=generator),
    )
    for b, size in enumerate([5, 3]):
        scores = []
        for tree in projective_trees(size):
            scores.append(sum(arcs[b, h if h >= 0 else d, d] for d, h in enumerate(tree)))
            for head, side in itertools.product(range(size), range(2)):
                count = sum(h == head and (d > head) == side for d, h in enumerate(tree))
                scores[-1] += sum(
                    valence[b, head, side, min(n, 1), int(n < count)] for n in range(count + 1)
                )
        total = eisner.inside(arcs, torch.tensor([5, 3]), valence=valence)[b]
        assert float(total) == pytest.approx(float(torch.stack(scores).logsumexp(0)), abs=1e-4)

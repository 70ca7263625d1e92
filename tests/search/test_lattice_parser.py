"""The lattice parser against enumeration of all paths and all projective trees over them."""

import functools
import math
import random

import pytest
import torch

from tests.search.test_eisner import projective_trees
from torchsmt.ops.ragged import Ragged
from torchsmt.search.lattice_parser import DependencyArcs, Lattices, parse

pytestmark = [pytest.mark.usefixtures("both_forms"), pytest.mark.parametrize("seed", range(15))]
trees_of_size = functools.cache(lambda size: list(projective_trees(size)))


def random_lattices(seed):
    rng, levels, edges = random.Random(seed), [], []
    for depth in (5, 1, 3):
        levels.append(
            [0, *(level for level in range(1, depth) for _ in range(rng.randint(1, 2))), depth]
        )
        nodes = list(enumerate(levels[-1]))
        steps = [(a, b, high - low) for a, low in nodes for b, high in nodes]
        edges.append(
            [(a, b) for a, b, gap in steps if gap == 1 or (gap == 2 and rng.random() < 0.5)]
        )
    flat = Ragged.from_pairs(edges)
    return Lattices(*flat.values.T.contiguous(), flat.offsets, Ragged.from_lists(levels))


def paths(lattices, lattice, node, goal):
    if node == goal:
        yield ()
    for edge in range(lattices.edge_offsets[lattice], lattices.edge_offsets[lattice + 1]):
        if lattices.start[edge] == node:
            yield from (
                (edge, *rest) for rest in paths(lattices, lattice, int(lattices.end[edge]), goal)
            )


def test_all_pairs_best_paths(seed):
    lattices = random_lattices(seed)
    scores = torch.randn(len(lattices.start), generator=torch.Generator().manual_seed(seed))
    nodes = range(lattices.width)
    for to, row in enumerate(lattices.best_paths(scores)[0].tolist()):
        best = [
            max(
                (float(scores[list(p)].sum()) for p in paths(lattices, 0, n, to)), default=-math.inf
            )
            for n in nodes
        ]
        assert row == pytest.approx(best, abs=1e-5)


@pytest.mark.parametrize("reach", [1, 9])
def test_the_best_path_and_tree(seed, reach):
    lattices, generator = random_lattices(seed), torch.Generator().manual_seed(seed)
    earlier, later = lattices.pairs(reach)
    scores = torch.randn(2, len(earlier), generator=generator)
    apart = lattices.end[earlier] != lattices.start[later]
    scores[apart & (torch.rand(scores.shape, generator=generator) < 0.3)] = -math.inf
    roots = torch.randn(len(lattices.start), generator=generator)
    table = {(-1, edge): score for edge, score in enumerate(roots.tolist())}
    for a, b, (rightward, leftward) in zip(
        earlier.tolist(), later.tolist(), scores.T.tolist(), strict=True
    ):
        table |= {(a, b): rightward, (b, a): leftward}

    def total(path, heads):
        return sum(
            table.get((path[h] if h >= 0 else -1, e), -math.inf)
            for e, h in zip(path, heads, strict=True)
        )

    found = parse(lattices, DependencyArcs(earlier, later, *scores), roots)
    for lattice, goal in enumerate((lattices.levels.lengths - 1).tolist()):
        options = [(p, t) for p in paths(lattices, lattice, 0, goal) for t in trees_of_size(len(p))]
        ours = found.edges.tolist()[lattice], found.edges.with_values(found.heads).tolist()[lattice]
        assert tuple(map(tuple, ours)) == max(options, key=lambda option: total(*option))
        assert float(found.score[lattice]) == pytest.approx(total(*ours), abs=1e-4)

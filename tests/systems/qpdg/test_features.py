import math

import pytest
import torch

from tests.toy import tree_of
from torchsmt.align.links import Linked
from torchsmt.jobs.scratch import Scratch
from torchsmt.ops.hashing import row_digests
from torchsmt.ops.ragged import Ragged
from torchsmt.syntax.trees import Trees
from torchsmt.systems.qpdg.dependencies import (
    DependencyTable,
    count_dependencies,
    find_dependencies,
)
from torchsmt.systems.qpdg.features import PhraseArcs, StringToTree, TreeToTree

#            2
#         /  |  \
#        1   3   5
#       /       / \
#      0       4   6
#                   \
#                    7
TREE = tree_of("a/X/2/d b/X/3/d c/X/0/d d/X/3/d e/X/6/d f/X/3/d g/X/6/d h/X/7/d")


def fired(feature, parent, child, is_right):
    first, end = torch.tensor([child, parent or child]).T
    trees, words = Trees.of([TREE], Ragged.from_lists([[3] * 8])), Ragged.from_lists([[3], [3]])
    arc = torch.tensor([1 if parent else -1]), torch.tensor([0]), torch.tensor([is_right])
    values = feature(PhraseArcs(words, first, end, trees, *arc))[0].tolist()
    return {name: value for name, value in zip(feature.outputs, values, strict=True) if value}


@pytest.mark.parametrize(
    ("parent", "child", "name", "undirected", "directed"),
    [
        ((2, 3), (5, 6), "parent_child", 1, 1),
        ((5, 6), (2, 3), "child_parent", 1, None),
        ((2, 3), (4, 5), "grandparent_grandchild", 2, 2),
        ((2, 3), (4, 6), "parent_child", 1, 1),  # the word between is inside a phrase
        ((1, 2), (3, 4), "sibling", 2, None),
        ((1, 3), (3, 4), "parent_child", 1, 1),  # the shared parent is inside a phrase
        ((3, 4), (6, 7), "c_command", 3, None),
        ((6, 7), (3, 4), "c_command", 3, None),
        ((1, 2), (5, 7), "c_command", 2, None),  # farther apart than the siblings 1 and 5
        ((0, 1), (4, 5), "other", 4, None),
        ((2, 3), (7, 8), "other", 3, 3),
    ],
)
@pytest.mark.parametrize("order", ["same", "swapped"])
def test_tree_to_tree(parent, child, name, undirected, directed, order):
    expected = {f"{name}_{order}": 1, "undirected_path": 1 / undirected}
    expected |= {"directed_path": 1 / directed} if directed else {}
    assert fired(
        TreeToTree(), parent, child, (child > parent) == (order == "same")
    ) == pytest.approx(expected)


def test_the_root():
    assert fired(TreeToTree(), None, (1, 3), True) == {"root_root": 1}
    assert fired(TreeToTree(), None, (3, 5), True) == {"other_same": 1}
    assert fired(StringToTree(), None, (3, 5), True) == {}


@pytest.mark.parametrize(
    ("child", "is_right", "name"),
    [
        ((0, 1), False, "left_same"),
        ((4, 5), False, "left_swapped"),
        ((4, 5), True, "right_same"),
        ((0, 1), True, "right_swapped"),
    ],
)
def test_string_to_tree(child, is_right, name):
    assert fired(StringToTree(), (2, 3), child, is_right) == {name: 1}


def test_the_longest_lexical_dependency_decides_the_direction():
    # Word 1 depends on word 2, but word 3 on word 0, and that arc is longer.
    start, length, head = (
        torch.tensor([0, 1, 2]),
        torch.tensor([2, 1, 2]),
        torch.tensor([-1, 2, 3, 0]),
    )
    found = find_dependencies(start, length, head, torch.tensor([0, 4]))
    assert torch.stack(list(vars(found).values()), 1).tolist() == [[-1, 0, 0], [0, 2, 3], [2, 1, 1]]


@pytest.mark.parametrize("shard", [1, 100])
def test_counts_and_the_tie_between_lexical_dependencies(shard):
    # The phrase "4 5" hangs from "3" once by each of its words. Elsewhere, 3 heads 5 twice more.
    text = Ragged.from_lists([[3, 4, 5], [3, 4, 5], [3, 5], [3, 5]])
    heads = Ragged.from_lists([[-1, 0, 1], [-1, 2, 0], [-1, 0], [-1, 0]])
    # Each is translated from two words, so its phrases are its first word, the rest, and the whole.
    links = Ragged.from_pairs([[(0, 0), (1, 1), (1, 2)]] * 2 + [[(0, 0), (1, 1)]] * 2)
    corpus = Linked(Ragged.from_lists([[3, 4]] * 4), text, links)
    table = DependencyTable(
        count_dependencies(corpus, heads, torch.arange(6), 1, Scratch(shard_words=shard))
    )
    parent, child = row_digests(Ragged.from_lists([[3], [4, 5]]))[:, None]
    lowest = math.log(1 / 4), math.log(3 / 4)  # of the roots "3 4 5" and "3 5", and of 3 heading 5
    assert table.step.tolist() == pytest.approx([(1 - value) / 255 for value in lowest])
    assert table(parent, child, torch.tensor([True])).tolist() == [
        pytest.approx([1 + math.log(2), 1], abs=0.01)
    ]
    assert table(parent, child, torch.tensor([False])).tolist() == [[0, 0]]

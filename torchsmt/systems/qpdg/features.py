"""The 23 features of section 4. Each scores all candidate arcs of a batch of lattices at once."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from torchsmt.features.contract import Feature
from torchsmt.ops.hashing import distinct_rows, row_digests
from torchsmt.ops.ragged import Ragged, expand_ranges, where
from torchsmt.ops.segments import segment_max
from torchsmt.storage.files import Bundle
from torchsmt.syntax.clusters import RARE
from torchsmt.syntax.trees import Trees
from torchsmt.systems.qpdg.dependencies import ROOT_DIGEST, DependencyTable

CONFIGURATIONS = (
    "parent_child",
    "child_parent",
    "grandparent_grandchild",
    "sibling",
    "c_command",
    "other",
)
_OTHER = len(CONFIGURATIONS) - 1


@dataclass(frozen=True)
class PhraseArcs:
    """Dependencies between the phrase pairs `target`, `first` and `end`."""

    target: Ragged  # [phrase]
    first: Tensor  # its source words, as nodes of `trees`
    end: Tensor
    trees: Trees | None
    parent: Tensor  # [arc]: a phrase, or -1 for the root
    child: Tensor
    is_right: Tensor  # whether the child follows its parent; true for the root

    @property
    def swapped(self) -> Tensor:
        """Whether the source phrases stand in the other order."""
        return (self.parent >= 0) & (
            (self.first[self.child] > self.first[self.parent]) != self.is_right
        )


class ArcFeature(Feature):
    """Local to an arc of the phrase dependency tree."""

    def forward(self, arcs: PhraseArcs) -> Tensor:
        """[arc, output]"""
        raise NotImplementedError


class TargetTree(ArcFeature):
    """Section 4.1, with the initial weights of section 6."""

    meaning = "probability of the phrase dependencies"
    outputs = {"phrase": 0.004, "lexical": 0.001, "class_phrase": 0.004, "class_lexical": 0.001}
    word_class: Tensor

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.words = DependencyTable(bundle.part("words"))
        self.classes = DependencyTable(bundle.part("classes"))
        self.register_buffer("word_class", torch.cat([bundle["word_class"], torch.tensor([RARE])]))

    def forward(self, arcs: PhraseArcs) -> Tensor:
        words = arcs.target
        classes = words.with_values(
            self.word_class[words.values.clamp(max=len(self.word_class) - 1)]
        )
        scores = []
        for table, phrases in (self.words, words), (self.classes, classes):
            digest = row_digests(phrases)
            parent = digest[arcs.parent].masked_fill(arcs.parent < 0, ROOT_DIGEST)
            scores.append(table(parent, digest[arcs.child], arcs.is_right))
        return torch.cat(scores, dim=1)


class StringToTree(ArcFeature):
    """Section 4.2, figure 1."""

    meaning = "order and distance of dependent phrases"
    outputs = dict.fromkeys(("left_same", "left_swapped", "right_same", "right_swapped"), 0.0)

    def forward(self, arcs: PhraseArcs) -> Tensor:
        return (
            one_hot(2 * arcs.is_right.long() + arcs.swapped, 4) * (arcs.parent >= 0)[:, None]
        ).float()


class TreeToTree(ArcFeature):
    """Section 4.3. Exactly one configuration fires for each arc."""

    meaning = "how the two trees match"
    outputs = dict.fromkeys(
        (
            "root_root",
            *(f"{name}_{order}" for name in CONFIGURATIONS for order in ("same", "swapped")),
            "undirected_path",
            "directed_path",
        ),
        0.0,
    )

    def forward(self, arcs: PhraseArcs) -> Tensor:
        trees = arcs.trees
        inner = where(arcs.parent >= 0)
        assert trees is not None
        root = trees.roots[trees.node_to_sentence[arcs.first]]
        holds_root = ((arcs.first <= root) & (root < arcs.end))[arcs.child]
        spans = [
            bound[side[inner]]
            for side in (arcs.parent, arcs.child)
            for bound in (arcs.first, arcs.end)
        ]
        distinct, which = distinct_rows(spans)
        configuration, paths = _relate(trees, *(bound[distinct] for bound in spans))
        column = torch.where(holds_root, 0, 1 + 2 * _OTHER)
        column[inner] = 1 + 2 * configuration[which] + arcs.swapped[inner]
        values = one_hot(column, len(self.outputs)).float()
        values[inner, -2:] = paths[which]
        return values


def _relate(
    trees: Trees, parent_first: Tensor, parent_end: Tensor, first: Tensor, end: Tensor
) -> tuple[Tensor, Tensor]:
    """For pairs of source spans: the configuration of their farthest related words, and the inverse
    lengths of the shortest undirected and downward paths from the first span to the second."""
    pair, j = expand_ranges(parent_first, parent_end - parent_first)
    row, k = expand_ranges(first[pair], (end - first)[pair])
    pair = pair[row]
    j = j[row]
    meeting = trees.common_ancestor(j, k)
    up = trees.depth[j] - trees.depth[meeting]
    down = trees.depth[k] - trees.depth[meeting]

    def outside(node: Tensor) -> Tensor:
        return ((node < parent_first[pair]) | (node >= parent_end[pair])) & (
            (node < first[pair]) | (node >= end[pair])
        )

    tests = (
        (up == 0) & (down == 1),
        (up == 1) & (down == 0),
        (up == 0) & (down == 2) & outside(trees.head[k]),
        (up == 1) & (down == 1) & outside(meeting),
        (torch.minimum(up, down) == 1) & (up != down) & outside(meeting),
    )
    rank = torch.zeros_like(j)  # by distance, and then by the order of the tests
    for number, holds in enumerate(tests):
        rank = torch.where(holds, 8 * (j - k).abs() + _OTHER - number, rank)
    configuration = _OTHER - segment_max(rank.float(), pair, len(first)).long() % 8
    closeness = 1 / (up + down)
    paths = [segment_max(value, pair, len(first)) for value in (closeness, closeness * (up == 0))]
    return configuration, torch.stack(paths, dim=1)

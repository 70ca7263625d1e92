"""The 23 features of section 4. Each scores all candidate arcs of a batch of lattices at once."""

from dataclasses import dataclass
from typing import NamedTuple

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
_ROOT_ROOT_COLUMN = 0  # of `TreeToTree`; two columns for each configuration follow it
_OTHER_SAME_COLUMN = 1 + 2 * _OTHER
_PRIORITIES_PER_DISTANCE = 8  # more than there are configurations


@dataclass(frozen=True)
class PhraseArcs:
    """Dependency arcs between phrase pairs, which `target`, `first` and `end` describe."""

    target: Ragged  # [phrase][word]
    first: Tensor  # [phrase]: its first source word, as a node of `trees`
    end: Tensor  # [phrase]: the node after its last source word
    trees: Trees | None
    parent: Tensor  # [arc]: a phrase, or -1 for the root
    child: Tensor  # [arc]: a phrase
    is_right: Tensor  # [arc]: whether the child follows its parent; true for the root

    @property
    def swapped(self) -> Tensor:
        """[arc]: whether the source phrases stand in the other order than the target phrases."""
        has_parent = self.parent >= 0
        is_right_in_source = self.first[self.child] > self.first[self.parent]
        return has_parent & (is_right_in_source != self.is_right)


class ArcFeature(Feature):
    """A function of one arc of the phrase dependency tree."""

    def forward(self, arcs: PhraseArcs) -> Tensor:
        """Returns [arc, output]."""
        raise NotImplementedError


class TargetTree(ArcFeature):
    """How probable a child phrase is under its parent, by words and by word classes (section 4.1).

    The initial weights are those of section 6.
    """

    meaning = "probability of the phrase dependencies"
    outputs = {"phrase": 0.004, "lexical": 0.001, "class_phrase": 0.004, "class_lexical": 0.001}
    word_class: Tensor  # [word + 1]; the last entry is for words that training never saw

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.words = DependencyTable(bundle.part("words"))
        self.classes = DependencyTable(bundle.part("classes"))
        self.register_buffer("word_class", torch.cat([bundle["word_class"], torch.tensor([RARE])]))

    def forward(self, arcs: PhraseArcs) -> Tensor:
        unseen_word = len(self.word_class) - 1
        classes = self.word_class[arcs.target.values.clamp(max=unseen_word)]
        word_scores = _table_scores(self.words, arcs.target, arcs)
        class_scores = _table_scores(self.classes, arcs.target.with_values(classes), arcs)
        return torch.cat([word_scores, class_scores], dim=1)


def _table_scores(table: DependencyTable, phrases: Ragged, arcs: PhraseArcs) -> Tensor:
    """Returns the table's [arc, 2] scores, for phrases that are given as words or as classes."""
    digest = row_digests(phrases)  # [phrase]
    parent_digest = digest[arcs.parent].masked_fill(arcs.parent < 0, ROOT_DIGEST)
    scores: Tensor = table(parent_digest, digest[arcs.child], arcs.is_right)
    return scores


class StringToTree(ArcFeature):
    """The child's side, and whether the source phrases are swapped (section 4.2, figure 1)."""

    meaning = "order and distance of dependent phrases"
    outputs = dict.fromkeys(("left_same", "left_swapped", "right_same", "right_swapped"), 0.0)

    def forward(self, arcs: PhraseArcs) -> Tensor:
        column = 2 * arcs.is_right.long() + arcs.swapped  # in the order of `outputs`
        has_parent = arcs.parent >= 0
        return (one_hot(column, 4) * has_parent[:, None]).float()


class TreeToTree(ArcFeature):
    """How the source words of an arc's two phrases are related in the source tree (section 4.3).

    Exactly one configuration fires for each arc.
    """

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
        assert trees is not None
        non_root = where(arcs.parent >= 0)
        spans = _SpanPairs(
            parent_start=arcs.first[arcs.parent[non_root]],
            parent_end=arcs.end[arcs.parent[non_root]],
            child_start=arcs.first[arcs.child[non_root]],
            child_end=arcs.end[arcs.child[non_root]],
        )
        distinct, arc_to_distinct = distinct_rows(spans)
        distinct_spans = _SpanPairs(*(bound[distinct] for bound in spans))
        configuration, inverse_path_lengths = _relate_spans(trees, distinct_spans)

        # Every arc first gets the column that it would have as an arc from the root.
        source_root = trees.roots[trees.node_to_sentence[arcs.first]]  # [phrase]
        holds_source_root = (arcs.first <= source_root) & (source_root < arcs.end)
        column = torch.where(holds_source_root[arcs.child], _ROOT_ROOT_COLUMN, _OTHER_SAME_COLUMN)
        column[non_root] = 1 + 2 * configuration[arc_to_distinct] + arcs.swapped[non_root]
        values = one_hot(column, len(self.outputs)).float()  # [arc, output]
        values[non_root, -2:] = inverse_path_lengths[arc_to_distinct]
        return values


class _SpanPairs(NamedTuple):
    """The source spans of parent phrases and of their children, as nodes of the source trees."""

    parent_start: Tensor
    parent_end: Tensor
    child_start: Tensor
    child_end: Tensor


def _relate_spans(trees: Trees, spans: _SpanPairs) -> tuple[Tensor, Tensor]:
    """Returns the configuration of each pair of spans, and its [pair, 2] inverse path lengths.

    The configuration is that of the two related words that are farthest apart. The paths are the
    shortest undirected one and the shortest downward one from the parent's span to the child's.
    """
    pair_count = len(spans.child_start)
    pair, parent_word, child_word = _word_pairs(spans)  # [pair of words]
    ancestor = trees.common_ancestor(parent_word, child_word)
    # The path from the parent's word goes so many arcs up, and then so many down.
    up = trees.depth[parent_word] - trees.depth[ancestor]
    down = trees.depth[child_word] - trees.depth[ancestor]

    def is_outside(node: Tensor) -> Tensor:
        outside_parent = (node < spans.parent_start[pair]) | (node >= spans.parent_end[pair])
        outside_child = (node < spans.child_start[pair]) | (node >= spans.child_end[pair])
        return outside_parent & outside_child

    is_parent_child = (up == 0) & (down == 1)
    is_child_parent = (up == 1) & (down == 0)
    is_grandparent = (up == 0) & (down == 2) & is_outside(trees.head[child_word])
    is_sibling = (up == 1) & (down == 1) & is_outside(ancestor)
    is_c_command = (torch.minimum(up, down) == 1) & (up != down) & is_outside(ancestor)
    tests = (is_parent_child, is_child_parent, is_grandparent, is_sibling, is_c_command)

    priority = torch.zeros_like(parent_word)
    for configuration, holds in enumerate(tests):  # in the order of `CONFIGURATIONS`
        distance = (parent_word - child_word).abs()
        priority = torch.where(holds, _priority(distance, configuration), priority)
    best_priority = segment_max(priority.float(), pair, pair_count).long()

    inverse_length = 1 / (up + down)
    undirected = segment_max(inverse_length, pair, pair_count)
    directed = segment_max(inverse_length * (up == 0), pair, pair_count)
    return _configuration_of(best_priority), torch.stack([undirected, directed], dim=1)


def _word_pairs(spans: _SpanPairs) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the pair of spans, the parent's word and the child's word of every pair of words.

    The spans [0, 2) and [5, 7) give the words (0, 5), (0, 6), (1, 5) and (1, 6).
    """
    parent_width = spans.parent_end - spans.parent_start
    child_width = spans.child_end - spans.child_start
    row_to_pair, row_to_parent_word = expand_ranges(spans.parent_start, parent_width)
    row, child_word = expand_ranges(spans.child_start[row_to_pair], child_width[row_to_pair])
    return row_to_pair[row], row_to_parent_word[row], child_word


def _priority(distance: Tensor, configuration: int) -> Tensor:
    """Returns a number that is highest for the farthest words, and then the earliest configuration.

    Siblings (configuration 3) that are 4 words apart get 8 * 4 + 5 - 3 = 34.
    """
    return _PRIORITIES_PER_DISTANCE * distance + _OTHER - configuration


def _configuration_of(priority: Tensor) -> Tensor:
    """Returns the configuration that `_priority` packed. A priority of 0 gives "other"."""
    return _OTHER - priority % _PRIORITIES_PER_DISTANCE

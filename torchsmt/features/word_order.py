"""A model of whether two source words keep their order in translation, from their syntax."""

import torch
from torch import Tensor

from torchsmt.align.links import linked_tokens
from torchsmt.features.hashed import HashedLogistic, Templates
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.syntax.trees import Trees

_UNRELATED = 7  # the number after those of the relations in `_relation`
_WINDOW = 20  # how far apart the words of a pair may be
_UNRELATED_WINDOW = 3  # the same, for words that are not close in the tree
_PAIRS_AT_ONCE = 500_000


class WordOrder(HashedLogistic):
    def precedes(self, trees: Trees, x: Tensor, y: Tensor) -> Tensor:
        """Return the log odds that the translation of node x comes before that of y."""
        left = torch.minimum(x, y)
        right = torch.maximum(x, y)
        distinct_pairs, pair_to_distinct = distinct_rows([left, right])
        templates = _templates(trees, left[distinct_pairs], right[distinct_pairs])
        keeps_order = self.forward(templates)[pair_to_distinct]
        return torch.where(x < y, keeps_order, -keeps_order)


def learn_word_order(trees: Trees, place: Tensor) -> Tensor:
    """Return the weights of a `WordOrder`, learned from each node's `target_places`."""
    left, right = close_pairs(trees)
    has_order = (place[left] - place[right]).abs() > 0  # false for a tie and for NaN
    left = left[has_order]
    right = right[has_order]
    slices = zip(left.split(_PAIRS_AT_ONCE), right.split(_PAIRS_AT_ONCE), strict=True)
    batches = (_templates(trees, lefts, rights) for lefts, rights in slices)
    keeps_order = place[left] < place[right]
    return HashedLogistic.fit(batches, keeps_order)


def close_pairs(trees: Trees) -> tuple[Tensor, Tensor]:
    """Return the left and the right node of each pair that is close in the tree or the sentence."""
    nodes = positions(trees.head)
    sentence_end = trees.words.offsets[1:][trees.node_to_sentence]  # [node]
    partners = (sentence_end - nodes - 1).clamp(max=_WINDOW)
    left, right = expand_ranges(nodes + 1, partners)
    is_related = _relation(trees, left, right) != _UNRELATED
    close = where(is_related | (right - left <= _UNRELATED_WINDOW))
    return left[close], right[close]


def target_places(trees: Trees, target: Ragged, links: Ragged) -> Tensor:
    """Return the mean of the target tokens that each source node is linked to.

    A node without links takes the mean over its subtree's links, or NaN if there are none.
    """
    link_to_node, link_to_target = linked_tokens(trees.words, target, links)
    nodes = len(trees.head)
    token_sums = segment_sum(link_to_target.double(), link_to_node, nodes)
    link_counts = link_to_node.bincount(minlength=nodes).double()
    node_mean = token_sums / link_counts
    subtree_mean = trees.subtree_sums(token_sums) / trees.subtree_sums(link_counts)
    return torch.where(link_counts > 0, node_mean, subtree_mean)


def _relation(trees: Trees, left: Tensor, right: Tensor) -> Tensor:
    """Return the number of the first relation that holds between the nodes, or `_UNRELATED`."""
    left_head = trees.head[left]
    right_head = trees.head[right]
    left_grandparent = torch.where(left_head >= 0, trees.head[left_head], -1)
    right_grandparent = torch.where(right_head >= 0, trees.head[right_head], -1)
    relations = [  # what the left node is to the right one
        left == right_head,  # its head
        right == left_head,  # its child
        left_head == right_head,  # its sibling
        left == right_grandparent,  # its grandparent
        right == left_grandparent,  # its grandchild
        left_head == right_grandparent,  # a sibling of its head
        right_head == left_grandparent,  # a child of its sibling
    ]
    relation = torch.full_like(left, _UNRELATED)
    for number in reversed(range(len(relations))):
        relation = relation.masked_fill(relations[number], number)
    return relation


def _head_tag_and_side(trees: Trees, node: Tensor) -> Tensor:
    """Return twice the tag of each node's head, plus 1 if it is on the left; -1 for a root."""
    head = trees.head[node]
    return torch.where(head >= 0, 2 * trees.tag[head] + (head < node), -1)


def _templates(trees: Trees, left: Tensor, right: Tensor) -> Templates:
    """Return the attributes of pairs of nodes, of which `left` comes first in the sentence.

    A word's outermost children stand in for its case markers. Stored weights depend on the order
    of the templates and of their attributes.
    """
    words = trees.words.values
    first_child_word, last_child_word = trees.outermost_words  # [node]
    ends_sentence = trees.position == trees.words.lengths[trees.node_to_sentence] - 1
    next_word = torch.where(ends_sentence, 0, words.roll(-1))  # [node]

    relation = _relation(trees, left, right)  # this and all that follow are [pair]
    distance = (right - left).clamp(max=6)
    left_word = words[left]
    right_word = words[right]
    left_tag = trees.tag[left]
    right_tag = trees.tag[right]
    left_label = trees.label[left]
    right_label = trees.label[right]
    left_head = _head_tag_and_side(trees, left)
    right_head = _head_tag_and_side(trees, right)
    left_size = trees.size[left].clamp(max=4)
    right_size = trees.size[right].clamp(max=4)
    return [
        (relation * 0,),  # a bias
        (relation, distance),
        (relation, left_label, right_label),
        (relation, left_tag, right_tag),
        (relation, left_label, right_label, left_tag, right_tag),
        (relation, left_label, right_label, distance),
        (relation, left_label, right_label, left_head, right_head),
        (relation, left_label, right_label, left_size, right_size),
        (relation, left_word, right_label),
        (relation, left_label, right_word),
        (relation, left_word, right_tag),
        (relation, left_tag, right_word),
        (left_word, right_word),
        (relation, first_child_word[left], left_label, right_label),
        (relation, first_child_word[right], left_label, right_label),
        (relation, last_child_word[left], right_label),
        (relation, last_child_word[right], left_label),
        (relation, next_word[left], right_tag),
        (relation, next_word[right], left_tag),
        (relation, next_word[left], next_word[right]),
    ]

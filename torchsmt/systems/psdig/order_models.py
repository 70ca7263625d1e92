"""The models of where a child's translation goes, and how they are trained.

A *gap* is a place among a rule's target words, numbered by the words before it. The rule for
"the ball" has the gaps 0, 1 and 2, and the child "red" goes into gap 1.
"""

from itertools import chain

import torch
from torch import Tensor, nn

from torchsmt.align.links import linked_tokens
from torchsmt.features.hashed import HashedLogistic, Templates
from torchsmt.features.word_order import WordOrder, learn_word_order, target_places
from torchsmt.ops.hashing import KeyIndex, mix, pair_key, recombine, summed_counts
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.storage.files import Bundle
from torchsmt.syntax.trees import Trees
from torchsmt.systems.psdig.grammar import ParsedPairs
from torchsmt.systems.psdig.learners import Treelets

_OCCURRENCES_AT_ONCE = 500_000
_KEYS_AT_ONCE = 10_000_000
_MAX_GAP_COUNT = 2**15 - 1  # the counts are stored in 16 bits


class OrderModels(nn.Module):
    """The three logistic models of order, and the counts of the gaps that children went into."""

    gap_counts: Tensor

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.order = WordOrder(bundle["order.weight"])  # whether two words keep their order
        self.direction = HashedLogistic(bundle["direction.weight"])  # whether a child goes right
        self.mirrored = HashedLogistic(bundle["mirrored.weight"])  # whether it keeps its head
        self.gaps = KeyIndex(bundle["gaps.scrambled"])
        self.register_buffer("gap_counts", bundle["gap_counts"])

    def attachment(self, trees: Trees, child: Tensor) -> tuple[Tensor, Tensor]:
        """Returns, for each child, the two factors of equation 11 that need no words.

        They are the log odds that the child goes to the right of its head, and the log probability
        that it has that head in the target too.
        """
        templates = _attachment_templates(trees, child)
        right_log_odds = self.direction(templates)
        keeps_head = nn.functional.logsigmoid(self.mirrored(templates))
        return right_log_odds, keeps_head

    def times_seen(self, keys: Tensor) -> Tensor:
        """Returns how often training saw each of these `gap_keys`."""
        index = self.gaps(keys)
        return torch.where(index >= 0, self.gap_counts[index], 0).float()


def gap_keys(
    rule_key: Tensor, parent_place: Tensor, trees: Trees, child: Tensor, gap: Tensor
) -> Tensor:
    """Returns [2, row]: hashes of the event that a child goes into a gap of a rule.

    Both know the child by the member that it hangs from and by its side. The first also knows its
    label.
    """
    is_right = (child > trees.head[child]).long()
    unlabelled = mix(rule_key, parent_place, is_right, gap)
    labelled = mix(unlabelled, trees.label[child])
    return torch.stack([labelled, unlabelled])


def frontier(trees: Trees, members: Ragged) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the children that hang from treelets, by treelet and then in word order.

    For each child it gives its treelet, the place of its parent among the members, and its node.
    "sie sieht den Ball" has the heads [1, -1, 3, 1]. Its treelets [[1, 3], [3]] give the treelets
    [0, 0, 1], the places [0, 1, 0] and the nodes [0, 2, 2].
    """
    children = trees.children.select(members.values)  # [member]
    child_to_treelet = members.value_to_row[children.value_to_row]
    parent_place = members.value_to_column[children.value_to_row]
    child_keys = pair_key(child_to_treelet, children.values)
    member_keys = pair_key(members.value_to_row, members.values)

    # The members come first, so a child that is a member finds its earliest equal among them.
    member_count = len(member_keys)
    keys = torch.cat([member_keys, child_keys])
    equal_scores = keys.new_zeros(len(keys), dtype=torch.float32)
    earliest_equal = recombine([keys], equal_scores)
    outside = where(earliest_equal[member_count:] >= member_count)

    outside = outside[child_keys[outside].argsort()]
    return child_to_treelet[outside], parent_place[outside], children.values[outside]


def seen_gaps(data: ParsedPairs, found: Treelets, row: Tensor, keys: Tensor) -> Ragged:
    """Returns, for each rule, the `gap_keys` of the children that hang from its occurrences.

    `found` has the occurrences, `row` the rule of each, and `keys` the key of each rule.
    """
    trees = data.source
    target_place = target_places(trees, data.target.words, data.links)  # [node]; NaN if unknown
    key_parts = []
    rule_parts = []
    for batch in positions(row).split(_OCCURRENCES_AT_ONCE):
        occurrences = found.select(batch)
        members = Ragged.from_padded(occurrences.source.long())
        child_to_occurrence, parent_place, child = frontier(trees, members)
        child_to_rule = row[batch][child_to_occurrence]

        target_nodes = occurrences.target[child_to_occurrence]  # [child, max size]
        is_before_child = (target_nodes >= 0) & (target_nodes < target_place[child, None])
        gap = is_before_child.sum(1)
        has_place = ~target_place[child].isnan()

        child_keys = gap_keys(keys[child_to_rule], parent_place, trees, child, gap)  # [2, child]
        key_parts.append(child_keys[:, has_place].flatten())
        rule_parts.append(child_to_rule[has_place].repeat(2))
    key_to_rule, by_rule = torch.cat(rule_parts).sort(stable=True)
    return Ragged.from_rows(torch.cat(key_parts)[by_rule], key_to_rule, len(keys))


def learn_order(data: ParsedPairs, seen: Tensor) -> Bundle:
    """Returns the tensors of `OrderModels`.

    `data` is a sample of the corpus, and `seen` has the `gap_keys` seen in all of it.
    """
    trees = data.source
    target_place = target_places(trees, data.target.words, data.links)  # [node]; NaN if unknown
    distance_to_head = (target_place - target_place[trees.head]).abs()
    child = where((trees.head >= 0) & (distance_to_head > 0))  # those whose side is known
    templates = [_attachment_templates(trees, child)]
    goes_right = target_place[child] > target_place[trees.head[child]]
    keeps_head = _keeps_head(data)[child]

    gaps, gap_counts = _count_gaps(seen)
    tensors = {
        "order.weight": learn_word_order(trees, target_place),
        "direction.weight": HashedLogistic.fit(templates, goes_right),
        "mirrored.weight": HashedLogistic.fit(templates, keeps_head),
        "gaps.scrambled": gaps.scrambled,
        "gap_counts": gap_counts,
    }
    return Bundle(tensors)


def _attachment_templates(trees: Trees, child: Tensor) -> Templates:
    """Returns the feature templates from which a child's side and head are predicted."""
    parent = trees.head[child]
    is_right = (child > parent).long()
    label = trees.label[child]
    return [
        (is_right,),
        (is_right, label),
        (is_right, label, trees.tag[child], trees.tag[parent]),
    ]


def _keeps_head(data: ParsedPairs) -> Tensor:
    """Returns whether each source node has a link whose two ends' heads are linked as well."""
    source_node, target_node = linked_tokens(data.source.words, data.target.words, data.links)
    source_head = data.source.head[source_node].clamp(min=0)  # [link]; a key cannot hold -1
    target_head = data.target.head[target_node].clamp(min=0)
    link_keys = pair_key(source_node, target_node)
    heads_are_linked = torch.isin(pair_key(source_head, target_head), link_keys)
    return source_node[heads_are_linked].bincount(minlength=len(data.source.head)) > 0


def _count_gaps(seen: Tensor) -> tuple[KeyIndex, Tensor]:
    """Returns an index of the distinct keys in `seen`, and their counts in the index's order."""
    placeholder = seen.new_zeros(1), seen.new_ones(1)  # one key and count, so it is never empty
    parts = (part.unique(return_counts=True) for part in seen.split(_KEYS_AT_ONCE))
    distinct_keys, counts = summed_counts(chain([placeholder], parts))
    index, slot_to_key = KeyIndex.build(distinct_keys)
    return index, counts[slot_to_key].clamp(max=_MAX_GAP_COUNT).short()

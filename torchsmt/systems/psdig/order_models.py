"""What training says about where a child's translation goes."""

from itertools import chain

import torch
from torch import Tensor, nn

from torchsmt.align.links import linked_tokens
from torchsmt.features.hashed import HashedLogistic, Templates
from torchsmt.features.word_order import WordOrder, learn_word_order, target_places
from torchsmt.ops.hashing import KeyIndex, best_of_equals, mix, pair_key, summed_counts
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.storage.files import Bundle
from torchsmt.syntax.trees import Trees
from torchsmt.systems.psdig.grammar import ParsedPairs
from torchsmt.systems.psdig.learners import Treelets

_SLICE = 500_000


def _attachment_templates(trees: Trees, child: Tensor) -> Templates:
    parent = trees.head[child]
    side = (child > parent).long()
    label = trees.label[child]
    return [(side,), (side, label), (side, label, trees.tag[child], trees.tag[parent])]


def gap_keys(rule_key: Tensor, member: Tensor, trees: Trees, child: Tensor, gap: Tensor) -> Tensor:
    """[2, row]: a child's gap in a rule, by where it hangs; first with its label, then without."""
    side = (child > trees.head[child]).long()
    coarse = mix(rule_key, member, side, gap)
    return torch.stack([mix(coarse, trees.label[child]), coarse])


def frontier(trees: Trees, members: Ragged) -> tuple[Tensor, Tensor, Tensor]:
    """The children that hang from treelets: (treelet, place of the parent in it, child), in
    order."""
    below = trees.children.select(members.values)
    row = members.value_to_row[below.value_to_row]
    member = members.value_to_column[below.value_to_row]
    keys = pair_key(row, below.values)
    inside = pair_key(members.value_to_row, members.values)
    first = best_of_equals(
        [torch.cat([inside, keys])], keys.new_zeros(len(inside) + len(keys), dtype=torch.float32)
    )
    outside = where(first[len(inside) :] >= len(inside))
    outside = outside[keys[outside].argsort()]
    return row[outside], member[outside], below.values[outside]


class OrderModels(nn.Module):
    gap_counts: Tensor

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.order = WordOrder(bundle["order.weight"])
        self.direction = HashedLogistic(bundle["direction.weight"])
        self.mirrored = HashedLogistic(bundle["mirrored.weight"])
        self.gaps = KeyIndex(bundle["gaps.scrambled"])
        self.register_buffer("gap_counts", bundle["gap_counts"])

    def attachment(self, trees: Trees, child: Tensor) -> tuple[Tensor, Tensor]:
        """The factors of equation 11 that need no words: the log odds that the child goes to the
        right of its head, and the log probability that it has that head in the target too."""
        templates = _attachment_templates(trees, child)
        return self.direction(templates), nn.functional.logsigmoid(self.mirrored(templates))

    def times_seen(self, keys: Tensor) -> Tensor:
        slot = self.gaps(keys)
        return torch.where(slot >= 0, self.gap_counts[slot], 0).float()


def seen_gaps(data: ParsedPairs, found: Treelets, row: Tensor, keys: Tensor) -> Ragged:
    """For each rule of `keys`, the `gap_keys` of its occurrences, whose rows are `row`."""
    trees = data.source
    place = target_places(data.source, data.target.words, data.links)
    owners = []
    gaps = []
    for rows in positions(row).split(_SLICE):
        own = found.select(rows)
        at, member, hanging = frontier(trees, Ragged.from_padded(own.source.long()))
        gap = ((own.target[at] >= 0) & (own.target[at] < place[hanging, None])).sum(1)
        known = ~place[hanging].isnan()
        rule = row[rows][at]
        gaps.append(gap_keys(keys[rule], member, trees, hanging, gap)[:, known].flatten())
        owners.append(rule[known].repeat(2))
    owner, order = torch.cat(owners).sort(stable=True)
    return Ragged.from_rows(torch.cat(gaps)[order], owner, len(keys))


def learn_order(data: ParsedPairs, seen: Tensor) -> Bundle:
    """From a sample of the corpus, and the gaps seen in all of it."""
    trees = data.source
    place = target_places(data.source, data.target.words, data.links)
    child = where((trees.head >= 0) & ((place - place[trees.head]).abs() > 0))
    templates = [_attachment_templates(trees, child)]
    left, right = linked_tokens(trees.words, data.target.words, data.links)
    kept = torch.isin(
        pair_key(trees.head[left].clamp(min=0), data.target.head[right].clamp(min=0)),
        pair_key(left, right),
    )
    mirrored = left[kept].bincount(minlength=len(place)) > 0

    parts = (part.unique(return_counts=True) for part in seen.split(20 * _SLICE))
    distinct, counts = summed_counts(
        chain([(seen.new_zeros(1), seen.new_ones(1))], parts)
    )  # never empty
    gaps, slot_to_key = KeyIndex.build(distinct)
    tensors = {
        "order.weight": learn_word_order(trees, place),
        "direction.weight": HashedLogistic.fit(templates, place[child] > place[trees.head[child]]),
        "mirrored.weight": HashedLogistic.fit(templates, mirrored[child]),
        "gaps.scrambled": gaps.scrambled,
        "gap_counts": counts[slot_to_key].clamp(max=2**15 - 1).short(),
    }
    return Bundle(tensors)

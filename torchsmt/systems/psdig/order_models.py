"""What training says about where a child's translation goes."""

from collections.abc import Iterable

import torch
from torch import Tensor, nn

from torchsmt.align.links import linked_tokens
from torchsmt.features.hashed import HashedLogistic, Templates, table_size
from torchsmt.ops.hashing import KeyIndex, best_of_equals, mix, pair_key, split_key
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.storage.files import Bundle
from torchsmt.syntax.trees import Trees
from torchsmt.systems.psdig.grammar import Grammar, Parallel

_UNRELATED = 7
_WINDOW, _UNRELATED_WINDOW = 20, 3  # how far apart the words of a training pair may be
_SLICE = 500_000


def target_places(data: Parallel) -> Tensor:
    """[source node]: the mean target node of its links, or else of its subtree's; NaN if none."""
    left, right = linked_tokens(data.source.words, data.target.words, data.links)
    count = len(data.source.head)
    total, links = segment_sum(right.double(), left, count), left.bincount(minlength=count).double()
    below = data.source.subtree_sums(total) / data.source.subtree_sums(links)
    return torch.where(links > 0, total / links, below)


def _relation(trees: Trees, x: Tensor, y: Tensor) -> Tensor:
    parents = trees.head[x], trees.head[y]
    grand = [torch.where(parent >= 0, trees.head[parent], -1) for parent in parents]
    tests = x == parents[1], y == parents[0], parents[0] == parents[1], x == grand[1], y == grand[0]
    relation = torch.full_like(x, _UNRELATED)
    for number, holds in reversed(
        list(enumerate((*tests, parents[0] == grand[1], parents[1] == grand[0])))
    ):
        relation = relation.masked_fill(holds, number)
    return relation


def _order_templates(trees: Trees, x: Tensor, y: Tensor) -> Templates:
    """For words x before y. A word's outermost children stand in for its case markers."""
    words, children = trees.words.values, trees.children
    outer = torch.cat([words[children.values], words.new_zeros(1)])
    opens, closes = (
        outer[ends] * (children.lengths > 0)
        for ends in (children.offsets[:-1], children.offsets[1:] - 1)
    )
    after = torch.where(
        trees.position == trees.words.lengths[trees.node_to_sentence] - 1, 0, words.roll(-1)
    )
    r, distance = _relation(trees, x, y), (y - x).clamp(max=6)
    wx, wy, tx, ty, lx, ly = (
        column[node] for column in (words, trees.tag, trees.label) for node in (x, y)
    )
    above = [
        torch.where(trees.head[n] >= 0, 2 * trees.tag[trees.head[n]] + (trees.head[n] < n), -1)
        for n in (x, y)
    ]
    sizes = trees.size[x].clamp(max=4), trees.size[y].clamp(max=4)
    return [
        (r * 0,),
        (r, distance),
        (r, lx, ly),
        (r, tx, ty),
        (r, lx, ly, tx, ty),
        (r, lx, ly, distance),
        (r, lx, ly, *above),
        (r, lx, ly, *sizes),
        (r, wx, ly),
        (r, lx, wy),
        (r, wx, ty),
        (r, tx, wy),
        (wx, wy),
        (r, opens[x], lx, ly),
        (r, opens[y], lx, ly),
        (r, closes[x], ly),
        (r, closes[y], lx),
        (r, after[x], ty),
        (r, after[y], tx),
        (r, after[x], after[y]),
    ]


def _attachment_templates(trees: Trees, child: Tensor) -> Templates:
    parent = trees.head[child]
    side, label = (child > parent).long(), trees.label[child]
    return [(side,), (side, label), (side, label, trees.tag[child], trees.tag[parent])]


def _fit(templates: Iterable[Templates], labels: Tensor) -> Tensor:
    size = table_size(len(labels))
    slots = torch.cat([HashedLogistic.slots(part, size) for part in templates])
    return HashedLogistic.fit(slots, labels, size).weight


def gap_keys(rule_key: Tensor, member: Tensor, trees: Trees, child: Tensor, gap: Tensor) -> Tensor:
    """[2, row]: a child's gap in a rule, by where it hangs; first with its label, then without."""
    side = (child > trees.head[child]).long()
    coarse = mix(rule_key, member, side, gap)
    return torch.stack([mix(coarse, trees.label[child]), coarse])


def frontier(trees: Trees, members: Ragged) -> tuple[Tensor, Tensor, Tensor]:
    """The children that hang from treelets: (treelet, place of the parent in it, child), in
    order."""
    below = trees.children.select(members.values)
    row, member = (
        members.value_to_row[below.value_to_row],
        members.value_to_column[below.value_to_row],
    )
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
        self.order, self.direction, self.mirrored = (
            HashedLogistic(bundle[f"{name}.weight"]) for name in ("order", "direction", "mirrored")
        )
        self.gaps = KeyIndex(bundle["gaps.scrambled"])
        self.register_buffer("gap_counts", bundle["gap_counts"])

    def precedes(self, trees: Trees, x: Tensor, y: Tensor) -> Tensor:
        """The log odds that the translation of x comes before that of y."""
        pairs, which = pair_key(torch.minimum(x, y), torch.maximum(x, y)).unique(
            return_inverse=True
        )
        keeps: Tensor = self.order(_order_templates(trees, *split_key(pairs)))[which]
        return torch.where(x < y, keeps, -keeps)

    def attachment(self, trees: Trees, child: Tensor) -> tuple[Tensor, Tensor]:
        """The factors of equation 11 that need no words: the log odds that the child goes to the
        right of its head, and the log probability that it has that head in the target too."""
        templates = _attachment_templates(trees, child)
        return self.direction(templates), nn.functional.logsigmoid(self.mirrored(templates))

    def times_seen(self, keys: Tensor) -> Tensor:
        slot = self.gaps(keys)
        return torch.where(slot >= 0, self.gap_counts[slot], 0).float()


def learn_order(data: Parallel, grammar: Grammar) -> Bundle:
    trees, place = data.source, target_places(data)
    nodes = positions(trees.head)
    room = (trees.words.offsets[1:][trees.node_to_sentence] - nodes - 1).clamp(max=_WINDOW)
    x, y = expand_ranges(nodes + 1, room)
    near = (_relation(trees, x, y) != _UNRELATED) | (y - x <= _UNRELATED_WINDOW)
    known = near & ((place[x] - place[y]).abs() > 0)
    x, y = x[known], y[known]
    slices = zip(x.split(_SLICE), y.split(_SLICE), strict=True)
    order = _fit((_order_templates(trees, *part) for part in slices), place[x] < place[y])

    child = where((trees.head >= 0) & ((place - place[trees.head]).abs() > 0))
    templates = [_attachment_templates(trees, child)]
    left, right = linked_tokens(trees.words, data.target.words, data.links)
    kept = torch.isin(
        pair_key(trees.head[left].clamp(min=0), data.target.head[right].clamp(min=0)),
        pair_key(left, right),
    )
    mirrored = left[kept].bincount(minlength=len(nodes)) > 0

    keys = [torch.zeros(1, dtype=torch.int64)]  # never empty
    for rows in positions(grammar.keys).split(_SLICE):
        found = grammar.occurrences.select(rows)
        row, member, hanging = frontier(trees, Ragged.from_padded(found.source.long()))
        written = found.target[row]
        gap = ((written >= 0) & (written < place[hanging, None])).sum(1)
        keys.append(
            gap_keys(grammar.keys[rows][row], member, trees, hanging, gap)[
                :, ~place[hanging].isnan()
            ].flatten()
        )
    distinct, counts = torch.cat(keys).unique(return_counts=True)
    gaps, slot_to_key = KeyIndex.build(distinct)
    tensors = {
        "order.weight": order,
        "direction.weight": _fit(templates, place[child] > place[trees.head[child]]),
        "mirrored.weight": _fit(templates, mirrored[child]),
        "gaps.scrambled": gaps.scrambled,
        "gap_counts": counts[slot_to_key].clamp(max=2**15 - 1).short(),
    }
    return Bundle(tensors)

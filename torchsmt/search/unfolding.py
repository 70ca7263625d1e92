"""Turns a forest into a lattice with the same derivations, which can be read from left to right.

A node of the lattice is a *stack* of the forest's nodes, and stands for all that they yield, one
after another. The stack [root] is the whole sentence. If an edge of node n has the tails a and b,
then its words lead from the stack [..., a, b] to the stack [..., n]. The empty stack is the start.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmt.ops.groups import members_of, side_by_side, singletons
from torchsmt.ops.hashing import distinct_rows, row_digests
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_max, segment_sum, segment_top_k
from torchsmt.search.forest import NO_DERIVATION, Forest


@dataclass(frozen=True)
class _Arcs(Records):
    """Edges of the lattice, while their tails are stacks that have no number yet."""

    sentence: Tensor
    head: Tensor  # a node of the lattice, or -1 for the arc that only asks for a root
    edge: Tensor  # of the forest
    stack: Ragged
    level: Tensor  # of the stack
    outside: Tensor  # the best score from the stack to the end, by this arc


def unfold(forest: Forest, scores: Tensor, width: int) -> Forest:
    """Returns the lattice. Each edge is labelled with its row in the forest.

    A level keeps the `width` stacks of highest max-marginal for each sentence, so a best derivation
    always stays. A path lists its derivation's edges with tails before heads.
    """
    if forest.tails.shape[1] == 1:
        return replace(forest, label=positions(forest.head))
    inside = forest.inside(scores)
    # A stack's level is the most edges that it can have below it, so every arc leads upwards.
    size = forest.inside(torch.ones_like(scores)).clamp(min=0).long()
    node_to_edges = members_of(forest.head, len(inside))
    sentences = positions(forest.roots)
    absent = torch.full_like(sentences, -1)
    roots = singletons(forest.roots)
    nothing = scores.new_zeros(len(sentences))
    pending = _Arcs(sentences, absent, absent, roots, size[forest.roots], nothing)

    levels = []  # of the lattice's nodes, from the top down
    node_sentences = []
    finished = []  # (head, tail, edge, sentence) of the arcs
    node_count = 0
    while len(pending) and (level := int(pending.level.max())) > 0:
        arcs = pending.select(where(pending.level == level))
        stack_to_arc, arc_to_stack = distinct_rows([row_digests(arcs.stack)])
        outside = segment_max(arcs.outside, arc_to_stack, len(stack_to_arc))
        stacks = arcs.stack.select(stack_to_arc)
        sentence = arcs.sentence[stack_to_arc]
        kept = segment_top_k(outside + _sums(stacks, inside), sentence, len(sentences), width)

        node = node_count + positions(kept)
        tail = torch.full_like(stack_to_arc, -1).index_copy(0, kept, node)[arc_to_stack]
        finished.append(torch.stack([arcs.head, tail, arcs.edge, arcs.sentence])[:, tail >= 0])
        levels.append(torch.full_like(node, level))
        node_sentences.append(sentence[kept])
        node_count += len(kept)

        stacks = stacks.select(kept)
        edges = node_to_edges.select(stacks.values[stacks.offsets[1:] - 1])
        parent = edges.value_to_row
        below = _opened(stacks.select(parent), forest.tails[edges.values])
        new = _Arcs(
            sentence=sentence[kept][parent],
            head=node[parent],
            edge=edges.values,
            stack=below,
            level=_sums(below, size),
            outside=outside[kept][parent] + scores[edges.values],
        )
        pending = _Arcs.cat([pending.select(where(pending.level < level)), new])

    start = torch.full_like(pending.head, -1)
    finished.append(torch.stack([pending.head, start, pending.edge, pending.sentence]))
    return _lattice(forest, torch.cat(levels), torch.cat(node_sentences), torch.cat(finished, 1))


def _opened(stacks: Ragged, tails: Tensor) -> Ragged:
    """Returns each stack with its last node replaced by these tails."""
    is_last = stacks.value_to_column == stacks.lengths[stacks.value_to_row] - 1
    return side_by_side([stacks.keep(~is_last), Ragged.from_padded(tails)])


def _sums(stacks: Ragged, node_values: Tensor) -> Tensor:
    return segment_sum(node_values[stacks.values], stacks.value_to_row, len(stacks))


def _lattice(forest: Forest, level: Tensor, sentence: Tensor, arcs: Tensor) -> Forest:
    """Returns the lattice of these nodes, and of arcs whose rows are as in `finished`."""
    _, root, _, root_to_sentence = arcs[:, arcs[0] < 0]
    if len(root) < len(forest.roots):
        raise ValueError(NO_DERIVATION)
    head, tail, edge, _ = arcs[:, arcs[0] >= 0]
    lattice, _ = Forest.arranged(
        node_level=level,
        node_to_sentence=sentence,
        roots=root[root_to_sentence.argsort()],
        head=head,
        tails=tail[:, None],
        words=forest.words.select(edge),
        features=forest.features[edge],
    )
    return replace(lattice, label=edge[lattice.label])

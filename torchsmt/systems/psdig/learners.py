"""The grammar learners of section 3, which find pairs of elementary trees in parallel trees.

A *cut* is a source node and a target node at which both trees are split from their heads, the
paper's synchronous partitioning. A set of cuts is held as `partner`, which gives for each source
node the target node that it is cut with, or -1. So `partner = [-1, 2, -1, 0]` cuts source node 1
with target node 2, and source node 3 with target node 0.

With all cuts on, each tree falls into *blocks*, one for each cut. Turning a cut off joins its block
to the one above.
"""

from dataclasses import dataclass
from enum import IntFlag

import numpy as np
import torch
from torch import Tensor

from torchsmt.align.links import linked_tokens
from torchsmt.align.phrases import extract
from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.records import Records
from torchsmt.syntax.trees import Trees, name_id
from torchsmt.systems.psdig.pairs import WordPairs
from torchsmt.systems.psdig.settings import RuleSettings

_NOMINAL_TAGS = "NOUN", "PROPN", "PRON"
_CATEGORIES = _NOMINAL_TAGS, ("VERB", "AUX"), ("ADJ", "ADV", "ADP"), ("NUM",)
_MASK_BITS = 62  # the most cuts considered below one root pair, which are the bits of a mask


class Learner(IntFlag):
    """The learner that found an occurrence."""

    EXHAUSTIVE = 1
    NGRAM = 2
    HIERARCHICAL = 4
    ROOTLESS = 8
    WORD = 16


@dataclass(frozen=True)
class Treelets(Records):
    """Occurrences of pairs of elementary trees, as nodes padded with -1.

    Take "sie sieht den Ball" and "she sees the ball", each with the nodes 0 to 3. At a maximum size
    of 3, the pair of their objects has the source [3, 2, -1] and the target [2, 3, -1].
    """

    source: Tensor  # [occurrence, max size], in preorder
    target: Tensor  # [occurrence, max size], in word order
    learner: Tensor  # [occurrence]

    @staticmethod
    def of(source: Tensor, target: Tensor, learner: Learner) -> "Treelets":
        """Returns occurrences that all come from one learner."""
        learners = torch.full((len(source),), int(learner), dtype=torch.uint8)
        return Treelets(source.int(), target.int(), learners)


def exhaustive(source: Trees, target: Trees, pairs: WordPairs, settings: RuleSettings) -> Treelets:
    """Returns the treelet pairs of every way to turn the cuts at `pairs` on and off (section 3.2).

    Each word is in one cut at most, that of its first pair whose other word is still free.
    """
    partner = _no_cuts(source)
    _add_cuts(source, target, pairs, partner, nested=False)

    confidence = torch.ones(len(partner))  # [source node]; a pair of roots is certain
    is_cut = partner[pairs.source] == pairs.target  # [pair]
    confidence[pairs.source[is_cut]] = pairs.probability[is_cut]

    partner = _with_root_cuts(source, target, partner)
    source_nodes, target_nodes = _enumerate_treelets(
        source, target, partner, confidence, settings.max_per_root, settings
    )
    return Treelets.of(source_nodes, target_nodes, Learner.EXHAUSTIVE)


def hierarchical(
    source: Trees, target: Trees, pairs: WordPairs, settings: RuleSettings
) -> Treelets:
    """Returns the treelet pairs of greedy partitioning, category by category (section 3.1).

    The stages cut at top noun phrases, noun phrases, verbs, modifiers and numbers. No cut is ever
    undone, and the pieces are collected after each stage.
    """
    stages = [(_is_top_noun(source), _is_top_noun(target))]
    for tags in _CATEGORIES:
        stages.append((_has_tag(source, tags), _has_tag(target, tags)))

    partner = _no_cuts(source)
    partner[source.roots] = target.roots
    pieces = []
    for source_in_stage, target_in_stage in stages:
        in_stage = source_in_stage[pairs.source] & target_in_stage[pairs.target]  # [pair]
        _add_cuts(source, target, pairs.select(where(in_stage)), partner, nested=True)
        confidence = torch.ones(len(partner))
        # With one treelet for each root, every cut stays on.
        source_nodes, target_nodes = _enumerate_treelets(
            source, target, partner, confidence, max_per_root=1, settings=settings
        )
        pieces.append(Treelets.of(source_nodes, target_nodes, Learner.HIERARCHICAL))
    return Treelets.cat(pieces)


def ngrams(source: Trees, target: Trees, links: Ragged, settings: RuleSettings) -> Treelets:
    """Returns the phrase pairs that are treelets on both sides (section 3.4).

    If the settings ask, it also returns the rootless ones of section 6. Those may have neighbouring
    siblings on the source side, or anything on the target side. It may also return *crossing* ones,
    whose source side is a treelet and the first or last children of one of its children.
    """
    max_size = settings.max_size
    spans = extract(source.words, target.words, links, max_size)
    source_nodes, source_tops, tops_are_siblings, is_crossing = call(
        _span_nodes, spans.source_start, spans.source_length, source.head, source.preorder, max_size
    )
    word_order = positions(target.head)
    target_nodes, target_tops, _, _ = call(
        _span_nodes, spans.target_start, spans.target_length, target.head, word_order, max_size
    )

    is_rooted = (source_tops == 1) & (target_tops == 1)  # [span]
    keep_rooted = is_rooted & settings.ngram
    keep_rootless = tops_are_siblings & ~is_rooted & settings.rootless
    keep_rootless |= is_crossing & (settings.crossing and settings.rootless)
    rooted = Treelets.of(source_nodes[keep_rooted], target_nodes[keep_rooted], Learner.NGRAM)
    rootless = Treelets.of(
        source_nodes[keep_rootless], target_nodes[keep_rootless], Learner.ROOTLESS
    )
    return Treelets.cat([rooted, rootless])


def words(source: Trees, target: Trees, links: Ragged, settings: RuleSettings) -> Treelets:
    """Returns each source word paired with the words that it is linked to, which may be none.

    These rules give any tree a derivation.
    """
    link_to_source, link_to_target = linked_tokens(source.words, target.words, links)
    node_to_linked = Ragged.from_rows(link_to_target, link_to_source, len(source.head))
    node_to_linked = node_to_linked.keep(node_to_linked.value_to_column < settings.max_size)
    target_nodes = node_to_linked.padded(-1, settings.max_size)  # [source node, max size]
    source_nodes = torch.full_like(target_nodes, -1)
    source_nodes[:, 0] = positions(source.head)
    return Treelets.of(source_nodes, target_nodes, Learner.WORD)


def _has_tag(trees: Trees, tags: tuple[str, ...]) -> Tensor:
    """Returns whether each node has one of these tags."""
    tag_ids = torch.tensor([name_id(tag) for tag in tags])
    return torch.isin(trees.tag, tag_ids)


def _is_top_noun(trees: Trees) -> Tensor:
    """Returns whether each node is nominal and has no nominal head."""
    is_nominal = _has_tag(trees, _NOMINAL_TAGS)
    has_nominal_head = is_nominal[trees.head] & (trees.head >= 0)
    return is_nominal & ~has_nominal_head


def _no_cuts(source: Trees) -> Tensor:
    """Returns the `partner` of trees that are cut nowhere."""
    return torch.full_like(source.head, -1)


def _add_cuts(
    source: Trees, target: Trees, pairs: WordPairs, partner: Tensor, nested: bool
) -> None:
    """Adds to `partner`, in place, the cuts that `_cut_greedily` takes from `pairs`."""
    call(_cut_greedily, pairs.source, pairs.target, source.head, target.head, partner, nested)


def _with_root_cuts(source: Trees, target: Trees, partner: Tensor) -> Tensor:
    """Returns `partner` with a cut at each pair of roots of which neither is in a cut yet."""
    source_is_free = partner[source.roots] < 0  # [sentence]
    target_is_free = ~torch.isin(target.roots, partner)
    both_free = source_is_free & target_is_free
    return partner.index_copy(0, source.roots[both_free], target.roots[both_free])


def _enumerate_treelets(
    source: Trees,
    target: Trees,
    partner: Tensor,
    confidence: Tensor,
    max_per_root: int,
    settings: RuleSettings,
) -> tuple[Tensor, Tensor]:
    """Returns the source and the target nodes of the treelet pairs that these cuts yield.

    Both are [occurrence, max size], as in `Treelets`.
    """
    nodes_in_preorder = source.preorder.argsort()

    def fill(out: Tensor) -> int:
        """Writes as many treelet pairs as fit, and returns how many there are."""
        count = call(
            _fill_treelets,
            source.words.offsets,
            source.head,
            nodes_in_preorder,
            target.words.offsets,
            target.head,
            partner,
            confidence,
            max_per_root,
            settings.max_ratio,
            out,
        )
        return int(count)

    # The first pass has no room to write in, so it only counts.
    count = fill(torch.empty((2, 0, settings.max_size), dtype=torch.int32))
    nodes = torch.full((2, count, settings.max_size), -1, dtype=torch.int32)
    fill(nodes)
    return nodes[0], nodes[1]


@kernel
def _cut_greedily(
    pair_to_source: Array,
    pair_to_target: Array,
    source_head: Array,
    target_head: Array,
    partner: Array,
    nested: bool,
) -> Array:
    """Cuts at the pairs in order, at each word once, and returns `partner`, which it has changed.

    If `nested`, the two words of a pair must lie in the two blocks of one earlier cut.
    """
    target_is_cut = np.zeros(len(target_head), np.bool_)
    target_is_cut[partner[partner >= 0]] = True
    for pair in range(len(pair_to_source)):
        source_node = pair_to_source[pair]
        target_node = pair_to_target[pair]
        if partner[source_node] >= 0 or target_is_cut[target_node]:
            continue
        # Climb to the top of each word's block.
        source_top = source_node
        target_top = target_node
        while nested and partner[source_top] < 0:
            source_top = source_head[source_top]
        while nested and not target_is_cut[target_top]:
            target_top = target_head[target_top]
        if not nested or partner[source_top] == target_top:
            partner[source_node] = target_node
            target_is_cut[target_node] = True
    return partner


@kernel
def _blocks(head: Array, start: int, end: int, cut_nodes: Array) -> tuple[Array, Array, Array]:
    """Returns each word's block (or -1), each block's size, and each block's parent (or -1).

    The sentence has the nodes from `start` to `end`, and block b has `cut_nodes[b]` at its top.
    "sie sieht den Ball" has the heads [1, -1, 3, 1]. Cut at [1, 3], its words are in the blocks
    [0, 0, 1, 1], whose sizes are [2, 2] and whose parents are [-1, 0].
    """
    top_to_block = np.full(end - start, -1)  # -1 for a word that is not cut
    top_to_block[cut_nodes - start] = np.arange(len(cut_nodes))
    word_to_block = top_to_block.copy()
    block_size = np.zeros(len(cut_nodes), np.int64)
    block_parent = np.full(len(cut_nodes), -1)
    for word in range(end - start):
        ancestor = head[start + word]
        while ancestor >= 0 and top_to_block[ancestor - start] < 0:
            ancestor = head[ancestor]
        block_above = top_to_block[ancestor - start] if ancestor >= 0 else -1
        if top_to_block[word] >= 0:
            block_parent[top_to_block[word]] = block_above
        else:
            word_to_block[word] = block_above
        if word_to_block[word] >= 0:
            block_size[word_to_block[word]] += 1
    return word_to_block, block_size, block_parent


@kernel
def _connected_blocks(
    root: int,
    may_join: Array,  # [block]: whether its cut may be off
    sizes: Array,  # [side, block], where side 0 is the source
    parents: Array,  # [side, block]
    max_size: int,
    out: Array,
) -> int:
    """Writes the sets of blocks that are connected below the block `root` on both sides.

    Returns how many there are, but stops when `out` is full. A set is a mask whose bit i stands for
    block `root + i`. With the root 4, the mask 0b101 is the set of the blocks 4 and 6.
    """
    if max(sizes[0, root], sizes[1, root]) > max_size:
        return 0
    bit_count = min(sizes.shape[1] - root, _MASK_BITS)
    stack = [(1, 0, sizes[0, root], sizes[1, root])]  # the root alone
    count = 0
    while len(stack) and count < len(out):
        mask, last_bit, source_size, target_size = stack.pop()

        # A set is connected in the source by the way it grew. The target must be checked.
        connected = True
        for i in range(1, last_bit + 1):
            parent_bit = parents[1, root + i] - root
            if mask >> i & 1 and not (0 <= parent_bit < bit_count and mask >> parent_bit & 1):
                connected = False
        out[count] = mask
        count += connected

        # Grow it by each later block whose source parent is in it.
        for i in range(last_bit + 1, bit_count):
            parent_bit = parents[0, root + i] - root
            if parent_bit < 0:
                break  # the blocks are in preorder, so we have left the root's subtree
            grown_source = source_size + sizes[0, root + i]
            grown_target = target_size + sizes[1, root + i]
            fits = max(grown_source, grown_target) <= max_size
            if mask >> parent_bit & 1 and may_join[root + i] and fits:
                stack.append((mask | 1 << i, i, grown_source, grown_target))
    return count


@kernel
def _fill_treelets(
    source_offsets: Array,
    source_head: Array,
    nodes_in_preorder: Array,
    target_offsets: Array,
    target_head: Array,
    partner: Array,
    confidence: Array,  # [source node]: of its cut
    max_per_root: int,
    max_ratio: int,
    out: Array,  # [side, occurrence, word]
) -> Array:
    """Fills `out` with treelet pairs as far as it reaches, and returns how many there are in all.

    Each pair is a set of `_connected_blocks`. The count comes as an array of one number.
    """
    count = 0
    max_size = out.shape[2]
    masks = np.empty(max_per_root + 1, np.int64)  # the extra place shows that there are too many
    for sentence in range(len(source_offsets) - 1):
        source_start = source_offsets[sentence]
        source_end = source_offsets[sentence + 1]
        target_start = target_offsets[sentence]
        target_end = target_offsets[sentence + 1]
        nodes = nodes_in_preorder[source_start:source_end]
        cuts = nodes[partner[nodes] >= 0]  # [block]: its top in the source

        source_blocks, source_sizes, source_parents = _blocks(
            source_head, source_start, source_end, cuts
        )
        target_blocks, target_sizes, target_parents = _blocks(
            target_head, target_start, target_end, partner[cuts]
        )
        sizes = np.stack((source_sizes, target_sizes))  # [side, block]
        parents = np.stack((source_parents, target_parents))
        # The source words are taken in preorder, and the target words in word order.
        word_to_block = source_blocks[nodes - source_start], target_blocks
        by_confidence = np.argsort(-confidence[cuts], kind="mergesort")

        for root in range(len(cuts)):
            # While there are too many sets, the most confident cuts are made to stay on.
            may_join = np.ones(len(cuts), np.bool_)
            fixed_count = 0
            mask_count = _connected_blocks(root, may_join, sizes, parents, max_size, masks)
            while mask_count > max_per_root:
                may_join[by_confidence[fixed_count]] = False
                fixed_count += 1
                mask_count = _connected_blocks(root, may_join, sizes, parents, max_size, masks)

            for mask in masks[:mask_count]:
                lengths = np.zeros(2, np.int64)  # [side]
                for i in range(min(len(cuts) - root, _MASK_BITS)):
                    if mask >> i & 1:
                        lengths[0] += sizes[0, root + i]
                        lengths[1] += sizes[1, root + i]
                if lengths.max() > max_ratio * lengths.min():
                    continue

                has_room = count < out.shape[1]
                for side in range(2 if has_room else 0):
                    filled = 0
                    for word, block in enumerate(word_to_block[side]):
                        bit = block - root
                        if 0 <= bit < _MASK_BITS and mask >> bit & 1:
                            out[side, count, filled] = target_start + word if side else nodes[word]
                            filled += 1
                count += 1
    return np.array([count])


@kernel
def _span_nodes(
    starts: Array, lengths: Array, head: Array, rank: Array, width: int
) -> tuple[Array, Array, Array, Array]:
    """Returns each span's nodes, the number of its tops, whether those all have the same head, and
    whether all but one hang from a word that hangs from the span.

    The nodes are in the order of `rank`. A top is a node whose head is outside the span.
    """
    nodes = np.full((len(starts), width), -1, np.int32)
    top_count = np.zeros(len(starts), np.int64)
    tops_are_siblings = np.ones(len(starts), np.bool_)
    is_crossing = np.zeros(len(starts), np.bool_)
    for span, start in enumerate(starts):
        end = start + lengths[span]
        last_top_head = -1
        entered = -1  # the first word outside the span with both its head and a child inside
        tops_below_it = 0
        for node in range(start, end):
            place = (rank[start:end] < rank[node]).sum()
            nodes[span, place] = node
            if not start <= head[node] < end:
                tops_are_siblings[span] &= top_count[span] == 0 or head[node] == last_top_head
                top_count[span] += 1
                last_top_head = head[node]
                if entered < 0 <= head[node] and start <= head[head[node]] < end:
                    entered = head[node]
                tops_below_it += head[node] == entered >= 0
        is_crossing[span] = tops_below_it > 0 and tops_below_it == top_count[span] - 1
    return nodes, top_count, tops_are_siblings, is_crossing

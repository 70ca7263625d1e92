"""The grammar learners of section 3, which find pairs of elementary trees in parallel trees."""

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

_NOMINAL = "NOUN", "PROPN", "PRON"
_CATEGORIES = _NOMINAL, ("VERB", "AUX"), ("ADJ", "ADV", "ADP"), ("NUM",)
_MAX_CANDIDATES = 62  # cuts below one root pair, as the bits of a mask


class Learner(IntFlag):
    EXHAUSTIVE = 1
    NGRAM = 2
    HIERARCHICAL = 4
    ROOTLESS = 8
    WORD = 16


@dataclass(frozen=True)
class Treelets(Records):
    """Occurrences of pairs of elementary trees, as nodes padded with -1."""

    source: Tensor  # [occurrence, max size], in preorder
    target: Tensor  # in word order
    learner: Tensor

    @staticmethod
    def of(source: Tensor, target: Tensor, learner: Learner) -> "Treelets":
        return Treelets(
            source.int(), target.int(), torch.full((len(source),), int(learner), dtype=torch.uint8)
        )


def exhaustive(source: Trees, target: Trees, pairs: WordPairs, settings: RuleSettings) -> Treelets:
    """Section 3.2: every way of turning the cuts at permitted pairs on and off."""
    partner = _no_cuts(source)
    _cut(source, target, pairs, partner, nested=False)
    confidence = torch.ones(len(partner))  # a pair of roots is certain
    taken = partner[pairs.source] == pairs.target
    confidence[pairs.source[taken]] = pairs.probability[taken]
    found = _enumerate(
        source,
        target,
        _with_roots(source, target, partner),
        confidence,
        settings.max_per_root,
        settings,
    )
    return Treelets.of(*found, Learner.EXHAUSTIVE)


def hierarchical(
    source: Trees, target: Trees, pairs: WordPairs, settings: RuleSettings
) -> Treelets:
    """Section 3.1: cut greedily at top noun phrases, noun phrases, verbs, modifiers and numbers in
    turn, never undoing a cut, and collect the pieces after each turn."""

    def among(trees: Trees, tags: tuple[str, ...]) -> Tensor:
        return torch.isin(trees.tag, torch.tensor(list(map(name_id, tags))))

    def top_nouns(trees: Trees) -> Tensor:
        nominal = among(trees, _NOMINAL)
        return nominal & ~(nominal[trees.head] & (trees.head >= 0))

    turns = [(top_nouns(source), top_nouns(target))]
    turns += [(among(source, tags), among(target, tags)) for tags in _CATEGORIES]
    partner = _no_cuts(source)
    found = []
    partner[source.roots] = target.roots
    for left, right in turns:
        _cut(
            source,
            target,
            pairs.select(where(left[pairs.source] & right[pairs.target])),
            partner,
            nested=True,
        )
        pieces = _enumerate(source, target, partner, torch.ones(len(partner)), 1, settings)
        found.append(Treelets.of(*pieces, Learner.HIERARCHICAL))
    return Treelets.cat(found)


def ngrams(source: Trees, target: Trees, links: Ragged, settings: RuleSettings) -> Treelets:
    """Section 3.4: phrase pairs that are treelets on both sides. And, if asked, the rootless ones
    of section 6: neighbouring siblings on the source side, or anything on the target side."""
    spans = extract(source.words, target.words, links, settings.max_size)
    size = settings.max_size
    left, left_tops, siblings = call(
        _spans, spans.source_start, spans.source_length, source.head, source.preorder, size
    )
    right, right_tops, _ = call(
        _spans, spans.target_start, spans.target_length, target.head, positions(target.head), size
    )
    rooted = (left_tops == 1) & (right_tops == 1)
    kinds = (
        (rooted & settings.ngram, Learner.NGRAM),
        (siblings & ~rooted & settings.rootless, Learner.ROOTLESS),
    )
    return Treelets.cat([Treelets.of(left[mask], right[mask], learner) for mask, learner in kinds])


def words(source: Trees, target: Trees, links: Ragged, settings: RuleSettings) -> Treelets:
    """Each word with whatever it is linked to, which may be nothing, so that any tree has a
    derivation."""
    left, right = linked_tokens(source.words, target.words, links)
    rows = Ragged.from_rows(right, left, len(source.head))
    linked = rows.keep(rows.value_to_column < settings.max_size).padded(-1, settings.max_size)
    alone = torch.full_like(linked, -1)
    alone[:, 0] = positions(source.head)
    return Treelets.of(alone, linked, Learner.WORD)


def _no_cuts(source: Trees) -> Tensor:
    """[source node]: the target node at which the trees are cut together with it, or -1."""
    return torch.full_like(source.head, -1)


def _cut(source: Trees, target: Trees, pairs: WordPairs, partner: Tensor, nested: bool) -> None:
    call(_cut_greedily, pairs.source, pairs.target, source.head, target.head, partner, nested)


def _with_roots(source: Trees, target: Trees, partner: Tensor) -> Tensor:
    free = (partner[source.roots] < 0) & ~torch.isin(target.roots, partner)
    return partner.index_copy(0, source.roots[free], target.roots[free])


def _enumerate(
    source: Trees,
    target: Trees,
    partner: Tensor,
    confidence: Tensor,
    most: int,
    settings: RuleSettings,
) -> tuple[Tensor, Tensor]:
    left = source.words.offsets, source.head, source.preorder.argsort()
    arguments = (
        *left,
        target.words.offsets,
        target.head,
        partner,
        confidence,
        most,
        settings.max_ratio,
    )
    count = int(
        call(_partitions, *arguments, torch.empty((2, 0, settings.max_size), dtype=torch.int32))
    )
    found = torch.full((2, count, settings.max_size), -1, dtype=torch.int32)
    call(_partitions, *arguments, found)
    return found[0], found[1]


@kernel
def _cut_greedily(
    sources: Array,
    targets: Array,
    source_head: Array,
    target_head: Array,
    partner: Array,
    nested: bool,
) -> Array:
    """Take the pairs in order, each word once. If `nested`, both must lie in one pair of pieces."""
    is_cut = np.zeros(len(target_head), np.bool_)
    is_cut[partner[partner >= 0]] = True
    for pair in range(len(sources)):
        left = sources[pair]
        right = targets[pair]
        if partner[left] >= 0 or is_cut[right]:
            continue
        while nested and partner[left] < 0:
            left = source_head[left]
        while nested and not is_cut[right]:
            right = target_head[right]
        if not nested or partner[left] == right:
            partner[sources[pair]] = targets[pair]
            is_cut[targets[pair]] = True
    return partner


@kernel
def _blocks(head: Array, first: int, end: int, cuts: Array) -> tuple[Array, Array, Array]:
    """With all cuts on: each word's block (or -1), and each block's size and parent block."""
    own = np.full(end - first, -1)
    own[cuts - first] = np.arange(len(cuts))
    block = own.copy()
    size = np.zeros(len(cuts), np.int64)
    parent = np.full(len(cuts), -1)
    for word in range(end - first):
        above = head[first + word]
        while above >= 0 and own[above - first] < 0:
            above = head[above]
        enclosing = own[above - first] if above >= 0 else -1
        if own[word] >= 0:
            parent[own[word]] = enclosing
        else:
            block[word] = enclosing
        if block[word] >= 0:
            size[block[word]] += 1
    return block, size, parent


@kernel
def _unions(root: int, free: Array, sizes: Array, parents: Array, max_size: int, out: Array) -> int:
    """The sets of blocks that are connected below `root` on both sides, as masks of the blocks
    after it. `sizes` and `parents` are [side, block]. Stops when `out` is full."""
    if max(sizes[0, root], sizes[1, root]) > max_size:
        return 0
    reach = min(sizes.shape[1] - root, _MAX_CANDIDATES)
    stack = [(1, 0, sizes[0, root], sizes[1, root])]
    count = 0
    while len(stack) and count < len(out):
        mask, last, left, right = stack.pop()
        connected = True
        for i in range(1, last + 1):
            above = parents[1, root + i] - root
            if mask >> i & 1 and not (0 <= above < reach and mask >> above & 1):
                connected = False
        out[count] = mask
        count += connected
        for i in range(last + 1, reach):
            above = parents[0, root + i] - root
            if above < 0:
                break  # the blocks are in preorder, so we have left the root's subtree
            grown = left + sizes[0, root + i], right + sizes[1, root + i]
            if mask >> above & 1 and free[root + i] and max(grown) <= max_size:
                stack.append((mask | 1 << i, i, grown[0], grown[1]))
    return count


@kernel
def _partitions(
    source_offsets: Array,
    source_head: Array,
    in_preorder: Array,
    target_offsets: Array,
    target_head: Array,
    partner: Array,
    confidence: Array,
    most: int,
    max_ratio: int,
    out: Array,
) -> Array:
    """Fills `out` [side, occurrence, word] as far as it reaches, and returns the count."""
    count = 0
    max_size = out.shape[2]
    masks = np.empty(most + 1, np.int64)
    for k in range(len(source_offsets) - 1):
        first = source_offsets[k]
        target_first = target_offsets[k]
        nodes = in_preorder[first : source_offsets[k + 1]]
        cuts = nodes[partner[nodes] >= 0]
        left = _blocks(source_head, first, source_offsets[k + 1], cuts)
        right = _blocks(target_head, target_first, target_offsets[k + 1], partner[cuts])
        sizes = np.stack((left[1], right[1]))
        parents = np.stack((left[2], right[2]))
        blocks = left[0][nodes - first], right[0]
        surest = np.argsort(-confidence[cuts], kind="mergesort")
        for root in range(len(cuts)):
            free = np.ones(len(cuts), np.bool_)
            fixed = 0
            found = _unions(root, free, sizes, parents, max_size, masks)
            while found > most:
                free[surest[fixed]] = False  # the most confident cuts are always on
                found = _unions(root, free, sizes, parents, max_size, masks)
                fixed = fixed + 1
            for mask in masks[:found]:
                lengths = np.zeros(2, np.int64)
                for i in range(min(len(cuts) - root, _MAX_CANDIDATES)):
                    if mask >> i & 1:
                        lengths[0] += sizes[0, root + i]
                        lengths[1] += sizes[1, root + i]
                if lengths.max() > max_ratio * lengths.min():
                    continue
                for side in range(2 if count < out.shape[1] else 0):
                    filled = 0
                    for word, block in enumerate(blocks[side]):
                        if 0 <= block - root < _MAX_CANDIDATES and mask >> (block - root) & 1:
                            out[side, count, filled] = target_first + word if side else nodes[word]
                            filled += 1
                count += 1
    return np.array([count])


@kernel
def _spans(
    start: Array, length: Array, head: Array, rank: Array, width: int
) -> tuple[Array, Array, Array]:
    """Each span's nodes in the order of `rank`, how many have their head outside, and whether those
    all have the same head."""
    nodes = np.full((len(start), width), -1, np.int32)
    tops = np.zeros(len(start), np.int64)
    siblings = np.ones(len(start), np.bool_)
    for row, first in enumerate(start):
        end = first + length[row]
        above = -1
        for node in range(first, end):
            nodes[row, (rank[first:end] < rank[node]).sum()] = node
            if not first <= head[node] < end:
                siblings[row] &= tops[row] == 0 or head[node] == above
                tops[row] = tops[row] + 1
                above = head[node]
    return nodes, tops, siblings

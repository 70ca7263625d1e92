"""Describes the occurrences that the learners found as the columns of a rule table.

A source treelet is spelled in preorder, one symbol a word: the word, the place of its parent in the
treelet, and its side. A rootless treelet starts with a wildcard for the head that its tops share.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsmt.align.links import Linked, linked_tokens
from torchsmt.align.model1 import NULL, TranslationTable
from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.hashing import SCRAMBLE, distinct_rows
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.records import Columns, cat_columns, select_columns
from torchsmt.ops.segments import segment_sum
from torchsmt.rules.counts import merged_occurrences
from torchsmt.rules.lexical import LexicalTable
from torchsmt.syntax.trees import Trees
from torchsmt.systems.psdig.learners import Learner, Treelets
from torchsmt.text.vocabulary import BOS

WILDCARD = BOS
SHAPES = 32  # symbols for each word: two sides for each place of the parent, and the root
ROOT_SHAPE = SHAPES - 1
_SLICE = 200_000  # rules described at once, which bounds the memory
_ROOTED = Learner.EXHAUSTIVE | Learner.NGRAM | Learner.HIERARCHICAL
_STORED = "path", "target", "links", "anchors", "head", "lexical", "model1", "key", "channel"


@dataclass(frozen=True)
class ParsedPairs:
    source: Trees
    target: Trees
    links: Ragged
    target_given_source: TranslationTable
    source_given_target: TranslationTable


def count_treelets(
    data: ParsedPairs, found: Treelets, lexicon: LexicalTable
) -> tuple[Columns, Treelets, Tensor]:
    """A shard's rules, for `spill_rules`; and the occurrences that count, each with its row."""
    source = data.source
    target = data.target
    left, right = linked_tokens(source.words, target.words, data.links)
    linked = Ragged.from_rows(right, left, len(source.head))
    sentence, order = source.node_to_sentence[found.source[:, 0]].sort(stable=True)
    found = found.select(order)
    texts = source.words.values, source.head, target.words.values, linked.values, linked.offsets
    source_key, target_key, pattern = call(_digests, found.source, found.target, *texts)
    key = source_key * SCRAMBLE + target_key
    once, which = distinct_rows([key, sentence])  # a rule counts once in a sentence
    kinds = torch.stack([found.learner & _ROOTED, found.learner & Learner.ROOTLESS], dim=1) > 0
    keys = {"key": key, "source_key": source_key, "target_key": target_key, "variant": pattern}
    counted = {
        "count": torch.ones_like(once).int(),
        "tallies": segment_sum(kinds.int(), which, len(once)),
    }
    first, columns = merged_occurrences(select_columns(keys, once) | counted)

    weights = lexicon.weights(Linked(source.words, target.words, data.links))
    slices = once[first].split(_SLICE)
    columns |= cat_columns([_describe(data, found.select(r), linked, weights) for r in slices])
    row = distinct_rows([key[once], pattern[once]])[1]
    return columns | {"order": columns["key"]}, found.select(once), row


def finish_rules(rules: Columns) -> Columns:
    """The table's columns, and `gaps`: those of the rules that are small or were seen twice."""
    rooted, rootless = (rules["tallies"] > 0).unbind(1)
    once = rules["count"] == 1
    deleted = rules["target"].lengths == 0
    kinds = torch.stack([once, rootless & ~rooted, ~(rooted | rootless), deleted], dim=1)
    prior = (rules["source_count"].double() / rules["rule_total"]).log().float()  # equation 12
    gaps = rules["bags"].keep((~once | (rules["size"] <= 3))[rules["bags"].value_to_row])
    own = {"prior": prior[:, None], "kinds": kinds.byte(), "gaps": gaps}
    return {name: rules[name] for name in _STORED} | own


def _describe(
    data: ParsedPairs, found: Treelets, linked: Ragged, weights: tuple[Tensor, Tensor]
) -> Columns:
    """The columns that come from one occurrence of each rule. Places count in preorder."""
    source = data.source
    target = data.target
    shapes = (
        source.words.values,
        source.head,
        target.head,
        target.depth,
        linked.values,
        linked.offsets,
    )
    symbols, links, anchors, head = call(_structure, found.source, found.target, *shapes)
    rule, member, word = links.nonzero().unbind(1)
    members = Ragged.from_padded(found.source.long())
    written = Ragged.from_padded(found.target.long())
    left = members.with_values(source.words.values[members.values])
    right = written.with_values(target.words.values[written.values])
    lexical = [
        segment_sum(w[n.values], n.value_to_row, len(n))
        for w, n in zip(weights, (members, written), strict=True)
    ]
    model1 = (
        _model1(data.source_given_target, right, left),
        _model1(data.target_given_source, left, right),
    )
    return {
        "size": members.lengths.byte(),
        "path": Ragged.from_padded(symbols.int()),
        "target": right.with_values(right.values.int()),
        "links": Ragged.from_rows(torch.stack([member, word], dim=1).byte(), rule, len(found)),
        "anchors": Ragged.from_padded(anchors.to(torch.int8)),
        "head": head.byte(),
        "lexical": torch.stack(lexical, dim=1).float(),
        "model1": torch.stack(model1, dim=1),
    }


def _model1(table: TranslationTable, given: Ragged, words: Ragged) -> Tensor:
    """[rule]: log P(words | given) under Model 1."""
    row = words.value_to_row
    causes = given.select(row)
    word = causes.value_to_row
    total = segment_sum(table(causes.values, words.values[word]), word, len(row))
    total = total + table(torch.full_like(row, NULL), words.values)
    return segment_sum((total / (causes.lengths + 1)).double().log().float(), row, len(words))


@kernel
def _spell(members: Array, words: Array, head: Array, symbols: Array) -> int:
    """Writes the symbols of a source treelet and returns how many there are."""
    size = (members >= 0).sum()
    rootless = 0
    for node in members[1:size]:
        rootless |= head[node] == head[members[0]]
    symbols[0] = (WILDCARD if rootless else words[members[0]]) * SHAPES + ROOT_SHAPE
    for i in range(1 - rootless, size):
        parent = 0
        for j in range(i):
            if members[j] == head[members[i]]:
                parent = j + rootless
        symbols[i + rootless] = (
            words[members[i]] * SHAPES + 2 * parent + (members[i] > head[members[i]])
        )
    return int(size + rootless)


@kernel
def _digests(
    sources: Array,
    targets: Array,
    words: Array,
    head: Array,
    target_words: Array,
    linked: Array,
    offsets: Array,
) -> tuple[Array, Array, Array]:
    """Hashes of each occurrence's source treelet, target words and links."""
    digests = np.zeros((3, len(sources)), np.int64)
    symbols = np.empty(sources.shape[1] + 1, np.int64)
    for row in range(len(sources)):
        left = 1
        right = 2
        pattern = 0
        for symbol in symbols[: _spell(sources[row], words, head, symbols)]:
            left = ((left >> 29) ^ (left + symbol)) * SCRAMBLE
        for j, node in enumerate(targets[row]):
            if node < 0:
                break
            right = ((right >> 31) ^ (right + target_words[node])) * SCRAMBLE
            for i, member in enumerate(sources[row]):
                for link in range(offsets[member], offsets[member + 1] if member >= 0 else 0):
                    if linked[link] == node:
                        pattern = (pattern + 16 * i + j + 1) * SCRAMBLE
        digests[0, row] = left
        digests[1, row] = right
        digests[2, row] = (pattern >> 33) & 0x7FFFFFFF
    return digests[0], digests[1], digests[2]


@kernel
def _structure(
    sources: Array,
    targets: Array,
    words: Array,
    head: Array,
    target_head: Array,
    target_depth: Array,
    linked: Array,
    offsets: Array,
) -> tuple[Array, Array, Array, Array]:
    """Each occurrence's symbols, links [member, word], anchors and highest target word.

    A target word's anchor is the first member that it is linked to. An unlinked word shares the
    anchor of its head, or of its neighbour if the head is not in the rule.
    """
    count, width = sources.shape
    symbols = np.full((count, width + 1), -1)
    links = np.zeros((count, width, width), np.bool_)
    anchors = np.full((count, width), -1)
    top = np.zeros(count, np.int64)
    for row in range(count):
        _spell(sources[row], words, head, symbols[row])
        size = (targets[row] >= 0).sum()
        nodes = targets[row, :size]
        anchor = anchors[row, :size]
        for i in range((sources[row] >= 0).sum() - 1, -1, -1):
            for link in range(offsets[sources[row, i]], offsets[sources[row, i] + 1]):
                for j in range(size):
                    if nodes[j] == linked[link]:
                        links[row, i, j] = True
                        anchor[j] = i
        for j in range(size):
            top[row] = j if target_depth[nodes[j]] < target_depth[nodes[top[row]]] else top[row]
            for other in range(size):
                if anchor[j] < 0 and nodes[other] == target_head[nodes[j]]:
                    anchor[j] = anchor[other]
        for j in range(size - 2, -1, -1):
            anchor[j] = anchor[j + 1] if anchor[j] < 0 else anchor[j]
        for j in range(size):
            anchor[j] = anchor[j] if anchor[j] >= 0 else anchor[j - 1] if j else 0
    return symbols, links, anchors, top

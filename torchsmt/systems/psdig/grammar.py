"""Describes the occurrences that the learners found as the columns of a rule table.

A source treelet is spelled in preorder, one symbol a word. A symbol is `word * SHAPES + shape`. The
root has `ROOT_SHAPE`. Any other word's shape is twice the place of its parent in the treelet, plus
one if it stands to the right of that parent. So "sieht den Ball" is spelled

    sieht * 32 + 31,  Ball * 32 + 1,  den * 32 + 2

A rootless treelet starts with a wildcard for the head that its tops share. So "den roten", two
left children of one noun, is spelled

    WILDCARD * 32 + 31,  den * 32 + 0,  roten * 32 + 0

A crossing treelet has a wildcard for the child that it enters. So "sieht den" is spelled

    sieht * 32 + 31,  WILDCARD * 32 + 1,  den * 32 + 2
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
_RULES_AT_ONCE = 200_000  # so many are described together, which bounds the memory
_SMALL_RULE = 3  # source words, up to which a rule keeps its gaps even if it was seen once
_ROOTED_LEARNERS = Learner.EXHAUSTIVE | Learner.NGRAM | Learner.HIERARCHICAL
_STORED_COLUMNS = (
    "path",
    "target",
    "links",
    "anchors",
    "head",
    "lexical",
    "model1",
    "key",
    "channel",
)


@dataclass(frozen=True)
class ParsedPairs:
    """Sentence pairs with both sides' trees, their word links, and Model 1 in both directions."""

    source: Trees
    target: Trees
    links: Ragged
    target_given_source: TranslationTable
    source_given_target: TranslationTable


def root_symbols(words: Tensor) -> Tensor:
    """Returns the symbols that spell these words as the roots of treelets."""
    return words * SHAPES + ROOT_SHAPE


def child_symbols(words: Tensor, parent_place: Tensor, is_right: Tensor) -> Tensor:
    """Returns the symbols that spell these words below the given places of their treelets."""
    return words * SHAPES + 2 * parent_place + is_right


def count_treelets(
    data: ParsedPairs, found: Treelets, lexicon: LexicalTable
) -> tuple[Columns, Treelets, Tensor]:
    """Counts the occurrences in `found`. A rule counts once in a sentence.

    Returns the columns of a shard's rules, for `spill_rules`; the occurrences that count; and for
    each of those its row in the columns.
    """
    source_node, target_node = linked_tokens(data.source.words, data.target.words, data.links)
    node_to_linked = Ragged.from_rows(target_node, source_node, len(data.source.head))
    sentence = data.source.node_to_sentence[found.source[:, 0]]  # [occurrence]
    sentence, by_sentence = sentence.sort(stable=True)
    occurrences = found.select(by_sentence)

    keys = _rule_keys(data, occurrences, node_to_linked)
    counted, occurrence_to_counted = distinct_rows([keys["key"], sentence])
    learner_kinds = _learner_kinds(occurrences.learner)  # [occurrence, 2]
    counts = {
        "count": torch.ones_like(counted).int(),
        "tallies": segment_sum(learner_kinds.int(), occurrence_to_counted, len(counted)),
    }
    row_to_counted, columns = merged_occurrences(select_columns(keys, counted) | counts)

    # Each row is described from its first occurrence.
    lexical_weights = lexicon.weights(Linked(data.source.words, data.target.words, data.links))
    descriptions = [
        _describe(data, occurrences.select(examples), node_to_linked, lexical_weights)
        for examples in counted[row_to_counted].split(_RULES_AT_ONCE)
    ]
    columns |= cat_columns(descriptions)
    columns["order"] = columns["key"]

    _, counted_to_row = distinct_rows([keys["key"][counted], keys["variant"][counted]])
    return columns, occurrences.select(counted), counted_to_row


def finish_rules(rules: Columns) -> Columns:
    """Returns the columns that the table stores, and the column `gaps`.

    That has the gaps seen with each rule that is small or was seen at least twice.
    """
    is_rooted, is_rootless = (rules["tallies"] > 0).unbind(1)
    seen_once = rules["count"] == 1
    only_rootless = is_rootless & ~is_rooted
    only_word_rule = ~(is_rooted | is_rootless)
    is_deletion = rules["target"].lengths == 0
    kinds = torch.stack([seen_once, only_rootless, only_word_rule, is_deletion], dim=1)

    source_frequency = rules["source_count"].double() / rules["rule_total"]
    prior = source_frequency.log().float()  # equation 12

    keeps_gaps = ~seen_once | (rules["size"] <= _SMALL_RULE)  # [rule]
    gaps = rules["bags"].keep(keeps_gaps[rules["bags"].value_to_row])

    stored = {name: rules[name] for name in _STORED_COLUMNS}
    return stored | {"prior": prior[:, None], "kinds": kinds.byte(), "gaps": gaps}


def _rule_keys(data: ParsedPairs, occurrences: Treelets, node_to_linked: Ragged) -> Columns:
    """Returns the hashes that identify each occurrence's rule, its two sides and its links."""
    source_key, target_key, links_key = call(
        _hash_occurrences,
        occurrences.source,
        occurrences.target,
        data.source.words.values,
        data.source.head,
        data.target.words.values,
        node_to_linked.values,
        node_to_linked.offsets,
    )
    return {
        "key": source_key * SCRAMBLE + target_key,
        "source_key": source_key,
        "target_key": target_key,
        "variant": links_key,
    }


def _learner_kinds(learner: Tensor) -> Tensor:
    """Returns [occurrence, 2]: whether it is from a learner of rooted, or of rootless, treelets."""
    rooted = learner & _ROOTED_LEARNERS
    rootless = learner & Learner.ROOTLESS
    return torch.stack([rooted, rootless], dim=1) > 0


def _describe(
    data: ParsedPairs,
    examples: Treelets,
    node_to_linked: Ragged,
    lexical_weights: tuple[Tensor, Tensor],
) -> Columns:
    """Returns the columns that come from one occurrence of each rule.

    Places among a rule's source words count in preorder.
    """
    symbols, link_matrix, anchors, head_place = call(
        _rule_structures,
        examples.source,
        examples.target,
        data.source.words.values,
        data.source.head,
        data.target.head,
        data.target.depth,
        node_to_linked.values,
        node_to_linked.offsets,
    )
    link_to_rule, source_place, target_place = link_matrix.nonzero().unbind(1)
    links = torch.stack([source_place, target_place], dim=1).byte()  # [link, 2]

    source_nodes = Ragged.from_padded(examples.source.long())
    target_nodes = Ragged.from_padded(examples.target.long())
    source_words = source_nodes.with_values(data.source.words.values[source_nodes.values])
    target_words = target_nodes.with_values(data.target.words.values[target_nodes.values])

    source_weights, target_weights = lexical_weights  # [source node] and [target node]
    lexical = [
        _sum_over_nodes(source_weights, source_nodes),
        _sum_over_nodes(target_weights, target_nodes),
    ]
    model1 = [
        _model1(data.source_given_target, given=target_words, words=source_words),
        _model1(data.target_given_source, given=source_words, words=target_words),
    ]
    return {
        "size": source_nodes.lengths.byte(),
        "path": Ragged.from_padded(symbols.int()),
        "target": target_words.with_values(target_words.values.int()),
        "links": Ragged.from_rows(links, link_to_rule, len(examples)),
        "anchors": Ragged.from_padded(anchors.to(torch.int8)),
        "head": head_place.byte(),
        "lexical": torch.stack(lexical, dim=1).float(),  # [rule, 2]
        "model1": torch.stack(model1, dim=1),  # [rule, 2]
    }


def _sum_over_nodes(node_values: Tensor, nodes: Ragged) -> Tensor:
    """Returns the sum of `node_values` over each row of `nodes`."""
    return segment_sum(node_values[nodes.values], nodes.value_to_row, len(nodes))


def _model1(table: TranslationTable, given: Ragged, words: Ragged) -> Tensor:
    """Returns log P(words | given) under Model 1 for each rule."""
    word_to_rule = words.value_to_row
    word_to_given = given.select(word_to_rule)  # pairs each word with all given words of its rule
    pair_to_word = word_to_given.value_to_row
    pair_probability = table(word_to_given.values, words.values[pair_to_word])

    from_given = segment_sum(pair_probability, pair_to_word, len(word_to_rule))  # [word]
    from_null = table(torch.full_like(word_to_rule, NULL), words.values)
    word_probability = (from_given + from_null) / (word_to_given.lengths + 1)
    log_probability = word_probability.double().log().float()
    return segment_sum(log_probability, word_to_rule, len(words))


@kernel
def _spell(members: Array, words: Array, head: Array, symbols: Array) -> int:
    """Writes the symbols of a source treelet and returns how many there are.

    The arithmetic is that of `root_symbols` and `child_symbols`.
    """
    size = (members >= 0).sum()
    nodes = np.empty(size + 1, np.int64)  # of the symbols
    count = 0
    wildcard = -1  # its place
    for node in members[1:size]:
        if head[node] == head[members[0]]:  # the treelet is rootless
            nodes[0] = head[node]
            count = 1
            wildcard = 0
    for node in members[:size]:
        if count > 0 and not (nodes[:count] == head[node]).any():
            nodes[count] = head[node]
            wildcard = count
            count += 1
        nodes[count] = node
        count += 1
    for place, node in enumerate(nodes[:count]):
        shape = ROOT_SHAPE
        for parent_place in range(place):
            if nodes[parent_place] == head[node]:
                shape = 2 * parent_place + (node > head[node])
        symbols[place] = (WILDCARD if place == wildcard else words[node]) * SHAPES + shape
    return count


@kernel
def _hash_occurrences(
    source_nodes: Array,  # [occurrence, max size]
    target_nodes: Array,  # [occurrence, max size]
    source_words: Array,
    source_head: Array,
    target_words: Array,
    link_to_target: Array,
    link_offsets: Array,  # [source node + 1]
) -> tuple[Array, Array, Array]:
    """Returns hashes of each occurrence's source treelet, of its target words and of its links."""
    hashes = np.zeros((3, len(source_nodes)), np.int64)
    symbols = np.empty(source_nodes.shape[1] + 1, np.int64)
    for row in range(len(source_nodes)):
        source_hash = 1
        target_hash = 2
        links_hash = 0
        symbol_count = _spell(source_nodes[row], source_words, source_head, symbols)
        for symbol in symbols[:symbol_count]:
            source_hash = ((source_hash >> 29) ^ (source_hash + symbol)) * SCRAMBLE
        for j, node in enumerate(target_nodes[row]):
            if node < 0:
                break
            target_hash = ((target_hash >> 31) ^ (target_hash + target_words[node])) * SCRAMBLE
            for i, member in enumerate(source_nodes[row]):
                links_end = link_offsets[member + 1] if member >= 0 else 0  # padding has no links
                for link in range(link_offsets[member], links_end):
                    if link_to_target[link] == node:
                        links_hash = (links_hash + 16 * i + j + 1) * SCRAMBLE  # j is below 16
        hashes[0, row] = source_hash
        hashes[1, row] = target_hash
        hashes[2, row] = (links_hash >> 33) & 0x7FFFFFFF  # the top 31 bits
    return hashes[0], hashes[1], hashes[2]


@kernel
def _rule_structures(
    source_nodes: Array,  # [occurrence, max size]
    target_nodes: Array,  # [occurrence, max size]
    source_words: Array,
    source_head: Array,
    target_head: Array,
    target_depth: Array,
    link_to_target: Array,
    link_offsets: Array,  # [source node + 1]
) -> tuple[Array, Array, Array, Array]:
    """Returns each occurrence's symbols, links, anchors and the place of its highest target word.

    A target word's *anchor* is the first member that it is linked to. An unlinked word shares the
    anchor of its head, or of its neighbour if the head is not in the rule. Take "sieht Ball" and
    "sees the ball", where "the" is unlinked and depends on "ball". The anchors are [0, 1, 1].
    """
    count, width = source_nodes.shape
    symbols = np.full((count, width + 1), -1)
    links = np.zeros((count, width, width), np.bool_)  # [occurrence, member, target word]
    anchors = np.full((count, width), -1)  # [occurrence, target word]
    highest = np.zeros(count, np.int64)
    for row in range(count):
        _spell(source_nodes[row], source_words, source_head, symbols[row])
        member_count = (source_nodes[row] >= 0).sum()
        size = (target_nodes[row] >= 0).sum()
        nodes = target_nodes[row, :size]
        anchor = anchors[row, :size]

        # The members are visited backwards, so that the first one has the last say.
        for i in range(member_count - 1, -1, -1):
            member = source_nodes[row, i]
            for link in range(link_offsets[member], link_offsets[member + 1]):
                for j in range(size):
                    if nodes[j] == link_to_target[link]:
                        links[row, i, j] = True
                        anchor[j] = i

        # Find the highest word, and give each unlinked word the anchor of its head.
        for j in range(size):
            is_higher = target_depth[nodes[j]] < target_depth[nodes[highest[row]]]
            highest[row] = j if is_higher else highest[row]
            for other in range(size):
                if anchor[j] < 0 and nodes[other] == target_head[nodes[j]]:
                    anchor[j] = anchor[other]

        # A word still without one takes its right neighbour's, else its left one's, else member 0.
        for j in range(size - 2, -1, -1):
            if anchor[j] < 0:
                anchor[j] = anchor[j + 1]
        for j in range(size):
            if anchor[j] < 0:
                anchor[j] = anchor[j - 1] if j > 0 else 0
    return symbols, links, anchors, highest

"""Finds the rules that apply to a batch of trees, and the children that each leaves to others."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.features.contract import Edges
from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_top_k
from torchsmt.rules.forced import force, outside_terms
from torchsmt.rules.table import RuleTable, with_forced_rules
from torchsmt.syntax.sentence import Sentence
from torchsmt.syntax.trees import Trees
from torchsmt.systems.psdig.grammar import ROOT_SHAPE, SHAPES, WILDCARD
from torchsmt.systems.psdig.order_models import frontier
from torchsmt.text.vocabulary import OpenVocabulary


@dataclass(frozen=True)
class _Matches(Records):
    members: Ragged  # nodes in preorder, without a wildcard
    first: Tensor  # the root; or the first and the last top of a rootless treelet
    last: Tensor
    entry: Tensor  # in the rule table's trie


@dataclass(frozen=True)
class Uses:
    """Rules in place, and their *slots*: the children that hang from them, in word order."""

    trees: Trees
    rules: Edges  # the table's columns, and `sentence`, `members`, `first` and `last`
    slots: Ragged  # [use]: child nodes
    slot_parent: Tensor  # [slot]: the place of the child's parent among the members


def find_uses(
    table: RuleTable,
    scorer: LogLinear,
    sentences: Sequence[Sentence],
    trees: Trees,
    vocabulary: OpenVocabulary,
    limit: int,
    rootless: bool,
) -> Uses:
    """Every word outside a term has a rule of its own, if only to be copied."""
    free = outside_terms(sentences, trees.words)
    matches = _match(table, trees, trees.words.values * free, rootless)
    columns, chosen = table.best_rules(matches.entry, scorer, vocabulary, limit)
    at_root = trees.head[matches.first][chosen.value_to_row] < 0
    chosen = chosen.keep(
        ~at_root | (columns["target"].lengths[chosen.values] > 0)
    )  # never no output
    found = matches.select(chosen.value_to_row)

    free[found.first[where(found.members.lengths == 1)]] = False
    forced = force(sentences, trees.words, where(free), vocabulary)
    span, node = expand_ranges(forced.first, forced.width)
    top = node[segment_top_k(-trees.depth[node].float(), span, len(forced.first), 1)]
    written = forced.columns["target"]
    anchors = written.with_values((top - forced.first)[written.value_to_row])
    rules = Edges(
        with_forced_rules(columns, forced.columns | {"anchors": anchors}), sentences, vocabulary
    )
    found = _Matches.cat([found, _Matches(Ragged.from_lengths(node, forced.width), top, top, top)])
    rows = torch.cat([chosen.values, len(columns["target"]) + positions(top)])
    sentence = trees.node_to_sentence[found.first]
    rules = rules.select(
        rows,
        sentence=sentence,
        members=found.members,
        first=found.first,
        last=found.last,
        source=lambda: found.members.with_values(trees.position[found.members.values]),
    )
    use, parent, child = frontier(trees, found.members)
    return Uses(trees, rules, Ragged.from_rows(child, use, len(rules)), parent)


def _match(table: RuleTable, trees: Trees, words: Tensor, rootless: bool) -> _Matches:
    """Grow treelets word by word, in preorder, as long as the trie knows them."""
    nodes = positions(words).repeat(1 + rootless)  # once as a root, and once as a wildcard
    wild = positions(nodes) >= len(words)
    symbol = words[nodes].masked_fill(wild, WILDCARD) * SHAPES + ROOT_SHAPE
    members = nodes[:, None]
    entry = torch.zeros_like(nodes)
    last_top = nodes
    found = []
    for size in range(1, max(table.depth, 1) + 1):
        entry = table.follow(entry, symbol)
        known = where(entry >= 0)
        members = members[known]
        entry = entry[known]
        wild = wild[known]
        last_top = last_top[known]
        first = torch.where(wild, members[:, min(1, size - 1)], members[:, 0])
        real = torch.cat([members[:, :1].masked_fill(wild[:, None], -1), members[:, 1:]], dim=1)
        found.append(_Matches(Ragged.from_padded(real), first, last_top, entry))

        below = trees.children.select(members.flatten())
        row = below.value_to_row // size
        parent = below.value_to_row % size
        child = below.values
        is_top = wild[row] & (parent == 0)
        beside = (size == 1) | (trees.sibling_rank[child] == trees.sibling_rank[last_top[row]] + 1)
        later = where(
            (trees.preorder[child] > trees.preorder[members[row, -1]]) & (beside | ~is_top)
        )
        row = row[later]
        parent = parent[later]
        child = child[later]
        symbol = words[child] * SHAPES + 2 * parent + (child > trees.head[child])
        members = torch.cat([members[row], child[:, None]], dim=1)
        entry = entry[row]
        wild = wild[row]
        last_top = torch.where(is_top[later], child, last_top[row])
    return _Matches.cat(found)

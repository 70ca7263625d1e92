"""Finds the rules that apply to a batch of trees, and the children that each leaves to others.

A *use* is a rule applied at one place in a tree. Its *members* are the source nodes that it covers,
and its *tops* are the members whose head is not a member. Only a rootless treelet has several tops.

A crossing treelet *enters* one of its children, and covers some children of that. The child's slot
is then filled by a *remainder*: a translation of its subtree without those.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmt.features.contract import Edges
from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.ops.records import Columns, Records
from torchsmt.ops.segments import segment_top_k
from torchsmt.rules.forced import Forced, force, outside_terms
from torchsmt.rules.table import RuleTable, with_forced_rules
from torchsmt.syntax.sentence import Sentence
from torchsmt.syntax.trees import Trees
from torchsmt.systems.psdig.grammar import WILDCARD, child_symbols, root_symbols
from torchsmt.systems.psdig.order_models import frontier
from torchsmt.systems.psdig.remainders import find_remainders
from torchsmt.text.vocabulary import OpenVocabulary


@dataclass(frozen=True)
class Uses:
    """Rules in place, and their *slots*: the children that hang from them, in word order.

    In "sie sieht den Ball" the nodes are 0 to 3. The use of a rule for "sieht Ball" has the members
    [1, 3], and its slots are [0, 2]. Their `slot_parent` is [0, 1], since "sie" hangs from the
    first member and "den" from the second.

    Besides the table's columns, `rules` has `sentence`, `members`, the first and the last top as
    `first` and `last`, the child that it has `entered`, and the `remainder` that it translates.
    The last two are -1 for none.
    """

    trees: Trees
    rules: Edges  # [use]
    slots: Ragged  # [use]: child nodes
    slot_parent: Tensor  # [slot]: the place of the child's parent among the members
    slot_remainder: Tensor  # [slot]: the remainder that must fill it, or -1
    remainder_to_node: Tensor


@dataclass(frozen=True)
class _Matches(Records):
    """Treelets of the batch, one a row."""

    members: Ragged  # nodes in preorder, without a wildcard
    first_top: Tensor  # the root, unless the treelet is rootless
    last_top: Tensor
    trie_node: Tensor  # in the rule table's trie
    entered: Tensor  # or -1


@dataclass(frozen=True)
class _Prefixes(Records):
    """Treelets of one size that are still growing."""

    nodes: Tensor  # [prefix, size], in preorder; in a rootless one the wildcard's node comes first
    trie_node: Tensor
    is_rootless: Tensor
    last_top: Tensor
    entered: Tensor  # the node of a later wildcard, or -1


def find_uses(
    table: RuleTable,
    scorer: LogLinear,
    sentences: Sequence[Sentence],
    trees: Trees,
    vocabulary: OpenVocabulary,
    limit: int,
    rootless: bool,
) -> Uses:
    """Returns the uses of the table's rules, at most `limit` a treelet, and of the forced rules.

    The forced rules translate glossary terms and copy words. Every word outside a term has a rule
    of its own, if only to be copied.
    """
    needs_rule = outside_terms(sentences, trees.words)  # [node]
    words = trees.words.values * needs_rule  # a word in a term becomes 0, the unknown word
    treelets = _match(table, trees, words, rootless)
    table_columns, treelet_to_rules = table.best_rules(
        treelets.trie_node, scorer, vocabulary, limit
    )
    treelet_to_rules = _without_deleted_roots(treelet_to_rules, table_columns, treelets, trees)
    table_matches = treelets.select(treelet_to_rules.value_to_row)  # one for each rule

    single_words = where(table_matches.members.lengths == 1)
    needs_rule[table_matches.first_top[single_words]] = False
    forced = force(sentences, trees.words, where(needs_rule), vocabulary)
    forced_matches, forced_columns = _place_forced_rules(forced, trees)

    all_rules = Edges(with_forced_rules(table_columns, forced_columns), sentences, vocabulary)
    forced_rows = len(table_columns["target"]) + positions(forced.first)
    use_to_rule = torch.cat([treelet_to_rules.values, forced_rows])
    matches = _Matches.cat([table_matches, forced_matches])  # [use]
    remainders = find_remainders(
        trees, matches.members, matches.first_top, matches.last_top, matches.entered
    )

    # The uses that translate remainders are copies of others, and come last.
    original = torch.cat([positions(use_to_rule), remainders.copied_use])
    remainder = torch.cat([torch.full_like(use_to_rule, -1), remainders.copy_to_remainder])
    matches = matches.select(original)
    members = matches.members
    rules = all_rules.select(
        use_to_rule[original],
        sentence=trees.node_to_sentence[matches.first_top],
        members=members,
        first=matches.first_top,
        last=matches.last_top,
        entered=matches.entered,
        remainder=remainder,
        source=lambda: members.with_values(trees.position[members.values]),
    )

    slot_to_use, slot_parent, child = frontier(trees, members)
    is_left = ~remainders.lacks(remainder[slot_to_use], child)
    slot_to_use = slot_to_use[is_left]
    slots = Ragged.from_rows(child[is_left], slot_to_use, len(rules))
    is_entered = slots.values == matches.entered[slot_to_use]
    slot_remainder = torch.where(is_entered, remainders.left_by[original[slot_to_use]], -1)
    return Uses(trees, rules, slots, slot_parent[is_left], slot_remainder, remainders.node)


def _without_deleted_roots(
    treelet_to_rules: Ragged, columns: Columns, treelets: _Matches, trees: Trees
) -> Ragged:
    """Returns the rules without those that delete a sentence's root, so no output is empty."""
    at_root = trees.head[treelets.first_top][treelet_to_rules.value_to_row] < 0
    writes_words = columns["target"].lengths[treelet_to_rules.values] > 0
    return treelet_to_rules.keep(~at_root | writes_words)


def _place_forced_rules(forced: Forced, trees: Trees) -> tuple[_Matches, Columns]:
    """Returns the forced rules' spans as treelets, and their columns with `anchors` added.

    A span's top is its highest node, which is also the anchor of all its target words.
    """
    member_to_span, member_nodes = expand_ranges(forced.first, forced.width)
    minus_depth = -trees.depth[member_nodes].float()
    highest_member = segment_top_k(minus_depth, member_to_span, len(forced.first), 1)  # [span]
    top = member_nodes[highest_member]

    target = forced.columns["target"]
    top_place = top - forced.first  # [span]: among its members, which are in word order
    anchors = target.with_values(top_place[target.value_to_row])

    matches = _Matches(
        members=Ragged.from_lengths(member_nodes, forced.width),
        first_top=top,
        last_top=top,
        trie_node=top,  # never read, since these rules are in no trie
        entered=torch.full_like(top, -1),
    )
    return matches, forced.columns | {"anchors": anchors}


def _match(table: RuleTable, trees: Trees, words: Tensor, rootless: bool) -> _Matches:
    """Returns the treelets that the table's trie knows, which grow word by word in preorder."""
    # Each node starts a treelet as its root and, if `rootless`, another as its wildcard.
    nodes = positions(words).repeat(1 + rootless)
    is_rootless = positions(nodes) >= len(words)
    symbols = root_symbols(words[nodes].masked_fill(is_rootless, WILDCARD))
    prefixes = _Prefixes(
        nodes=nodes[:, None],
        trie_node=torch.zeros_like(nodes),
        is_rootless=is_rootless,
        last_top=nodes,
        entered=torch.full_like(nodes, -1),
    )

    matches = []
    for _ in range(max(table.depth, 1)):
        trie_node = table.follow(prefixes.trie_node, symbols)
        prefixes = replace(prefixes, trie_node=trie_node)
        prefixes = prefixes.select(where(trie_node >= 0))
        matches.append(_as_matches(prefixes))
        prefixes, symbols = _extend(prefixes, trees, words, rootless)
    return _Matches.cat(matches)


def _as_matches(prefixes: _Prefixes) -> _Matches:
    """Returns the prefixes as finished treelets, without the nodes of their wildcards."""
    nodes = prefixes.nodes
    size = nodes.shape[1]
    after_wildcard = min(1, size - 1)  # a wildcard alone has no top, and no rules either
    first_top = torch.where(prefixes.is_rootless, nodes[:, after_wildcard], nodes[:, 0])
    root = nodes[:, :1].masked_fill(prefixes.is_rootless[:, None], -1)  # [prefix, 1]
    rest = nodes[:, 1:].masked_fill(nodes[:, 1:] == prefixes.entered[:, None], -1)
    members = Ragged.from_padded(torch.cat([root, rest], dim=1))
    return _Matches(members, first_top, prefixes.last_top, prefixes.trie_node, prefixes.entered)


def _extend(
    prefixes: _Prefixes, trees: Trees, words: Tensor, crossing: bool
) -> tuple[_Prefixes, Tensor]:
    """Returns every way to add one node to a prefix, and the symbol of each added node.

    The new prefixes still have the `trie_node` of the old, from which that symbol leads on.
    """
    size = prefixes.nodes.shape[1]

    # A candidate is a child of any node of a prefix.
    children = trees.children.select(prefixes.nodes.flatten())  # [prefix * size]
    prefix = children.value_to_row // size  # [candidate]
    parent_place = children.value_to_row % size
    child = children.values

    # It must come later in preorder, and the tops of a rootless treelet must be neighbours.
    comes_later = trees.preorder[child] > trees.preorder[prefixes.nodes[prefix, -1]]
    is_top = prefixes.is_rootless[prefix] & (parent_place == 0)
    last_top_rank = trees.sibling_rank[prefixes.last_top[prefix]]
    may_be_top = (size == 1) | (trees.sibling_rank[child] == last_top_rank + 1)
    allowed = where(comes_later & (may_be_top | ~is_top))

    # A child with children may come as a wildcard too, in a treelet that has none yet.
    has_no_wildcard = ~prefixes.is_rootless & (prefixes.entered < 0) & crossing
    entering = allowed[has_no_wildcard[prefix[allowed]] & (trees.size[child[allowed]] > 1)]
    is_wildcard = positions(torch.cat([allowed, entering])) >= len(allowed)
    allowed = torch.cat([allowed, entering])
    prefix = prefix[allowed]
    parent_place = parent_place[allowed]
    child = child[allowed]

    word = words[child].masked_fill(is_wildcard, WILDCARD)
    symbols = child_symbols(word, parent_place, is_right=child > trees.head[child])
    extended = _Prefixes(
        nodes=torch.cat([prefixes.nodes[prefix], child[:, None]], dim=1),
        trie_node=prefixes.trie_node[prefix],
        is_rootless=prefixes.is_rootless[prefix],
        last_top=torch.where(is_top[allowed], child, prefixes.last_top[prefix]),
        entered=torch.where(is_wildcard, child, prefixes.entered[prefix]),
    )
    return extended, symbols

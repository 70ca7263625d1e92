"""Rule tables: a trie of source sides over flat columns that describe their translations."""

from collections.abc import Collection, Iterable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchsmt.features.builtin import LanguageModel, RulePenalty, StoredScores, WordPenalty
from torchsmt.features.contract import Edges
from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.hashing import KeyIndex, pair_key, split_key
from torchsmt.ops.ngrams import number_sequences, spell_out
from torchsmt.ops.ragged import Ragged, expand_ranges, positions
from torchsmt.ops.records import Columns, select_columns, take
from torchsmt.ops.segments import segment_top_k
from torchsmt.ops.workspace import IN_MEMORY, Workspace
from torchsmt.storage.files import Bundle
from torchsmt.text.draft import Origin
from torchsmt.text.vocabulary import OpenVocabulary

_CONTEXT_FREE = StoredScores, WordPenalty, RulePenalty


class RuleTable(nn.Module):
    """The rules of trie node n are the rows `node_offsets[n]` to `node_offsets[n + 1]`.

    Three rules with the source sides [5], [5, 6] and [5] give the nodes 0 = [], 1 = [5] and
    2 = [5, 6]. The third rule is then stored before the second, and `node_offsets` is [0, 0, 2, 3].

    A column is stored as `NAME_values`, with `NAME_offsets` if it is ragged. The column `target`
    holds the rules' words.
    """

    child: Tensor  # [slot of `branches`]: the node that the branch leads to
    node_offsets: Tensor  # [node + 1]

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.depth: int = bundle["depth"]
        self.names: list[str] = bundle["names"]
        self.branches = KeyIndex(bundle["branches.scrambled"])  # keyed by (node, symbol)
        for name, tensor in bundle.tensors.items():
            if "." not in name:
                self.register_buffer(name, tensor)

    @staticmethod
    def build(
        source: Ragged, columns: Iterable[tuple[str, Any]], space: Workspace = IN_MEMORY
    ) -> "RuleTable":
        """Returns the table of the rules that have these source sides and these named columns."""
        index = _index_source_sides(source, space)
        tensors = index.tensors
        names = []
        for name, column in columns:
            names.append(name)
            if isinstance(column, Ragged):
                tensors[f"{name}_offsets"] = _stored_offsets(column, index.row_to_rule, space)
            tensors[f"{name}_values"] = _stored_values(column, index.row_to_rule, space)
        return RuleTable(Bundle(tensors, {"depth": index.depth, "names": names}))

    def __len__(self) -> int:
        return len(self.get_buffer("target_offsets")) - 1

    def to_bundle(self) -> Bundle:
        return Bundle(dict(self.state_dict()), {"depth": self.depth, "names": self.names})

    def follow(self, node: Tensor, symbol: Tensor) -> Tensor:
        """Returns the child of each trie node under each symbol, or -1. The root is node 0."""
        slot: Tensor = self.branches(pair_key(node, symbol))
        if len(self.child) == 0:
            return slot  # which is -1 throughout
        return torch.where(slot >= 0, self.child[slot], -1).long()

    def rules(self, nodes: Tensor) -> tuple[Tensor, Columns]:
        """Returns, for each rule of these nodes, its node's place in `nodes` and its columns."""
        first_row = self.node_offsets[nodes]
        row_count = self.node_offsets[nodes + 1] - first_row
        rule_to_place, rows = expand_ranges(first_row, row_count)
        columns: Columns = {}
        for name in self.names:
            values = self.get_buffer(f"{name}_values")
            offsets = getattr(self, f"{name}_offsets", None)
            if offsets is None:
                columns[name] = _widened(values[rows])
            else:
                selected = Ragged(values, offsets).select(rows)
                columns[name] = selected.with_values(_widened(selected.values))
        return rule_to_place, columns

    def best_rules(
        self,
        nodes: Tensor,
        scorer: LogLinear,
        vocabulary: OpenVocabulary,
        limit: int,
        by: Collection[str] = (),
    ) -> tuple[Columns, Ragged]:
        """Returns the columns of the best rules, and for each of `nodes` its rows in them.

        A node keeps `limit` rules, or all if that is 0. They are ranked by the features that need
        no sentence, or by those of them that `by` names. A repeated node shares its rows: if nodes
        4 and 7 keep two rules and one, the nodes [7, 4, 7] have the rows [[2], [0, 1], [2]].
        """
        distinct_nodes, place_to_distinct = nodes.unique(return_inverse=True)
        rule_to_distinct, columns = self.rules(distinct_nodes)
        columns["origin"] = torch.full_like(rule_to_distinct, Origin.RULE)
        edges = Edges(columns, (), vocabulary)
        estimated_score = _estimated_scores(edges, len(rule_to_distinct), scorer, by)
        rules_per_node = limit or len(self) + 1
        kept = segment_top_k(estimated_score, rule_to_distinct, len(distinct_nodes), rules_per_node)
        rows = Ragged.from_rows(positions(kept), rule_to_distinct[kept], len(distinct_nodes))
        return select_columns(columns, kept), rows.select(place_to_distinct)

    def entries(self) -> tuple[Ragged, Columns]:
        """Returns the source side and the columns of every rule, as `build` takes them."""
        node_to_parent, node_to_symbol = self._parents_and_symbols()
        rule_to_node, columns = self.rules(positions(node_to_parent))
        return spell_out(node_to_parent, node_to_symbol, rule_to_node), columns

    def _parents_and_symbols(self) -> tuple[Tensor, Tensor]:
        """Returns each node's parent, and the symbol that leads from there. The root has zeros."""
        node_count = len(self.node_offsets) - 1
        node_to_parent, node_to_symbol = self.child.new_zeros((2, node_count), dtype=torch.int64)
        branch_to_parent, branch_to_symbol = split_key(self.branches.keys())
        node_to_parent[self.child] = branch_to_parent
        node_to_symbol[self.child] = branch_to_symbol
        return node_to_parent, node_to_symbol


def with_forced_rules(columns: Columns, forced: Columns) -> Columns:
    """Returns `columns` followed by rules that are in no table.

    The dense columns that `forced` lacks are zero for those rules.
    """
    forced_count = len(forced["target"])
    joined: Columns = {}
    for name, column in columns.items():
        if isinstance(column, Ragged):
            joined[name] = Ragged.cat([column, forced[name]])
        elif name in forced:
            joined[name] = torch.cat([column, forced[name]])
        else:
            zeros = column.new_zeros((forced_count, *column.shape[1:]))
            joined[name] = torch.cat([column, zeros])
    guess = forced["guess"]  # which the table's rules have none of
    joined["guess"] = torch.cat([guess.new_zeros((len(columns["target"]), guess.shape[1])), guess])
    return joined


def _estimated_scores(
    edges: Edges, rule_count: int, scorer: LogLinear, feature_names: Collection[str]
) -> Tensor:
    """Returns each rule's score outside any sentence, by the features named or else by all."""
    score = scorer.weights.new_zeros(rule_count)
    for name, feature in scorer.features.items():
        if feature_names and name not in feature_names:
            continue
        if isinstance(feature, _CONTEXT_FREE):
            score = score + scorer.score(name, feature(edges))
        elif isinstance(feature, LanguageModel):
            score = score + scorer.score(name, feature.estimate(edges))
    return score


class _SourceIndex(NamedTuple):
    """The trie of a table's source sides."""

    tensors: dict[str, Tensor]  # under the names that they are stored by
    row_to_rule: Tensor  # the order in which the table keeps its rules
    depth: int


def _index_source_sides(source: Ragged, space: Workspace) -> _SourceIndex:
    """Returns the trie of these source sides, with the rules sorted by their nodes."""
    trie, rule_to_node = number_sequences(source, space)
    row_to_rule = space.argsort(rule_to_node)
    row_to_node = space.map(rule_to_node.take, row_to_rule)
    first_rows = (torch.searchsorted(row_to_node, n).int() for n in space.positions(len(trie) + 1))
    # The root has no branch that leads to it, so branch b leads to node b + 1.
    branches, slot_to_branch = KeyIndex.build(trie.keys[1:], space)
    tensors = {
        "branches.scrambled": branches.scrambled,
        "child": space.map(lambda branch: (branch + 1).int(), slot_to_branch),
        "node_offsets": space.joined(first_rows),
    }
    return _SourceIndex(tensors, row_to_rule, trie.depth)


def _stored_offsets(column: Ragged, row_to_rule: Tensor, space: Workspace) -> Tensor:
    """Returns the offsets of the column's rows in this order, in 32 bits if they fit."""
    blocks = (row_to_rule[rows] for rows in space.slices(len(row_to_rule)))
    lengths = (column.offsets[rules + 1] - column.offsets[rules] for rules in blocks)
    return space.offsets_of(lengths, torch.int32 if len(column.values) < 2**31 else torch.int64)


def _stored_values(column: Tensor | Ragged, row_to_rule: Tensor, space: Workspace) -> Tensor:
    """Returns the values of the column's rows in this order, in their narrowest type."""
    if isinstance(column, Ragged):
        dtype = _narrowest_type(column.values)
        return space.map(lambda rules: column.select(rules).values.to(dtype), row_to_rule)
    dtype = _narrowest_type(column)
    return space.map(lambda rules: take(column, rules).to(dtype), row_to_rule)


def _narrowest_type(values: Tensor) -> torch.dtype:
    """Returns single precision, or for integers 8 or 32 bits if they fit."""
    if values.is_floating_point():
        return torch.float32
    lowest, highest = map(int, values.aminmax()) if values.numel() else (0, 0)
    for dtype in (torch.uint8, torch.int32):
        limits = torch.iinfo(dtype)
        if limits.min <= lowest and highest <= limits.max:
            return dtype
    return values.dtype


def _widened(values: Tensor) -> Tensor:
    """Returns stored values as they are used, with integers in 64 bits."""
    return values if values.is_floating_point() else values.long()

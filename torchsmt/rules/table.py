"""Rule tables: a trie of source sides over flat columns that describe their translations."""

from collections.abc import Collection, Iterable
from typing import Any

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
from torchsmt.search.nbest import Origin
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import OpenVocabulary

_CONTEXT_FREE = StoredScores, WordPenalty, RulePenalty


class RuleTable(nn.Module):
    """The rules of trie node n are the rows `node_offsets[n]` to `node_offsets[n + 1]`.

    The column `target` holds their words.
    """

    child: Tensor
    node_offsets: Tensor

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.depth: int = bundle["depth"]
        self.names: list[str] = bundle["names"]
        self.branches = KeyIndex(bundle["branches.scrambled"])  # keyed by (node, symbol)
        for name, tensor in bundle.tensors.items():
            if "." not in name:
                self.register_buffer(name, tensor)

    @staticmethod
    def build(source: Ragged, columns: Iterable[tuple[str, Any]]) -> "RuleTable":
        """From the rules' source sides, and their named columns."""
        tensors, order, depth = _index(source)
        names = []
        for name, column in columns:
            names.append(name)
            column = take(column, order)
            if isinstance(column, Ragged):
                tensors[f"{name}_offsets"] = _offsets(column)
                column = column.values
            tensors[f"{name}_values"] = _narrowed(column)
        return RuleTable(Bundle(tensors, {"depth": depth, "names": names}))

    def __len__(self) -> int:
        return len(self.get_buffer("target_offsets")) - 1

    def to_bundle(self) -> Bundle:
        return Bundle(dict(self.state_dict()), {"depth": self.depth, "names": self.names})

    def follow(self, node: Tensor, symbol: Tensor) -> Tensor:
        """The child of each trie node under each symbol, or -1. The root is node 0."""
        slot: Tensor = self.branches(pair_key(node, symbol))
        return torch.where(slot >= 0, self.child[slot], -1).long() if len(self.child) else slot

    def rules(self, nodes: Tensor) -> tuple[Tensor, Columns]:
        """The rules of each node, and for each the place of its node in `nodes`."""
        start = self.node_offsets[nodes]
        owner, rows = expand_ranges(start, self.node_offsets[nodes + 1] - start)
        columns: Columns = {}
        for name in self.names:
            values = self.get_buffer(f"{name}_values")
            offsets = getattr(self, f"{name}_offsets", None)
            if offsets is None:
                columns[name] = _widened(values[rows])
            else:
                chosen = Ragged(values, offsets).select(rows)
                columns[name] = chosen.with_values(_widened(chosen.values))
        return owner, columns

    def best_rules(
        self,
        nodes: Tensor,
        scorer: LogLinear,
        vocabulary: OpenVocabulary,
        limit: int,
        by: Collection[str] = (),
    ) -> tuple[Columns, Ragged]:
        """The best rules by the features that need no sentence, or by those named, and the rows of
        each of `nodes`."""
        distinct, which = nodes.unique(return_inverse=True)
        owner, columns = self.rules(distinct)
        columns["origin"] = torch.full_like(owner, Origin.RULE)
        edges = Edges(columns, (), vocabulary)
        merit = scorer.weights.new_zeros(len(owner))
        for name, feature in scorer.features.items():
            if by and name not in by:
                continue
            if isinstance(feature, _CONTEXT_FREE):
                merit = merit + scorer.score(name, feature(edges))
            elif isinstance(feature, LanguageModel):
                merit = merit + scorer.score(name, feature.estimate(edges))
        kept = segment_top_k(merit, owner, len(distinct), limit or len(self) + 1)
        rows = Ragged.from_rows(positions(kept), owner[kept], len(distinct)).select(which)
        return select_columns(columns, kept), rows

    def entries(self) -> tuple[Ragged, Columns]:
        """The whole table, as `build` takes it."""
        parent, word = self.child.new_zeros((2, len(self.node_offsets) - 1), dtype=torch.int64)
        parent[self.child], word[self.child] = split_key(self.branches.keys())
        node, columns = self.rules(positions(parent))
        return spell_out(parent, word, node), columns


def with_forced_rules(columns: Columns, forced: Columns) -> Columns:
    """Append rules that are in no table. The dense columns that `forced` lacks are zero."""
    count = len(forced["target"])
    joined: Columns = {}
    for name, column in columns.items():
        if isinstance(column, Ragged):
            joined[name] = Ragged.cat([column, forced[name]])
        else:
            more = forced[name] if name in forced else column.new_zeros((count, *column.shape[1:]))
            joined[name] = torch.cat([column, more])
    return joined


def _index(source: Ragged) -> tuple[dict[str, Tensor], Tensor, int]:
    """The trie's tensors, the order of the rules in it, and its depth."""
    trie, node = number_sequences(source.values, source.offsets[:-1], source.lengths)
    node, order = node.sort(stable=True)
    branches, slot_to_branch = KeyIndex.build(pair_key(trie.parent, trie.word)[1:])
    tensors = {
        "branches.scrambled": branches.scrambled,
        "child": (slot_to_branch + 1).int(),
        "node_offsets": Ragged.from_rows(node, node, len(trie)).offsets.int(),
    }
    return tensors, order, trie.depth


def _offsets(column: Ragged) -> Tensor:
    return column.offsets.int() if len(column.values) < 2**31 else column.offsets


def _narrowed(values: Tensor) -> Tensor:
    if values.is_floating_point():
        return values.float()
    least, most = map(int, values.aminmax()) if values.numel() else (0, 0)
    for kind in (torch.uint8, torch.int32):
        if torch.iinfo(kind).min <= least and most <= torch.iinfo(kind).max:
            return values.to(kind)
    return values


def _widened(values: Tensor) -> Tensor:
    return values if values.is_floating_point() else values.long()

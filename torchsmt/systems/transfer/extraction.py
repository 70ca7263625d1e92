"""Finds the target side of each source fragment in aligned graphs, and writes rules down."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.ops.groups import first_in_row, members_of, places_in
from torchsmt.ops.hashing import mix, pair_key, row_digests
from torchsmt.ops.ragged import Ragged, where
from torchsmt.ops.records import Columns
from torchsmt.ops.segments import segment_sum
from torchsmt.systems.transfer.alignment import Aligned
from torchsmt.systems.transfer.fragments import Fragments
from torchsmt.systems.transfer.graph_model import relation_symbol
from torchsmt.systems.transfer.groups import Groups
from torchsmt.text.strings import EMPTY, Strings

_EXTRA_TARGET_NODES = 3  # that a rule may have beyond `max_size`


@dataclass(frozen=True)
class Occurrences:
    """Fragments of whole groups whose target nodes are connected."""

    aligned: Aligned
    groups: Groups
    fragments: Fragments
    nodes: Ragged  # [occurrence][target node], in preorder

    @staticmethod
    def of(aligned: Aligned, groups: Groups, max_size: int, most_groups: int) -> "Occurrences":
        fragments = Fragments.of(aligned.source, max_size)
        is_member = fragments.nodes >= 0
        group = groups.source[fragments.nodes]
        is_top = is_member & (group == fragments.nodes)
        covered = (groups.source.bincount()[group] * is_top).sum(1)
        has_tops = ((fragments.places(group) >= 0) == is_member) | ~is_member
        is_whole = has_tops.all(1) & (covered == is_member.sum(1)) & (is_top.sum(1) <= most_groups)
        fragments = fragments.select(where(is_whole))

        nodes = members_of(groups.target, len(aligned.source)).join(fragments.members)
        nodes = nodes.with_values(
            nodes.values[pair_key(nodes.value_to_row, nodes.values).argsort()]
        )
        found = Occurrences(aligned, groups, fragments, nodes)
        tops = segment_sum((found.parents() < 0).long(), nodes.value_to_row, len(nodes))
        return found.select(where((tops <= 1) & (nodes.lengths <= max_size + _EXTRA_TARGET_NODES)))

    @property
    def top(self) -> Tensor:
        """The first target node of each, or -1."""
        return first_in_row(self.nodes)

    def select(self, rows: Tensor) -> "Occurrences":
        fragments = self.fragments.select(rows)
        return Occurrences(self.aligned, self.groups, fragments, self.nodes.select(rows))

    def places(self, occurrence: Tensor, node: Tensor) -> Tensor:
        """Returns the place of each target node in an occurrence, or -1."""
        keys = pair_key(self.nodes.value_to_row, self.nodes.values + 1)
        place = places_in(keys, pair_key(occurrence, node + 1))
        return torch.where(place >= 0, place - self.nodes.offsets[occurrence], -1)

    def parents(self) -> Tensor:
        return self.places(self.nodes.value_to_row, self.aligned.target.parent[self.nodes.values])

    def columns(self, keys: Tensor, has_relation: Tensor) -> Columns:
        """Returns the columns of the rules, with the two `keys` of their source sides.

        A rule that has no relation leaves open the one above its first node. `parent` and `member`
        count from 1. `read` and `written` are its nodes, for their lexical weights.
        """
        target = self.aligned.target
        strings = target.strings
        nodes = self.nodes
        node = nodes.values
        occurrence = nodes.value_to_row
        parent = self.parents()
        relation = target.relation[node] * ((parent >= 0) | has_relation[occurrence])
        translated = self.groups.translated[node, None]
        member = self.fragments.select(occurrence).places(translated)[:, 0]
        members = self.fragments.members
        shape = mix(strings.digest(target.lemma[node], "\t", relation), parent)
        source_key = pair_key(*keys.unbind(1))
        target_key = row_digests(nodes.with_values(shape))
        of_nodes = {
            "target": symbols(target.lemma[node]),
            "relation": relation_symbols(strings, relation),
            "parent": parent + 1,
            "member": member + 1,
            "tag": symbols(target.tag[node]),
            "features": symbols(target.features[node]),
        }
        example = strings.digest(target.tag[node], "\t", target.features[node])
        dropped = members.with_values(self.aligned.is_dropped[members.values].long())
        features = self.aligned.source.features[members.values]
        read = mix(strings.digest(features), dropped.values)
        return {name: nodes.with_values(column) for name, column in of_nodes.items()} | {
            "dropped": dropped,
            "source_features": members.with_values(symbols(features)),
            "path": Ragged.from_padded(keys.int()),
            "source_key": source_key,
            "target_key": target_key,
            "key": mix(source_key, target_key),
            "variant": row_digests(nodes.with_values(mix(example, member)))
            + row_digests(members.with_values(read)),
            "size": members.lengths.byte(),
            "count": torch.ones_like(source_key, dtype=torch.int32),
            "read": members,
            "written": nodes,
        }


def symbols(ids: Tensor) -> Tensor:
    """Numbers strings below zero, to tell them from counts and places in the same column."""
    return -1 - ids


def relation_symbols(strings: Strings, relation: Tensor) -> Tensor:
    """Like `symbols`, with 0 for no relation."""
    return symbols(strings.map(relation_symbol, relation)) * (relation != EMPTY)

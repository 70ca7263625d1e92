"""Extracts the mappings (section 2.1)."""

import torch
from torch import Tensor

from torchsmt.ops.groups import singletons
from torchsmt.ops.hashing import mix
from torchsmt.ops.ragged import where
from torchsmt.ops.records import Columns
from torchsmt.systems.dgraph.settings import MappingSettings
from torchsmt.systems.transfer.alignment import Aligned
from torchsmt.systems.transfer.extraction import Occurrences, symbols
from torchsmt.systems.transfer.fragments import Fragments, table_keys
from torchsmt.systems.transfer.groups import neighbour_groups
from torchsmt.text.strings import Part

# What a mapping holds above its root: nothing, the relation, or the parent too.
BARE, RELATED, IN_CONTEXT = range(3)


def reaches(fragments: Fragments) -> tuple[Tensor, Tensor]:
    """Returns each pair of a fragment and a reach that it can have."""
    has_parent = fragments.graphs.parent[fragments.root] >= 0
    is_possible = torch.stack([torch.ones_like(has_parent)] * 2 + [has_parent], dim=1)
    fragment, reach = is_possible.nonzero().unbind(1)
    return fragment, reach


def source_sides(fragments: Fragments, reach: Tensor) -> list[Part]:
    graphs = fragments.graphs
    relation = graphs.relation[fragments.root] * (reach >= RELATED)
    parent = graphs.lemma[graphs.parent[fragments.root]] * (reach == IN_CONTEXT)
    return [parent, "\n", relation, "\n", *fragments.text()]


def extract_mappings(aligned: Aligned, settings: MappingSettings) -> Columns:
    """Returns the columns of `Occurrences`, and the lemma of the `context`."""
    source, target = aligned.source, aligned.target
    strings = source.strings
    found = Occurrences.of(aligned, neighbour_groups(aligned), settings.max_size, settings.max_size)
    is_deletion = (found.fragments.members.lengths == 1) & aligned.is_dropped[found.fragments.root]
    found = found.select(where((found.top >= 0) | is_deletion))

    occurrence, reach = reaches(found.fragments)
    top = found.top[occurrence]
    parent = source.parent[found.fragments.root[occurrence]]
    above = aligned.partner[parent]
    has_context = (above >= 0) & ((top < 0) | (target.parent[top] == above))
    is_alike = (top < 0) | (
        (target.parent[top] < 0) == (parent < 0)
    )  # only a root has its relation
    valid = where((reach == BARE) | (is_alike & (has_context | (reach == RELATED))))
    found = found.select(occurrence[valid])
    reach = reach[valid]

    columns = found.columns(table_keys(strings, source_sides(found.fragments, reach)), reach > BARE)
    context = target.lemma[above[valid]] * (reach == IN_CONTEXT)
    return columns | {
        "context": singletons(symbols(context) * (reach == IN_CONTEXT)),
        "key": mix(columns["key"], strings.digest(context)),
        "target_key": mix(columns["target_key"], strings.digest(context)),
    }

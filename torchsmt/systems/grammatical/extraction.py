"""Transfer rules from aligned f-structures (section 2)."""

from collections.abc import Sequence
from itertools import product

import torch
from torch import Tensor

from torchsmt.ops.groups import any_in_row, last_in_chain, looked_up, marked, places_in
from torchsmt.ops.hashing import distinct_rows, mix, row_digests
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.records import Columns
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.fstructures import ADJUNCT, GOVERNABLE, function_of
from torchsmt.systems.grammatical.settings import TransferRuleSettings
from torchsmt.systems.transfer.alignment import Aligned
from torchsmt.systems.transfer.extraction import Occurrences, relation_symbols, symbols
from torchsmt.systems.transfer.fragments import Fragments, table_keys
from torchsmt.systems.transfer.groups import Groups, neighbour_groups
from torchsmt.systems.transfer.options import children_outside
from torchsmt.text.strings import Part

_TYPES = {"PROPN": "NOUN", "PRON": "NOUN", "AUX": "VERB", "ADV": "ADJ"}


def most_similar(
    source: Sequence[Tree], target: Sequence[Tree], links: Sequence[Sequence[int]]
) -> tuple[Tree, Tree]:
    """The pair of parses that preserves most dependencies; on a tie, that of the earliest."""
    linked = set(map(tuple, links))

    def preserved(ranks: tuple[int, int]) -> tuple[int, int]:
        left, right = source[ranks[0]].heads, target[ranks[1]].heads
        return sum((left[i], right[j]) in linked for i, j in links), -sum(ranks)

    first, second = max(product(range(len(source)), range(len(target))), key=preserved)
    return source[first], target[second]


def primitives(aligned: Aligned) -> Groups:
    """Returns the primitive rules: the smallest groups that obey the contiguity constraint.

    Linked nodes go together, an unlinked node goes with its parent, and a group that is in pieces
    on either side grows upwards until it is connected.
    """
    source, target = aligned.source, aligned.target
    shift = len(source)  # target nodes are numbered after those of the source
    parent = torch.cat([source.parent, torch.where(target.parent >= 0, target.parent + shift, -1)])
    node = positions(parent)
    left, right = aligned.links.unbind(1)
    group = _merged(node, left, right + shift)
    rising = where(~marked(torch.cat([left, right + shift]), len(node)) & (parent >= 0))
    while True:
        group = _merged(group, rising, parent[rising])
        tops = where((parent < 0) | (group[parent] != group))
        first_tops, _ = distinct_rows([group[tops], (tops < shift).long()])
        rising = tops[~marked(first_tops, len(tops))]
        if len(rising) == 0:
            break
    target_group = group[shift:].masked_fill(group[shift:] >= shift, -1)
    linked = looked_up(left, places_in(right, positions(target.parent)))
    translated = torch.where(aligned.source_partner >= 0, aligned.source_partner, linked)
    return Groups(group[:shift], target_group, translated)


def _merged(group: Tensor, first: Tensor, second: Tensor) -> Tensor:
    """Returns the groups with those of each pair made one. A group is named by its first node."""
    while not torch.equal(group[first], group[second]):
        lower = torch.minimum(group[first], group[second])
        higher = torch.maximum(group[first], group[second])
        group = last_in_chain(group.scatter_reduce(0, higher, lower, "amin"))
    return group


def governed(fragments: Fragments) -> Ragged:
    """Returns the children that governable functions lead to, out of each fragment."""
    graphs = fragments.graphs
    strings = graphs.strings
    is_governed = strings.among(strings.map(function_of, graphs.kind), GOVERNABLE)
    children, _ = children_outside(graphs, fragments.members)
    return children.keep(is_governed[children.values])


def adjuncts(fragments: Fragments) -> Tensor:
    """Returns the fragments that are adjuncts, whose rules may hold the relation above them too.

    That relation has their adposition, which the paper's grammars make a predicate.
    """
    graphs = fragments.graphs
    is_adjunct = graphs.strings.map(function_of, graphs.kind) == graphs.strings[ADJUNCT]
    return where((is_adjunct & (graphs.parent >= 0))[fragments.root])


def source_sides(fragments: Fragments, named: Ragged, has_relation: Tensor) -> list[Part]:
    """A rule that names its children has a line for each, such as "0 Dsub"."""
    graphs = fragments.graphs
    children = named.padded(-1)
    openings = graphs.strings.ids(f"\n{place} " for place in range(fragments.nodes.shape[1]))
    holders = openings[fragments.places(graphs.parent[children])]
    lines = torch.stack([holders, graphs.relation[children]], dim=2) * (children >= 0)[:, :, None]
    relation = graphs.relation[fragments.root] * has_relation, graphs.strings["\n"] * has_relation
    return [*relation, *fragments.text(), *lines.flatten(1).unbind(1)]


def extract_rules(aligned: Aligned, settings: TransferRuleSettings) -> Columns:
    """Returns primitive rules and their connected combinations, each without and with its
    governable functions.

    Besides the columns of `Occurrences`, `source` has a lemma, a relation and a parent for each
    predicate, and `slots` has a holder and a relation on each side for each function.
    """
    strings = aligned.source.strings
    groups = primitives(aligned) if settings.strict else neighbour_groups(aligned)
    found = Occurrences.of(aligned, groups, settings.max_size, settings.primitives)
    root = found.fragments.root
    is_leaf = aligned.source.children.lengths[root] == 0
    is_deletion = is_leaf & aligned.is_dropped[root] & (not settings.strict)
    found = found.select(where((found.top >= 0) | is_deletion))
    if settings.type_filter:
        tags = aligned.source.tag[found.fragments.root], aligned.target.tag[found.top]
        source_type, target_type = (strings.map(_TYPES.get, tag, tag) for tag in tags)
        found = found.select(where((source_type == target_type) | (found.top < 0)))

    named = governed(found.fragments)
    holder, _ = _target_slots(found, named)
    whole = where((named.lengths > 0) & ~any_in_row(named, holder < 0))
    related = whole[:0] if settings.strict else adjuncts(found.fragments)
    top = found.top[related]
    related = related[(top < 0) | (aligned.target.parent[top] >= 0)]
    return _rules(found, *kinds_of_rule(named, whole, related))


def kinds_of_rule(
    children: Ragged, naming: Tensor, related: Tensor
) -> tuple[Tensor, Ragged, Tensor]:
    """Returns for each rule its fragment, the children that it names, and if it holds its relation.

    Every fragment has a plain rule, and those of `naming` and of `related` a further one.
    """
    every = positions(children.lengths)
    fragment = torch.cat([every, naming, related])
    named = Ragged.cat([Ragged.empty(every), children.select(naming), Ragged.empty(related)])
    return fragment, named, positions(fragment) >= len(every) + len(naming)


def _target_slots(found: Occurrences, named: Ragged) -> tuple[Tensor, Tensor]:
    """Returns for each named child the place that its translation hangs from, or -1, and how."""
    target = found.aligned.target
    image = places_in(found.groups.target, found.groups.source[named.values])
    holder = found.places(named.value_to_row, target.parent[image])
    return holder.masked_fill(image < 0, -1), target.relation[image]


def _rules(found: Occurrences, rows: Tensor, named: Ragged, has_relation: Tensor) -> Columns:
    in_corpus_order = rows.argsort(stable=True)
    found = found.select(rows[in_corpus_order])
    named = named.select(in_corpus_order)
    has_relation = has_relation[in_corpus_order]
    fragments = found.fragments
    source = fragments.graphs
    strings = source.strings
    keys = table_keys(strings, source_sides(fragments, named, has_relation))
    columns = found.columns(keys, has_relation)

    members = fragments.members
    parent = fragments.places(source.parent[fragments.nodes])[fragments.nodes >= 0]
    relation = relation_symbols(
        strings,
        source.relation[members.values] * ((parent >= 0) | has_relation[members.value_to_row]),
    )
    predicates = torch.stack([symbols(source.lemma[members.values]), relation, parent + 1], dim=1)

    above = source.parent[named.values, None]
    holder = fragments.select(named.value_to_row).places(above)[:, 0]
    target_holder, target_relation = _target_slots(found, named)
    source_symbol = relation_symbols(strings, source.relation[named.values])
    target_symbol = relation_symbols(strings, target_relation)
    slots = torch.stack([holder, source_symbol, target_holder, target_symbol], dim=1)
    slot_key = row_digests(named.with_values(mix(strings.digest(target_relation), target_holder)))
    return columns | {
        "source": Ragged(predicates.flatten(), 3 * members.offsets),
        "slots": Ragged(slots.flatten(), 4 * named.offsets),
        "key": mix(columns["key"], slot_key),
        "target_key": mix(columns["target_key"], slot_key),
    }

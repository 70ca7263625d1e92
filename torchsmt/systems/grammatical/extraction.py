"""Transfer rules from aligned f-structures (section 2)."""

from collections.abc import Iterator, Sequence
from itertools import product
from typing import NamedTuple

from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.fstructures import GOVERNABLE, function_of
from torchsmt.syntax.graphs import Graph
from torchsmt.systems.grammatical.notation import Predicate, Rule, Slot
from torchsmt.systems.grammatical.settings import TransferRuleSettings
from torchsmt.systems.transfer.fragments import Fragment, fragments

Link = tuple[int, int]

_TYPES = {"PROPN": "NOUN", "PRON": "NOUN", "AUX": "VERB", "ADV": "ADJ"}
_EXTRA_TARGET_NODES = 3  # that a rule may have beyond `max_size`


class Occurrence(NamedTuple):
    rule: Rule
    key: str  # of its source side
    members: tuple[int, ...]
    nodes: list[int]  # of the target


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


def primitives(source: Graph, target: Graph, links: Sequence[Link]) -> tuple[list[int], list[int]]:
    """Each node's primitive rule: the smallest groups that obey the contiguity constraint.

    Linked nodes go together, an unlinked node goes with its parent, and a group that is in pieces
    on either side grows upwards until it is connected.
    """
    parents = [*source.parents, *(p + len(source) if p >= 0 else -1 for p in target.parents)]
    group = list(range(len(parents)))

    def merge(first: int, second: int) -> None:
        old, new = group[first], group[second]
        group[:] = [new if own == old else own for own in group]

    linked = set()
    for left, right in links:
        merge(left, right + len(source))
        linked |= {left, right + len(source)}
    if not {0, len(source)} & linked:
        merge(0, len(source))
    for node, parent in enumerate(parents):
        if node not in linked and parent >= 0:
            merge(node, parent)
    while True:
        tops: dict[tuple[int, bool], int] = {}
        for node, parent in enumerate(parents):
            is_top = parent < 0 or group[parent] != group[node]
            if is_top and tops.setdefault((group[node], node < len(source)), node) != node:
                merge(node, parent)
                break
        else:
            return group[: len(source)], group[len(source) :]


def governed(graph: Graph, members: Sequence[int]) -> list[tuple[int, int]]:
    """(place of the holder, child) for the governable functions that lead out of a fragment."""
    below = (
        (place, child) for place, member in enumerate(members) for child in graph.children[member]
    )
    return [
        (p, c)
        for p, c in below
        if c not in members and function_of(graph.nodes[c].relation) in GOVERNABLE
    ]


def source_key(graph: Graph, fragment: Fragment, slots: Sequence[tuple[int, int]]) -> str:
    return "\n".join(
        [fragment.text, *(f"{place} {graph.nodes[child].relation}" for place, child in slots)]
    )


def _predicates(graph: Graph, nodes: Sequence[int]) -> tuple[Predicate, ...]:
    rest = (
        Predicate(graph.nodes[n].lemma, graph.nodes[n].relation, nodes.index(graph.parents[n]))
        for n in nodes[1:]
    )
    return Predicate(graph.nodes[nodes[0]].lemma, "", -1), *rest


def extract(
    source: Graph, target: Graph, links: Sequence[Link], settings: TransferRuleSettings
) -> Iterator[Occurrence]:
    """Primitive rules and their connected combinations, each without and with its governable
    functions."""
    left, right = primitives(source, target, links)
    top = {group: node for node, group in reversed(list(enumerate(right)))}
    for fragment in fragments(source, settings.max_size):
        members = fragment.members
        groups = {left[member] for member in members}
        if len(groups) > settings.primitives or sum(group in groups for group in left) != len(
            members
        ):
            continue
        nodes = [node for node, group in enumerate(right) if group in groups]
        if (
            not 0 < len(nodes) <= settings.max_size + _EXTRA_TARGET_NODES
            or not groups <= top.keys()
        ):
            continue
        if any(target.parents[node] not in nodes for node in nodes[1:]):
            continue
        types = (
            _TYPES.get(tag, tag)
            for tag in (source.nodes[members[0]].tag, target.nodes[nodes[0]].tag)
        )
        if settings.type_filter and len(set(types)) > 1:
            continue
        rule = Rule(_predicates(source, members), _predicates(target, nodes))
        yield Occurrence(rule, source_key(source, fragment, []), members, nodes)
        hanging = governed(source, members)
        images = [top.get(left[child], 0) for _, child in hanging]
        if hanging and all(target.parents[image] in nodes for image in images):
            slots = (
                Slot(
                    place,
                    source.nodes[child].relation,
                    nodes.index(target.parents[image]),
                    target.nodes[image].relation,
                )
                for (place, child), image in zip(hanging, images, strict=True)
            )
            yield Occurrence(
                rule._replace(slots=tuple(slots)),
                source_key(source, fragment, hanging),
                members,
                nodes,
            )

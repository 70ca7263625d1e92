"""Extracts and scores the mappings, and the small tables around them (sections 2.1 and 3.2 to
3.5)."""

import math
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch

from torchsmt.generate.choices import Choices
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_top_k
from torchsmt.storage.files import Bundle, json_to_tensor
from torchsmt.syntax.graphs import Concept, Graph, base
from torchsmt.systems.dgraph.alignment import Entry
from torchsmt.systems.dgraph.fragments import (
    BARE,
    IN_CONTEXT,
    Fragment,
    fragments,
    reaches,
    source_side,
    table_key,
)
from torchsmt.systems.dgraph.graph_model import relation_symbol
from torchsmt.systems.dgraph.settings import MappingSettings
from torchsmt.systems.rule_scores import relative_frequencies
from torchsmt.systems.rule_table import RuleTable
from torchsmt.text.vocabulary import Vocabulary

_EXTRA_TARGET_NODES = 3  # that a mapping may have beyond `max_size`


class Aligned(NamedTuple):
    source: Graph
    target: Graph
    partner: dict[int, int]


class TargetSide(NamedTuple):
    context: str  # the lemma of the parent, if the mapping has context
    nodes: tuple[tuple[str, str, int, int], ...]  # lemma, relation, parent, and member or -1


def target_nodes(pair: Aligned, members: Sequence[int], linked: dict[int, int]) -> list[int] | None:
    """The target fragment of source nodes, in preorder, or None if they have no coherent one.

    It holds the members' partners and the unaligned nodes that hang below those.
    """
    images = {pair.partner[member] for member in members if member in pair.partner}
    if members[0] not in pair.partner:
        return [] if len(members) == 1 else None  # a deletion
    nodes, stack = [], [min(images)]
    while stack:
        nodes.append(stack.pop())
        stack += [
            c for c in reversed(pair.target.children[nodes[-1]]) if c in images or c not in linked
        ]
    return nodes if images <= set(nodes) else None


def _mappings(
    pair: Aligned, max_size: int
) -> Iterator[tuple[str, TargetSide, Fragment, list[int]]]:
    source, target, partner = pair
    linked = {right: left for left, right in partner.items()}
    for fragment in fragments(source, max_size):
        members = fragment.members
        nodes = target_nodes(pair, members, linked)
        if nodes is None or len(nodes) > max_size + _EXTRA_TARGET_NODES:
            continue
        described = [
            (
                target.nodes[n].lemma,
                target.nodes[n].relation,
                nodes.index(target.parents[n]) if i else -1,
                members.index(linked[n]) if n in linked else -1,
            )
            for i, n in enumerate(nodes)
        ]
        above = partner.get(source.parents[members[0]])
        for reach in reaches(fragment):
            if reach == IN_CONTEXT and (
                above is None or (nodes and target.parents[nodes[0]] != above)
            ):
                continue
            if reach > BARE and nodes and (nodes[0] == 0) != (members[0] == 0):
                continue  # only a root has the relation of one
            top = (
                [(described[0][0], "", *described[0][2:])]
                if nodes and reach == BARE
                else described[:1]
            )
            context = target.nodes[above].lemma if reach == IN_CONTEXT and above is not None else ""
            yield (
                source_side(source, fragment, reach),
                TargetSide(context, (*top, *described[1:])),
                fragment,
                nodes,
            )


def learn_mappings(
    pairs: Sequence[Aligned], symbols: Vocabulary, settings: MappingSettings
) -> RuleTable:
    """Columns with a value for each target node: `target` (the lemma), `relation` (0 if the mapping
    leaves it open), `parent`, `member` (both plus one), `tag` and `features`. The features are the
    commonest."""
    counts: Counter[tuple[str, TargetSide]] = Counter()
    examples: dict[tuple[str, TargetSide], tuple[tuple[Concept, ...], tuple[Concept, ...]]] = {}
    lead: Counter[tuple[str, TargetSide]] = Counter()
    for pair in pairs:
        for text, side, fragment, nodes in _mappings(pair, settings.max_size):
            counts[key := (text, side)] += 1
            example = (
                tuple(pair.source.nodes[n] for n in fragment.members),
                tuple(pair.target.nodes[n] for n in nodes),
            )
            if lead[key] == 0:  # a majority vote in one pass
                examples[key] = example
            lead[key] += 1 if examples[key] == example else -1
    keys = list(counts)
    numbers: tuple[dict[object, int], ...] = {}, {}
    source_id = torch.tensor([numbers[0].setdefault(text, len(numbers[0])) for text, _ in keys])
    shapes = ((side.context, tuple(node[:3] for node in side.nodes)) for _, side in keys)
    target_id = torch.tensor([numbers[1].setdefault(shape, len(numbers[1])) for shape in shapes])
    frequency = torch.tensor(list(counts.values()))
    channel = torch.stack(
        relative_frequencies(frequency, source_id, target_id, "kneser-ney"), dim=1
    )
    kept = segment_top_k(
        channel[:, 1] + 0.3 * channel[:, 0], source_id, len(numbers[0]), settings.max_options
    )
    keys = [keys[row] for row in kept.tolist()]
    sides, add = [side for _, side in keys], symbols.add
    columns = {
        "target": Ragged.from_lists([add(node[0]) for node in side.nodes] for side in sides),
        "relation": Ragged.from_lists(
            [add(relation_symbol(n[1])) if n[1] else 0 for n in side.nodes] for side in sides
        ),
        "parent": Ragged.from_lists([node[2] + 1 for node in side.nodes] for side in sides),
        "member": Ragged.from_lists([node[3] + 1 for node in side.nodes] for side in sides),
        "tag": Ragged.from_lists([add(node.tag) for node in examples[key][1]] for key in keys),
        "features": Ragged.from_lists(
            [add(node.features) for node in examples[key][1]] for key in keys
        ),
        "source_features": Ragged.from_lists(
            [add(node.features) for node in examples[key][0]] for key in keys
        ),
        "context": torch.tensor([add(side.context) if side.context else 0 for side in sides]),
        "channel": channel[kept],
        "count": frequency[kept],
    }
    return RuleTable.build(Ragged.from_lists(table_key(text) for text, _ in keys), columns)


def feature_context(source: Concept, lemma: str, tag: str, relation: str) -> list[str]:
    """What the features of a translated node depend on."""
    return [
        f"{tag} {relation == 'Root'}",
        source.features,
        base(relation),
        lemma,
        f"{source.relation} {source.lemma}",
    ]


def relation_context(source: Concept, tag: str, above: str) -> list[str]:
    return [base(source.relation), source.relation, tag, above]


def learn_small_tables(
    pairs: Sequence[Aligned], dictionary: dict[str, list[Entry]], raising: Choices
) -> Bundle:
    """Fertility (equation 5), the transfer of relations and of features, and the default
    mappings."""
    seen: Counter[str] = Counter()
    kept: Counter[str] = Counter()
    relations, features, tags = [], [], defaultdict[str, Counter[str]](Counter)
    for source, target, partner in pairs:
        for node, concept in enumerate(source.nodes):
            kinds = concept.tag, relation_symbol(base(concept.relation))
            seen.update(kinds)
            if node in partner:
                kept.update(kinds)
                other = target.nodes[partner[node]]
                features.append((feature_context(concept, *other[:3]), other.features))
                if node and partner[node]:
                    above = source.nodes[source.parents[node]].tag
                    relations.append((relation_context(concept, other.tag, above), other.relation))
        for concept in target.nodes:
            tags[concept.lemma][concept.tag] += 1
    defaults = {
        lemma: [
            (
                e.target,
                tags[e.target].most_common(1)[0][0],
                *(round(math.log(p), 3) for p in (e.source_given_target, e.target_given_source)),
            )
            for e in entries
        ]
        for lemma, entries in dictionary.items()
    }
    tables = {
        "fertility": {kind: (kept[kind] + 0.5) / (count + 1) for kind, count in seen.items()},
        "relations": Choices.learn(relations).counts,
        "features": Choices.learn(features).counts,
        "defaults": defaults,
        "raising": raising.counts,
    }
    return Bundle.of(tables=json_to_tensor(tables))

"""Extracts the mappings and estimates the channel model (sections 2.1 and 3.3)."""

from collections import Counter
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import torch

from torchsmt.ops.ragged import Ragged
from torchsmt.ops.records import Columns
from torchsmt.rules.counts import Selection, build_rule_table, score_rules, spill_rules
from torchsmt.rules.settings import PruneSettings
from torchsmt.rules.table import RuleTable
from torchsmt.storage.files import Bundle
from torchsmt.syntax.graphs import Graph
from torchsmt.systems.dgraph.settings import MappingSettings
from torchsmt.systems.transfer.fragments import Fragment, fragments, table_key
from torchsmt.systems.transfer.graph_model import relation_symbol
from torchsmt.systems.transfer.learning import (
    Aligner,
    GraphCorpus,
    Symbols,
    TreePairs,
    digests,
    keyed,
)
from torchsmt.systems.transfer.tables import Aligned

# What a mapping holds above its root: nothing, the relation, or the parent too.
BARE, RELATED, IN_CONTEXT = range(3)
_EXTRA_TARGET_NODES = 3  # that a mapping may have beyond `max_size`
_ROW = "target", "relation", "parent", "member", "tag", "features", "source_features", "context"


class TargetSide(NamedTuple):
    context: str  # the lemma of the parent, if the mapping has context
    nodes: tuple[tuple[str, str, int, int], ...]  # lemma, relation, parent, and member or -1


def reaches(fragment: Fragment) -> tuple[int, ...]:
    return (BARE, RELATED, IN_CONTEXT) if fragment.members[0] else (BARE, RELATED)


def source_side(graph: Graph, fragment: Fragment, reach: int) -> str:
    root = fragment.members[0]
    relation = graph.nodes[root].relation if reach >= RELATED else ""
    parent = graph.nodes[graph.parents[root]].lemma if reach == IN_CONTEXT else ""
    return f"{parent}\n{relation}\n{fragment.text}"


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
    corpus: GraphCorpus, settings: MappingSettings, prune: PruneSettings
) -> RuleTable:
    """Columns with a value for each target node: `target` (the lemma), `relation` (0 if the mapping
    leaves it open), `parent`, `member` (both plus one), `tag` and `features`. The features are the
    commonest."""
    found = corpus.resolved(corpus.extract(_extract, settings.max_size))
    spills = corpus.scratch.spill(spill_rules, ((columns,) for columns, _ in found))
    selection = Selection("kneser-ney", settings.max_options, prune, len(corpus.pairs.links))
    return build_rule_table(score_rules(corpus.scratch, spills, selection, _finish))


def _extract(pairs: TreePairs, aligner: Aligner, max_size: int) -> Bundle:
    counts: Counter[tuple[str, TargetSide, tuple[tuple[str, ...], ...]]] = Counter()
    for pair, *_ in aligner(pairs):
        for text, side, fragment, nodes in _mappings(pair, max_size):
            example = (
                tuple(pair.target.nodes[n].tag for n in nodes),
                tuple(pair.target.nodes[n].features for n in nodes),
                tuple(pair.source.nodes[n].features for n in fragment.members),
            )
            counts[text, side, example] += 1
    add = Symbols()
    rows = [
        (
            [add(node[0]) for node in side.nodes],
            [add(relation_symbol(n[1])) if n[1] else 0 for n in side.nodes],
            [node[2] + 1 for node in side.nodes],
            [node[3] + 1 for node in side.nodes],
            list(map(add, tags)),
            list(map(add, features)),
            list(map(add, source_features)),
            [add(side.context) if side.context else 0],
        )
        for _, side, (tags, features, source_features) in counts
    ]
    path = Ragged.from_lists(table_key(text) for text, _, _ in counts)
    keys = {
        "key": digests((text, *side) for text, side, _ in counts),
        "target_key": digests((side[0], [n[:3] for n in side.nodes]) for _, side, _ in counts),
        "variant": digests(example for _, _, example in counts),
        "size": torch.tensor([len(example[2]) for _, _, example in counts]).byte(),
    }
    return add.packed(_ROW, rows, keys | keyed(path, counts.values()))


def _finish(rules: Columns) -> Columns:
    return {name: rules[name] for name in ("path", *_ROW, "count")} | {
        "context": rules["context"].values,
        "Channel": rules["channel"],
    }

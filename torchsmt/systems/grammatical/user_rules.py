"""Applies the user's own rules, wherever their lemmas and functions match."""

from collections.abc import Iterator, Sequence

import torch

from torchsmt.ops.groups import any_in_row, marked
from torchsmt.ops.ragged import Ragged, where
from torchsmt.syntax.fstructures import function_of
from torchsmt.syntax.graphs import Graph
from torchsmt.systems.grammatical.notation import Rule
from torchsmt.systems.grammatical.unification import dictating
from torchsmt.systems.transfer.inputs import Inputs
from torchsmt.systems.transfer.options import Options
from torchsmt.systems.transfer.tables import Tables
from torchsmt.text.draft import Origin
from torchsmt.text.strings import EMPTY


def users_options(rules: Sequence[Rule], inputs: Inputs, tables: Tables) -> Options:
    """The rules are few and of any shape, so they are matched in Python where their root occurs."""
    graphs = inputs.graphs
    strings = graphs.strings
    members, pieces, slots = [], [], []
    roots = where(strings.among(graphs.lemma, [rule.source[0].lemma for rule in rules]))
    starts = graphs.offsets.tolist()
    for root, sentence in zip(roots.tolist(), graphs.node_to_sentence[roots].tolist(), strict=True):
        graph = graphs.of_sentence(sentence)
        start = starts[sentence]
        for rule in rules:
            for nodes in _matches(rule, graph, (root - start,)):
                origins = {piece: nodes[member] for piece, member in rule.shared}
                rows = []
                for place, (lemma, relation, parent) in enumerate(rule.target):
                    tag = graph.nodes[origins.get(place, nodes[0])].tag
                    if tag != "VERB" or place not in origins:  # a verb stays one
                        tag = tables.tags.get(lemma, tag)
                    source = start + origins[place] if place in origins else -1
                    rows.append(
                        [strings[lemma], strings[tag], strings[relation], EMPTY, parent, source]
                    )
                pieces.append(rows)
                members.append([start + node for node in nodes[: len(rule.source)]])
                named = zip(nodes[len(rule.source) :], rule.slots, strict=True)
                slots.append(
                    [[start + n, s.target_holder, strings[s.target_relation]] for n, s in named]
                )

    device = strings.device
    nodes_read = Ragged.from_lists(members, device)
    is_users = torch.ones_like(nodes_read.lengths)
    options = Options.of(
        graphs, nodes_read, Ragged.from_tuples(pieces, 6, device), is_users=is_users
    )
    options = dictating(options, Ragged.from_tuples(slots, 3, device))
    terms = inputs.literals.node[inputs.literals.origin == Origin.GLOSSARY]
    holds_term = any_in_row(nodes_read, marked(terms, len(graphs))[nodes_read.values])
    return options.select(where(~holds_term))


def _matches(rule: Rule, graph: Graph, nodes: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
    """Yields the ways to extend `nodes` to the rule's predicates, and then its slots' values."""
    wanted = [(p.parent, p.relation, p.lemma) for p in rule.source]
    wanted += [(slot.holder, slot.relation, "") for slot in rule.slots]
    if wanted[len(nodes) - 1][2] not in ("", graph.nodes[nodes[-1]].lemma):
        return
    if len(nodes) == len(wanted):
        yield nodes
        return
    holder, relation, _ = wanted[len(nodes)]
    for child in graph.children[nodes[holder]]:
        if child not in nodes and _fits(graph.nodes[child].relation, relation):
            yield from _matches(rule, graph, (*nodes, child))


def _fits(relation: str, wanted: str) -> bool:
    """A rule asks for a function, or with REL for a relation that has a marker."""
    return relation == wanted if ":" in wanted else function_of(relation) == function_of(wanted)

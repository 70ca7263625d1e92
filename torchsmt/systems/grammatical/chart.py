"""The rules that apply to f-structures (section 3). Each fact is transferred by exactly one of
them.

An option transfers its predicates, the functions between them, and the functions that lead out of
them. Those that its rule does not name go by a learned rule for the function alone, or by the
default rule.
"""

from collections.abc import Iterator, Sequence
from itertools import islice, product
from typing import NamedTuple

from torchsmt.features.loglinear import LogLinear
from torchsmt.rules.table import RuleTable
from torchsmt.syntax.fstructures import function_of, unifies
from torchsmt.syntax.graphs import Graph, base
from torchsmt.systems.grammatical.extraction import governed, source_key
from torchsmt.systems.grammatical.notation import Rule
from torchsmt.systems.grammatical.rules import stored_slots
from torchsmt.systems.transfer.fragments import free_fragments, look_up, stored_pieces
from torchsmt.systems.transfer.options import Input, Option, Piece
from torchsmt.systems.transfer.tables import Tables
from torchsmt.text.draft import Origin

_COMBINATIONS, _KEPT = 32, 3  # of rules for the functions that lead out of an option
_LAST_RESORT = "Advmod"  # an adjunct unifies with anything


class Values(NamedTuple):
    backward: float = 0.0
    forward: float = 0.0
    lexical_backward: float = 0.0
    lexical_forward: float = 0.0
    rules: float = 1.0
    singletons: float = 0.0
    defaults: float = 0.0
    predicates: float = 0.0
    dictionary: float = 0.0
    users: float = 0.0


def find_rules(
    inputs: Sequence[Input],
    table: RuleTable,
    tables: Tables,
    own: Sequence[Rule],
    scorer: LogLinear,
    max_size: int,
    limit: int,
) -> list[Option]:
    """`own` are the user's rules. Every predicate has an option that covers it alone."""
    graphs = [source.analysis.graph for source in inputs]
    asked = []
    for sentence, graph, fragment in free_fragments(inputs, max_size):
        hanging = governed(graph, fragment.members)
        for named in [[], hanging] if hanging else [[]]:
            asked.append((source_key(graph, fragment, named), (sentence, fragment.members, named)))
    found = []
    for (sentence, members, hanging), row in look_up(table, asked, scorer, tables.symbols, limit):
        slots = zip(hanging, stored_slots(row, tables.symbols), strict=True)
        placed = tuple(
            (child, slot.target_holder, slot.target_relation) for (_, child), slot in slots
        )
        values = Values(*row["Channel"], *row["lexical"])._replace(singletons=row["count"] == 1)
        found.append(
            Option(
                sentence,
                members,
                stored_pieces(row, members, tables.symbols),
                "",
                values,
                placed=placed,
            )
        )
    for sentence, source in enumerate(inputs):
        for node in range(len(source.analysis.graph)):
            for piece, origin, backward, forward in tables.defaults(source, node):
                kinds = {
                    "defaults": origin in (Origin.COPIED, Origin.GUESSED),
                    "dictionary": origin == Origin.RULE,
                }
                values = Values(backward, forward, backward, forward)._replace(**kinds)
                found.append(Option(sentence, (node,), (piece,), "", values, 0, origin))
            found += (
                option for rule in own for option in _apply(rule, sentence, source, node, tables)
            )
    found = [o for o in found if o.values.users or inputs[o.sentence].allows(o)]
    return [whole for option in found for whole in unified(option, graphs[option.sentence], tables)]


def unified(option: Option, graph: Graph, tables: Tables) -> Iterator[Option]:
    """The option with a relation for every child, in the best ways that give no function two
    values."""
    named = {child for child, _, _ in option.placed}
    free = [slot for slot in option.slots(graph) if slot[0] not in named]
    choices = []
    for child, _ in free:
        learned = tables.relations(graph, child, graph.nodes[child].tag, 2)
        choices.append(
            [(r, score, 0) for r, score in learned] or [(base(graph.nodes[child].relation), 0.0, 1)]
        )
    relation = ""  # the option above gives it, unless this is the root
    if option.members[0] == 0:
        ((relation, _),) = tables.relations(graph, 0, option.pieces[0].tag, 1)
    top = option.pieces[0]._replace(relation=relation)
    option = option._replace(pieces=(top, *option.pieces[1:]))
    fixed = [(piece.parent, piece.relation) for piece in option.pieces[1:]] + [
        slot[1:] for slot in option.placed
    ]

    def consistent(chosen: Sequence[tuple[str, float, int]]) -> bool:
        below = fixed + [
            (piece, choice[0]) for (_, piece), choice in zip(free, chosen, strict=False)
        ]
        return all(
            unifies([r for holder, r in below if holder == piece])
            for piece in range(len(option.pieces))
        )

    ranked = sorted(
        islice(product(*choices), _COMBINATIONS), key=lambda chosen: -sum(c[1] for c in chosen)
    )
    ways = list(islice(filter(consistent, ranked), _KEPT))
    if not ways and not (option.values.singletons or len(option.pieces) > 1 or option.placed):
        way: list[tuple[str, float, int]] = []  # so that no f-structure is left without a transfer
        for best, *_ in choices:
            way.append(best if consistent([*way, best]) else (_LAST_RESORT, 0.0, 1))
        ways = [tuple(way)]
    for chosen in ways:
        placed = tuple(
            (child, piece, relation)
            for (child, piece), (relation, _, _) in zip(free, chosen, strict=True)
        )
        old, copies = option.values, sum(is_default for _, _, is_default in chosen)
        forward = old.forward + sum(score for _, score, _ in chosen)
        values = old._replace(
            forward=forward,
            rules=1 + len(free),
            defaults=old.defaults + copies,
            predicates=len(option.pieces),
        )
        yield option._replace(placed=option.placed + placed, values=values)


def _apply(rule: Rule, sentence: int, source: Input, root: int, tables: Tables) -> Iterator[Option]:
    """A user's rule, wherever its lemmas and functions match at a node."""
    graph = source.analysis.graph
    wanted = [(p.parent, p.relation, p.lemma) for p in rule.source[1:]] + [
        (s.holder, s.relation, "") for s in rule.slots
    ]

    def extend(nodes: tuple[int, ...]) -> Iterator[tuple[int, ...]]:
        if len(nodes) > len(wanted):
            yield nodes
            return
        holder, relation, lemma = wanted[len(nodes) - 1]
        for child in graph.children[nodes[holder]]:
            fits = function_of(graph.nodes[child].relation) == function_of(relation)
            if fits and child not in nodes and lemma in ("", graph.nodes[child].lemma):
                yield from extend((*nodes, child))

    for nodes in extend((root,)) if graph.nodes[root].lemma == rule.source[0].lemma else ():
        members, size = nodes[: len(rule.source)], len(rule.source)
        if all(source.forced.get(member, ((), None))[1] != Origin.GLOSSARY for member in members):
            origins, pieces = {i: nodes[j] for i, j in rule.shared}, []
            for i, (lemma, relation, parent) in enumerate(rule.target):
                tag = tables.tags.get(lemma) or graph.nodes[origins.get(i, root)].tag
                pieces.append(Piece(lemma, tag, relation, parent, origins.get(i, -1), ""))
            placed = tuple(
                (child, *slot[2:]) for child, slot in zip(nodes[size:], rule.slots, strict=True)
            )
            yield Option(sentence, members, tuple(pieces), "", Values(users=1), placed=placed)

"""Transfer rules, and the paper's notation for them."""

import re
from collections.abc import Iterator, Sequence
from itertools import count
from typing import NamedTuple

from torchsmt.syntax.fstructures import ADJUNCT, FUNCTIONS, Fact, function_of, link_facts, unifies
from torchsmt.text.reading import PathLike, line_error, read_lines

_FACT = re.compile(r"\s*(\w+)\(\s*(%\w+)\s*,\s*(\S+?)\s*\)(?:\s*,|\s+|$)")
_RESERVED = re.compile(r"[ )]|=(?==>)|&(?=#(?:32|38|41|61);)")  # in a value: written as entities
_ENTITY = re.compile("&#(32|38|41|61);")
_RELATIONS = {function: relation for relation, function in FUNCTIONS.items()} | {ADJUNCT: "Advmod"}


class Predicate(NamedTuple):
    lemma: str
    relation: str  # empty for the first of its side, unless a learned rule holds the one above
    parent: int


class Slot(NamedTuple):
    """A function whose value another rule transfers."""

    holder: int
    relation: str
    target_holder: int
    target_relation: str


class Rule(NamedTuple):
    source: tuple[Predicate, ...]
    target: tuple[Predicate, ...]
    slots: tuple[Slot, ...] = ()
    shared: tuple[tuple[int, int], ...] = ()  # (target, source) predicates with one variable

    def written(self, relations: bool = False) -> str:
        """With `relations`, a REL fact spells out each relation that its function does not
        imply."""
        sides = (
            (self.source, [slot[:2] for slot in self.slots]),
            (self.target, [slot[2:] for slot in self.slots]),
        )
        return " ==> ".join(", ".join(map(_written, _facts(*side, relations))) for side in sides)


def _written(fact: Fact) -> str:
    value = _RESERVED.sub(lambda match: f"&#{ord(match[0])};", fact.value)
    return str(fact._replace(value=value))


def _facts(
    predicates: Sequence[Predicate], slots: Sequence[tuple[int, str]], relations: bool
) -> Iterator[Fact]:
    """%X1 is the root and the slots come next, so these variables are the same on both sides."""
    fresh = (f"%X{number}" for number in count(len(slots) + 2))
    names, sets = ["%X1"], dict[int, str]()

    def link(holder: int, relation: str, value: str | None) -> Iterator[Fact]:
        is_new = holder not in sets
        if len(link_facts("", relation, "", "")) > 1 and is_new:
            sets[holder] = next(fresh)
        if value is None:
            names.append(value := next(fresh))
        found = link_facts(names[holder], relation, value, sets.get(holder, ""))
        yield from found if is_new else found[-1:]
        if relations and relation not in FUNCTIONS:
            yield Fact("REL", value, relation)

    for node, (lemma, relation, parent) in enumerate(predicates):
        if node:
            yield from link(parent, relation, None)
        yield Fact("PRED", names[node], lemma)
    for number, (holder, relation) in enumerate(slots, 2):
        yield from link(holder, relation, f"%X{number}")


def parse_rule(text: str) -> Rule:
    left, arrow, right = text.partition("==>")
    if not arrow:
        raise ValueError("expected facts, then ==>, then facts.")
    (source, open_left, left_names), (target, open_right, right_names) = (
        _parse_side(left),
        _parse_side(right),
    )
    if open_left.keys() != open_right.keys():
        raise ValueError(
            f"{min(open_left.keys() ^ open_right.keys())} has no PRED, so it must be on both sides."
        )
    slots = tuple(Slot(*open_left[name], *open_right[name]) for name in open_left)
    shared = tuple((i, left_names.index(n)) for i, n in enumerate(right_names) if n in left_names)
    return Rule(source, target, slots, shared)


def _parse_side(text: str) -> tuple[tuple[Predicate, ...], dict[str, tuple[int, str]], list[str]]:
    if rest := _FACT.sub("", text).strip():
        raise ValueError(f"'{rest}' is not a fact like PRED(%X1,dog).")
    found = [
        Fact(attribute, holder, _ENTITY.sub(lambda match: chr(int(match[1])), value))
        for attribute, holder, value in _FACT.findall(text)
    ]
    for fact in found:
        if fact.attribute not in ("PRED", "REL", "in_set", *_RELATIONS):
            raise ValueError(
                f"{fact.attribute} is not PRED, REL, in_set or one of {', '.join(_RELATIONS)}."
            )
    lemmas, named = (
        {f.holder: f.value for f in found if f.attribute == kind} for kind in ("PRED", "REL")
    )
    heads = [f.holder if f.attribute in ("PRED", "REL") else "" for f in found]
    values = [
        f.holder if f.attribute == "in_set" else f.value
        for f in found
        if f.attribute in ("in_set", *FUNCTIONS.values())
    ]
    if sum(map(bool, heads)) > len(lemmas) + len(named) or len(set(values)) < len(values):
        raise ValueError("a variable has two predicates, or is the value of two functions.")
    sets = {fact.value: fact.holder for fact in found if fact.attribute == ADJUNCT}
    above = {f.value: (f.holder, f.attribute) for f in found if f.attribute in FUNCTIONS.values()}
    above |= {f.holder: (sets.get(f.value, ""), ADJUNCT) for f in found if f.attribute == "in_set"}
    order, predicates, slots = ["%X1"], [Predicate(lemmas.get("%X1", ""), "", -1)], {}
    for parent, holder in enumerate(order):
        for name, function in ((n, f) for n, (h, f) in above.items() if h == holder and n != "%X1"):
            relation = named.get(name, _RELATIONS[function])
            if function_of(relation) != function:
                raise ValueError(f"the relation {relation} of {name} is no {function}.")
            if name in lemmas:
                order.append(name)
                predicates.append(Predicate(lemmas[name], relation, parent))
            else:
                slots[name] = parent, relation
    if set(order) != lemmas.keys() or above.keys() - {*order[1:], *slots}:
        raise ValueError(
            "each side needs PRED(%X1,...), and all its facts must hang together from %X1."
        )
    below = [(p.parent, p.relation) for p in predicates[1:]] + list(slots.values())
    if not all(unifies([r for h, r in below if h == holder]) for holder in range(len(order))):
        raise ValueError("a function that can have one value has two.")
    return tuple(predicates), slots, order


def read_rules(path: PathLike, encoding: str | None = None) -> list[str]:
    """One rule a line, checked. Lines that start with # are comments."""
    rules = []
    for number, line in enumerate(read_lines(path, encoding), 1):
        if line.strip() and not line.lstrip().startswith("#"):
            try:
                parse_rule(line)
                rules.append(" ".join(line.split()))
            except ValueError as error:
                raise line_error(path, number, str(error)) from None
    return rules

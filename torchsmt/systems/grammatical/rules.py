"""Reads the table of transfer rules for people."""

from collections.abc import Callable, Iterator

from torchsmt.ops.records import Columns, select_columns
from torchsmt.rules.table import RuleTable
from torchsmt.systems.grammatical.notation import Predicate, Rule, Slot
from torchsmt.text.vocabulary import Vocabulary


def listed_rules(
    table: RuleTable, symbols: Vocabulary, lemma: str | None
) -> Iterator[tuple[Rule, int, float]]:
    """The rules whose source has the lemma, or all: each with its count and P(target | source)."""
    _, columns = table.entries()
    if lemma is not None:
        source = columns["source"]
        holds = (source.values == (symbols[lemma] or -1)) & (source.value_to_column % 3 == 0)
        columns = select_columns(columns, source.value_to_row[holds].unique())
    rules = rules_in(columns, symbols.words.__getitem__)
    probabilities = columns["Channel"][:, 1].exp().tolist()
    return zip(rules, columns["count"].tolist(), probabilities, strict=True)


def rules_in(columns: Columns, spell: Callable[[int], str]) -> Iterator[Rule]:
    """The rules of the columns that `extract_rules` describes."""

    def relation(symbol: int) -> str:
        return spell(symbol).removeprefix("\t") if symbol else ""

    def predicates(*sides: list[int]) -> tuple[Predicate, ...]:
        triples = zip(*sides, strict=True)
        return tuple(Predicate(spell(word), relation(r), parent - 1) for word, r, parent in triples)

    names = "source", "slots", "target", "relation", "parent"
    for source, slots, *target in zip(*(columns[name].tolist() for name in names), strict=True):
        quadruples = zip(*(slots[start::4] for start in range(4)), strict=True)
        yield Rule(
            predicates(*(source[start::3] for start in range(3))),
            predicates(*target),
            tuple(Slot(a, relation(b), c, relation(d)) for a, b, c, d in quadruples),
        )

"""The table of transfer rules, with features 1 to 4 of section 4."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from torchsmt.ops.ragged import Ragged
from torchsmt.ops.records import take
from torchsmt.syntax.graphs import Graph
from torchsmt.systems.grammatical.extraction import Link, Occurrence, extract
from torchsmt.systems.grammatical.notation import Predicate, Rule, Slot
from torchsmt.systems.grammatical.settings import TransferRuleSettings
from torchsmt.systems.rule_scores import best_channels, lexical_weights
from torchsmt.systems.rule_table import RuleTable
from torchsmt.systems.transfer.fragments import table_key, table_rows
from torchsmt.systems.transfer.graph_model import relation_symbol
from torchsmt.text.vocabulary import Vocabulary

Pair = tuple[Graph, Graph, Sequence[Link]]


def learn_rules(
    pairs: Sequence[Pair], symbols: Vocabulary, settings: TransferRuleSettings
) -> RuleTable:
    """The columns of `stored_pieces`; `source` and `slots`, which `stored_rule` reads; and the
    scores."""
    counts: Counter[Rule] = Counter()
    examples: dict[Rule, tuple[int, Occurrence]] = {}
    for number, pair in enumerate(pairs):
        for found in extract(*pair, settings):
            counts[found.rule] += 1
            examples.setdefault(found.rule, (number, found))
    rules, add = list(counts), symbols.add
    if not rules:  # a table cannot be empty, and no word has this lemma
        rules = [Rule((Predicate("\t", "", -1),), (Predicate("\t", "", -1),))]
        counts[rules[0]], examples[rules[0]] = 1, (0, Occurrence(rules[0], "\t", (0,), [0]))
    sources = (examples[rule][1].key for rule in rules)
    shapes = ((rule.target, tuple(slot[2:] for slot in rule.slots)) for rule in rules)
    frequency = torch.tensor(list(counts.values()))
    kept, channel = best_channels(sources, shapes, frequency, settings.max_options)

    sides = [pair[0] for pair in pairs], [pair[1] for pair in pairs]
    texts = [
        Ragged.from_lists([add(node.lemma) for node in graph.nodes] for graph in side)
        for side in sides
    ]
    weights = lexical_weights(texts[0], texts[1], Ragged.from_pairs(pair[2] for pair in pairs))
    left, right = (text.with_values(own).tolist() for text, own in zip(texts, weights, strict=True))

    def relation(name: str) -> int:
        return add(relation_symbol(name)) if name else 0

    rows, lexical, keys = [], [], []
    for rule in (rules[row] for row in kept.tolist()):
        number, (_, key, members, nodes) = examples[rule]
        _, target, links = pairs[number]
        member = {j: members.index(i) + 1 for i, j in reversed(links) if i in members}
        keys.append(table_key(key))
        lexical.append(
            (sum(left[number][m] for m in members), sum(right[number][n] for n in nodes))
        )
        rows.append(
            {
                "target": [add(p.lemma) for p in rule.target],
                "relation": [relation(p.relation) for p in rule.target],
                "parent": [p.parent + 1 for p in rule.target],
                "member": [member.get(node, 0) for node in nodes],
                "tag": [add(target.nodes[node].tag) for node in nodes],
                "features": [add(target.nodes[node].features) for node in nodes],
                "source": [
                    n
                    for p in rule.source
                    for n in (add(p.lemma), relation(p.relation), p.parent + 1)
                ],
                "slots": [
                    n for s in rule.slots for n in (s[0], relation(s[1]), s[2], relation(s[3]))
                ],
            }
        )
    columns = {name: Ragged.from_lists(row[name] for row in rows) for name in rows[0]}
    scores = {"Channel": channel, "lexical": torch.tensor(lexical), "count": frequency[kept]}
    return RuleTable.build(Ragged.from_lists(keys), {**columns, **scores})


def stored_slots(row: dict[str, Any], symbols: Vocabulary) -> list[Slot]:
    flat, names = row["slots"], symbols.words
    return [
        Slot(a, names[b][1:], c, names[d][1:])
        for a, b, c, d in zip(*(flat[i::4] for i in range(4)), strict=True)
    ]


def listed_rules(
    table: RuleTable, symbols: Vocabulary, lemma: str | None
) -> Iterator[tuple[Rule, int, float]]:
    """The rules whose source has the lemma, or all: each with its count and P(target | source)."""
    names, columns = symbols.words, table.entries()[1]
    wanted = torch.arange(len(table))
    if lemma is not None:
        source = columns["source"]
        holds = (source.values == (symbols[lemma] or -1)) & (source.value_to_column % 3 == 0)
        wanted = source.value_to_row[holds].unique()

    def predicates(
        lemmas: list[int], relations: list[int], parents: list[int]
    ) -> tuple[Predicate, ...]:
        triples = zip(lemmas, relations, parents, strict=True)
        return tuple(Predicate(names[w], names[r][1:] if r else "", p - 1) for w, r, p in triples)

    for row in table_rows({name: take(column, wanted) for name, column in columns.items()}):
        sides = (
            predicates(*(row["source"][i::3] for i in range(3))),
            predicates(row["target"], row["relation"], row["parent"]),
        )
        yield (
            Rule(*sides, tuple(stored_slots(row, symbols))),
            row["count"],
            math.exp(row["Channel"][1]),
        )

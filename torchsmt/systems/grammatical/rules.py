"""The table of transfer rules, with features 1 to 4 of section 4."""

import math
from collections import Counter
from collections.abc import Iterator, Sequence
from typing import Any

import torch

from torchsmt.align.links import Linked
from torchsmt.corpus.encoded import numbered, renumbered
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.records import Columns, select_columns
from torchsmt.ops.segments import segment_sum
from torchsmt.rules.counts import Selection, build_rule_table, score_rules, spill_rules
from torchsmt.rules.lexical import LexicalTable
from torchsmt.rules.settings import PruneSettings
from torchsmt.rules.table import RuleTable
from torchsmt.storage.files import Bundle
from torchsmt.syntax.graphs import Graph
from torchsmt.systems.grammatical.extraction import Link, Occurrence, extract
from torchsmt.systems.grammatical.notation import Predicate, Rule, Slot
from torchsmt.systems.grammatical.settings import TransferRuleSettings
from torchsmt.systems.transfer.fragments import table_key, table_rows
from torchsmt.systems.transfer.graph_model import relation_symbol
from torchsmt.systems.transfer.learning import (
    Aligner,
    GraphCorpus,
    Symbols,
    TreePairs,
    digests,
    keyed,
)
from torchsmt.text.vocabulary import Vocabulary

_ROW = "target", "relation", "parent", "member", "tag", "features", "source", "slots"


def learn_rules(
    corpus: GraphCorpus, settings: TransferRuleSettings, prune: PruneSettings
) -> RuleTable:
    """The columns of `stored_pieces`; `source` and `slots`, which `stored_rule` reads; and the
    scores."""
    scratch, found, lemmas = corpus.scratch, corpus.extract(_extract, settings), Vocabulary()

    def linked(shard: Bundle) -> Linked:
        source, target = (renumbered(shard, side, lemmas) for side in ("source", "target"))
        return Linked(source, target, shard.ragged("links"))

    lexicon = LexicalTable.learn(scratch, (linked(spill.open()) for spill in found))
    tasks = ((columns, linked(shard), lexicon) for columns, shard in corpus.resolved(found))
    selection = Selection("kneser-ney", settings.max_options, prune, len(corpus.pairs.links))
    return build_rule_table(score_rules(scratch, scratch.spill(_weigh, tasks), selection, _finish))


def _extract(pairs: TreePairs, aligner: Aligner, settings: TransferRuleSettings) -> Bundle:
    counts: Counter[Rule] = Counter()
    texts: tuple[list[list[str]], list[list[str]]] = [], []
    rows: list[tuple[list[int], ...]] = []
    add, keys, linked, read, written = Symbols(), [], [], [], []
    before = 0, 0  # the nodes of the pairs so far
    for (source, target, partner), left, right, own in aligner(pairs):
        content = {
            (left.owners[i], right.owners[j])
            for i, j in own
            if not (left.roles[i] or right.roles[j])
        }
        linked.append(links := sorted(content | partner.items()))
        for found in extract(source, target, links, settings):
            counts[found.rule] += 1
            if len(counts) > len(rows):
                rows.append(_row(found, target, links, add))
                keys.append(table_key(found.key))
                read.append([before[0] + member for member in found.members])
                written.append([before[1] + node for node in found.nodes])
        for text, graph in zip(texts, (source, target), strict=True):
            text.append([node.lemma for node in graph.nodes])
        before = before[0] + len(source), before[1] + len(target)
    columns = keyed(Ragged.from_lists(keys), counts.values()) | {
        "key": digests(counts),
        "target_key": digests((rule.target, [slot[2:] for slot in rule.slots]) for rule in counts),
        "variant": torch.zeros(len(rows), dtype=torch.uint8),
        "size": Ragged.from_lists(read).lengths.byte(),
        "read": Ragged.from_lists(read),
        "written": Ragged.from_lists(written),
    }
    sides = numbered("source", texts[0]) | numbered("target", texts[1])
    return add.packed(_ROW, rows, columns, links=Ragged.from_pairs(linked), **sides)


def _row(
    found: Occurrence, target: Graph, links: Sequence[Link], add: Symbols
) -> tuple[list[int], ...]:
    def relation(name: str) -> int:
        return add(relation_symbol(name)) if name else 0

    rule, _, members, nodes = found
    member = {j: members.index(i) + 1 for i, j in reversed(links) if i in members}
    return (
        [add(p.lemma) for p in rule.target],
        [relation(p.relation) for p in rule.target],
        [p.parent + 1 for p in rule.target],
        [member.get(node, 0) for node in nodes],
        [add(target.nodes[node].tag) for node in nodes],
        [add(target.nodes[node].features) for node in nodes],
        [n for p in rule.source for n in (add(p.lemma), relation(p.relation), p.parent + 1)],
        [n for s in rule.slots for n in (s[0], relation(s[1]), s[2], relation(s[3]))],
    )


def _weigh(rules: Columns, pairs: Linked, lexicon: LexicalTable) -> Bundle:
    sides = zip(lexicon.weights(pairs), (rules.pop("read"), rules.pop("written")), strict=True)
    sums = [segment_sum(own[nodes.values], nodes.value_to_row, len(nodes)) for own, nodes in sides]
    return spill_rules(rules | {"lexical": torch.stack(sums, dim=1).float()})


def _finish(rules: Columns) -> Columns:
    return {name: rules[name] for name in ("path", *_ROW, "lexical", "count")} | {
        "Channel": rules["channel"]
    }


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

    for row in table_rows(select_columns(columns, wanted)):
        sides = (
            predicates(*(row["source"][i::3] for i in range(3))),
            predicates(row["target"], row["relation"], row["parent"]),
        )
        yield (
            Rule(*sides, tuple(stored_slots(row, symbols))),
            row["count"],
            math.exp(row["Channel"][1]),
        )

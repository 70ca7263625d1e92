"""Puts the rules of a table, and the defaults, in place on a batch of graphs."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.generate.spelling import LITERAL_SPACE
from torchsmt.ops.groups import singletons
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import Ragged, where
from torchsmt.ops.records import Columns, select_columns
from torchsmt.ops.segments import segment_top_k
from torchsmt.rules.table import RuleTable
from torchsmt.systems.transfer.fragments import Fragments, blake_keys, table_keys
from torchsmt.systems.transfer.inputs import Inputs
from torchsmt.systems.transfer.options import Options, Pieces
from torchsmt.systems.transfer.tables import Tables
from torchsmt.text.strings import Part, Strings
from torchsmt.text.vocabulary import UNKNOWN


@dataclass(frozen=True)
class Matcher:
    """Finds each source side's best `limit` rules, or all if that is 0."""

    table: RuleTable
    tables: Tables
    weights: dict[str, Tensor]  # of the table's columns that rank its rules
    limit: int

    def rules(self, strings: Strings, text: Sequence[Part]) -> tuple[Tensor, Columns]:
        """Returns for each rule of each source side: the side's row, and the rule's columns."""
        keys = (blake_keys if self.tables.is_migrated else table_keys)(strings, text)
        first = self.table.follow(torch.zeros_like(keys[:, 0]), keys[:, 0])
        entry = self.table.follow(first.clamp(min=0), keys[:, 1]).masked_fill(first < 0, -1)
        hits = where(entry >= 0)
        distinct, hit_to_distinct = distinct_rows([entry[hits]])
        rule_to_distinct, columns = self.table.rules(entry[hits[distinct]])
        score = torch.zeros_like(rule_to_distinct, dtype=torch.float32)
        for name, weights in self.weights.items():
            if name in columns:
                score = score + (columns[name] * weights).sum(1)
        kept = segment_top_k(score, rule_to_distinct, len(distinct), self.limit or len(score) + 1)
        rules = Ragged.from_rows(kept, rule_to_distinct[kept], len(distinct)).select(
            hit_to_distinct
        )
        return hits[rules.value_to_row], select_columns(columns, rules.values)

    def spelled(self, strings: Strings, symbols: Tensor) -> Tensor:
        """Returns the strings of the table's symbols. Symbol 0 is the empty string."""
        return strings.adopt(self.tables.symbols.words, symbols) * (symbols != UNKNOWN)

    def relations(self, strings: Strings, symbols: Tensor) -> Tensor:
        return strings.map(str.removeprefix, self.spelled(strings, symbols), "\t")

    def options(self, fragments: Fragments, rules: Columns, **more: Ragged | Tensor) -> Options:
        """Returns each rule in place on the fragment of the same row.

        The rules' columns `parent` and `member` count from 1, and 0 is none.
        """
        strings = fragments.graphs.strings
        target = rules["target"]
        member = rules["member"].values - 1
        pieces = Pieces(
            lemma=self.spelled(strings, target.values),
            tag=self.spelled(strings, rules["tag"].values),
            relation=self.relations(strings, rules["relation"].values),
            features=self.spelled(strings, rules["features"].values),
            parent=rules["parent"].values - 1,
            source=torch.where(member >= 0, fragments.nodes[target.value_to_row, member], -1),
        )
        columns: Columns = {
            name: rules[name] for name in ("lexical", "dropped", "count") if name in rules
        }
        if (seen := rules.get("source_features")) is not None:
            columns["seen_features"] = seen.with_values(self.spelled(strings, seen.values))
        piece_rows = target.with_values(pieces.stacked())
        columns |= {"channel": rules["Channel"], **more}
        return Options.of(fragments.graphs, fragments.members, piece_rows, **columns)


def default_options(inputs: Inputs, tables: Tables) -> Options:
    """Returns the translations of single nodes: the dictionary's, and the literals."""
    graphs = inputs.graphs
    strings = graphs.strings
    free = where(~inputs.is_forced)
    entry_to_free, entry = tables.dictionary.rows(strings.digest(graphs.lemma[free]))
    literals = inputs.literals
    node = torch.cat([free[entry_to_free], literals.node])
    blank = torch.zeros_like(entry)
    literal_lemma = strings.map(str.replace, literals.words, LITERAL_SPACE, " ")
    pieces = Pieces(
        lemma=torch.cat([tables.dictionary.text(strings, entry, 0), literal_lemma]),
        tag=torch.cat([tables.dictionary.text(strings, entry, 1), graphs.tag[literals.node]]),
        relation=torch.zeros_like(node),
        features=torch.cat([blank, literals.features]),
        parent=torch.full_like(node, -1),
        source=node,
    )
    scores = torch.cat([tables.dictionary.numbers[entry], literals.score[:, None].expand(-1, 2)])
    return Options.of(
        graphs,
        singletons(node),
        singletons(pieces.stacked()),
        channel=scores,
        lexical=scores,
        literal=torch.cat([blank, literals.words]),
        origin=torch.cat([blank, literals.origin]),
    )

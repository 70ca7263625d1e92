"""Translation options: the phrase pairs that may be applied to each span of a batch."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmt.features.contract import Edges
from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.rules.forced import force, outside_terms
from torchsmt.rules.table import RuleTable, with_forced_rules
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.vocabulary import OpenVocabulary


def collect_options(
    table: RuleTable,
    scorer: LogLinear,
    sentences: Sequence[Sentence],
    source: Ragged,
    vocabulary: OpenVocabulary,
    limit: int,
) -> Edges:
    """Columns: those of `PhrasePairs`, `origin`, `sentence`, and the span's `start` and `end`.

    A glossary term is the only option that touches its words. A word that no phrase translates
    on its own may be copied, so every sentence can be covered.
    """
    free = outside_terms(sentences, source)
    first, width, node = _match(table, source.with_values(source.values * free))
    pairs, chosen = table.best_rules(node, scorer, vocabulary, limit)
    first = first[chosen.value_to_row]
    width = width[chosen.value_to_row]

    free[first[where(width == 1)]] = False
    forced = force(sentences, source, where(free), vocabulary)
    rules = Edges(with_forced_rules(pairs, forced.columns), sentences, vocabulary)
    rows = torch.cat([chosen.values, len(pairs["target"]) + positions(forced.first)])
    first = torch.cat([first, forced.first])
    width = torch.cat([width, forced.width])
    start = source.value_to_column[first]
    return rules.select(
        rows,
        sentence=source.value_to_row[first],
        start=start,
        end=start + width,
        source=lambda: Ragged.from_lengths(expand_ranges(start, width)[1], width),
    )


def _match(table: RuleTable, text: Ragged) -> tuple[Tensor, Tensor, Tensor]:
    """Every stretch of `text` that is in the trie: (index of first word, width, node)."""
    first = positions(text.values)
    end = text.offsets[1:][text.value_to_row]
    node = torch.zeros_like(first)
    found = [(first[:0], first[:0], first[:0])]
    for width in range(1, table.depth + 1):
        last = first + width - 1
        node = table.follow(node, text.values[last.clamp(max=len(end) - 1)])
        alive = where((node >= 0) & (last < end[first]))
        first = first[alive]
        node = node[alive]
        found.append((first, torch.full_like(first, width), node))
    first, widths, node = (torch.cat(column) for column in zip(*found, strict=True))
    return first, widths, node

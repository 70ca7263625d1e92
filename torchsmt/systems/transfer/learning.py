"""What both graph systems learn from parallel trees, shard by shard."""

import math
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchsmt.align.links import Linked
from torchsmt.corpus.encoded import renumbered, sample_of
from torchsmt.generate.choices import Choices
from torchsmt.jobs.scratch import Scratch, Spill, drained
from torchsmt.lm.conditional import estimate_conditional
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.records import Columns
from torchsmt.ops.segments import segment_sum
from torchsmt.rules.counts import (
    Selection,
    build_rule_table,
    merged_occurrences,
    score_rules,
    spill_rules,
)
from torchsmt.rules.keyed import KeyedRows
from torchsmt.rules.lexical import LexicalTable
from torchsmt.rules.settings import PruneSettings
from torchsmt.rules.table import RuleTable
from torchsmt.storage.files import Bundle
from torchsmt.syntax.analysis import analyze, chunked
from torchsmt.syntax.graphs import Graphs
from torchsmt.syntax.trees import select_trees
from torchsmt.syntax.words import Words
from torchsmt.systems.transfer.alignment import Aligned, align_graphs
from torchsmt.systems.transfer.dictionary import learn_dictionary
from torchsmt.systems.transfer.extraction import symbols
from torchsmt.systems.transfer.graph_model import events
from torchsmt.systems.transfer.restructuring import Restructuring, learn_modals, learn_raising
from torchsmt.systems.transfer.tables import learn_tables
from torchsmt.text.strings import Strings
from torchsmt.text.vocabulary import RESERVED, Vocabulary

_SHARD_WORDS = 100_000  # at most, since the rules' occurrences take some 6 kB a word


class GraphModelShape(NamedTuple):
    order: int
    min_count: int
    sees_relations: bool


@dataclass(frozen=True)
class TreePairs:
    """Stored trees, and the links of their words."""

    source: Bundle
    target: Bundle
    links: Ragged
    in_chunks: bool = False  # whether ill-formed parses are cut up

    @property
    def lengths(self) -> Tensor:
        return torch.maximum(*(side.ragged("heads").lengths for side in (self.source, self.target)))

    def select(self, rows: Tensor) -> "TreePairs":
        trees = select_trees(self.source, rows), select_trees(self.target, rows)
        return TreePairs(*trees, self.links.select(rows), self.in_chunks)

    def words(self) -> tuple[Words, Words, Tensor]:
        """Returns both sides, and the [link, 2] links between their words."""
        strings = Strings()
        source = Words.stored(self.source, strings)
        target = Words.stored(self.target, strings)
        starts = torch.stack([source.offsets, target.offsets], dim=1)
        return source, target, starts[self.links.value_to_row] + self.links.values

    def graphs(self, words: Words) -> Graphs:
        return analyze(chunked(words) if self.in_chunks else words)

    def aligned(self, tables: Bundle) -> Aligned:
        """Returns the graphs, with the source side as decoding will see it."""
        source, target, links = self.words()
        restructuring = Restructuring(tables.part("modals"), tables.part("raising"), self.in_chunks)
        nothing = torch.zeros_like(source.head, dtype=torch.bool)
        graphs = restructuring(source, nothing, nothing), self.graphs(target)
        return align_graphs(*graphs, links, KeyedRows(tables.part("dictionary")))


class GraphCorpus:
    """The dictionary and the graph model come from every pair, and the small tables from a
    sample."""

    def __init__(
        self,
        scratch: Scratch,
        pairs: TreePairs,
        sample_words: int,
        defaults: int,
        shape: GraphModelShape,
    ) -> None:
        self.scratch = scratch
        self.pairs = pairs
        self.symbols = Vocabulary()
        # Symbols are numbered shard by shard, so the memory budget has no say in the cuts.
        lengths = pairs.lengths
        self.shards = [
            part
            for rows in scratch.shards(lengths)
            for part in rows.chunk(math.ceil(int(lengths[rows].sum()) / _SHARD_WORDS))
        ]
        surveys = scratch.spill(_survey, ((pairs.select(rows), shape) for rows in self.shards))

        def texts(name: str, vocabulary: Vocabulary) -> Iterator[Ragged]:
            return (renumbered(spill.open(), name, vocabulary) for spill in surveys)

        tags: Counter[tuple[str, str]] = Counter()
        for survey in map(Spill.open, surveys):
            tags.update({(lemma, tag): count for lemma, tag, count in survey["tags"]})
            self.symbols.extend(Vocabulary.from_tensor(survey["events_words"]))
        self.known = len(self.symbols)
        self.graph_model = estimate_conditional(
            texts("events", self.symbols), self.known, shape.order, shape.min_count, scratch
        )

        words = Vocabulary(), Vocabulary()
        source = scratch.join_texts(texts("source", words[0]))
        target = scratch.join_texts(texts("target", words[1]))
        dictionary = learn_dictionary(scratch, (source, target), words, tags, defaults)
        sample = pairs.select(sample_of(pairs.lengths, sample_words))
        self.tables: Bundle = next(scratch.map(_learn_from_sample, [(sample, dictionary)]))

    def rule_table(
        self, extract: Callable[..., Columns], settings: Any, max_options: int, prune: PruneSettings
    ) -> RuleTable:
        """Counts the rules that `extract(aligned, settings)` finds, and weighs their lemmas."""
        scratch = self.scratch
        names = "modals", "raising", "dictionary"
        tables = Bundle.of(**{name: self.tables.part(name) for name in names})
        tasks = ((self.pairs.select(rows), tables, extract, settings) for rows in self.shards)
        found = scratch.spill(_extract, tasks)
        lemmas = Vocabulary()

        def linked(shard: Bundle) -> Linked:
            source, target = (renumbered(shard, side, lemmas) for side in ("source", "target"))
            return Linked(source, target, shard.ragged("links"))

        lexicon = LexicalTable.learn(scratch, (linked(spill.open()) for spill in found))
        shards = ((self._rules(shard), linked(shard), lexicon) for shard in drained(found))
        selection = Selection("kneser-ney", max_options, prune, len(self.pairs.links))
        spills = scratch.spill(_weigh, shards)
        return build_rule_table(scratch, score_rules(scratch, spills, selection, _finish))

    def to_bundle(self, table: RuleTable) -> Bundle:
        return Bundle.of(
            symbols=self.symbols.to_tensor(),
            known=self.known,
            table=table.to_bundle(),
            graph_model=self.graph_model.to_bundle(),
            small=self.tables,
        )

    def _rules(self, shard: Bundle) -> Columns:
        """Returns a shard's rules, with our ids for its symbols."""
        ids = self.symbols.extend(Vocabulary.from_tensor(shard["symbols"]))[len(RESERVED) :]
        columns = shard.part("rules").columns()
        for name in shard["spelled"]:
            values = columns[name].values
            values = torch.where(values < 0, ids[symbols(values).clamp(min=0)], values)
            columns[name] = columns[name].with_values(values.int())
        return columns


def _survey(pairs: TreePairs, shape: GraphModelShape) -> Bundle:
    source_words, target_words, _ = pairs.words()
    source = pairs.graphs(source_words)
    target = pairs.graphs(target_words)
    vocabulary = Vocabulary()
    paths = events(target, vocabulary, shape.order, shape.sees_relations)
    tags = Counter(zip(*map(target.strings.spell, (target.lemma, target.tag)), strict=True))
    return Bundle.of(
        **_lemmas("source", source, once=True),
        **_lemmas("target", target, once=True),
        events=paths,
        events_words=vocabulary.to_tensor(),
        tags=[[*key, count] for key, count in tags.items()],
    )


def _lemmas(name: str, graphs: Graphs, once: bool = False) -> dict[str, Any]:
    """Returns each graph's lemmas, or its distinct ones, for `renumbered` to read."""
    first, node_to_lemma = distinct_rows([graphs.lemma])
    text = Ragged(node_to_lemma + len(RESERVED), graphs.offsets)
    if once:
        node, _ = distinct_rows([graphs.node_to_sentence, graphs.lemma])
        text = Ragged.from_rows(text.values[node], graphs.node_to_sentence[node], len(text))
    vocabulary = Vocabulary(graphs.strings.spell(graphs.lemma[first]))
    return {name: text, f"{name}_words": vocabulary.to_tensor()}


def _learn_from_sample(pairs: TreePairs, dictionary: Bundle) -> Bundle:
    tables = {"dictionary": dictionary, "modals": learn_modals(*pairs.words())}
    unraised = pairs.aligned(Bundle.of(**tables, raising=Choices.of_counts({})))
    tables["raising"] = learn_raising(unraised.source, unraised.target, unraised.partner)
    return Bundle.of(**tables, **learn_tables(pairs.aligned(Bundle.of(**tables))))


def _extract(
    pairs: TreePairs, tables: Bundle, extract: Callable[..., Columns], settings: Any
) -> Bundle:
    """Returns a shard's distinct rules, with symbols of its own, and its linked lemmas."""
    aligned = pairs.aligned(tables)
    source, target = aligned.source, aligned.target
    _, rules = merged_occurrences(extract(aligned, settings))
    spelled = [
        name
        for name, column in rules.items()
        if isinstance(column, Ragged) and bool((column.values < 0).any())
    ]
    values = torch.cat([source.lemma[:0], *(rules[name].values for name in spelled)])
    used = symbols(values[values < 0]).unique()
    for name in spelled:
        values = rules[name].values
        values = torch.where(values < 0, symbols(torch.searchsorted(used, symbols(values))), values)
        rules[name] = rules[name].with_values(values.int())

    sentence = source.node_to_sentence[aligned.links[:, 0]]
    starts = torch.stack([source.offsets, target.offsets], dim=1)
    return Bundle.of(
        rules=Bundle.of(**rules),
        spelled=spelled,
        symbols=Vocabulary(source.strings.spell(used)).to_tensor(),
        links=Ragged.from_rows(aligned.links - starts[sentence], sentence, len(source.roots)),
        **_lemmas("source", source),
        **_lemmas("target", target),
    )


def _weigh(rules: Columns, pairs: Linked, lexicon: LexicalTable) -> Bundle:
    sides = zip(lexicon.weights(pairs), (rules.pop("read"), rules.pop("written")), strict=True)
    sums = [segment_sum(own[nodes.values], nodes.value_to_row, len(nodes)) for own, nodes in sides]
    return spill_rules(rules | {"lexical": torch.stack(sums, dim=1).float()})


def _finish(rules: Columns) -> Columns:
    stored: Columns = {name: own for name, own in rules.items() if isinstance(own, Ragged)}
    stored |= {"lexical": rules["lexical"], "count": rules["count"], "Channel": rules["channel"]}
    if "context" in stored:
        stored["context"] = stored["context"].values
    return stored

"""What both graph systems learn from parallel trees, shard by shard."""

import hashlib
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchsmt.corpus.encoded import numbered, renumbered, sample_of
from torchsmt.generate.choices import Choices
from torchsmt.jobs.scratch import Scratch, Spill, drained
from torchsmt.lm.conditional import estimate_conditional
from torchsmt.ops.hashing import pair_key
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.records import Columns
from torchsmt.rules.table import RuleTable
from torchsmt.storage.files import Bundle, json_to_tensor
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.graphs import Analysis, analyze
from torchsmt.syntax.trees import select_trees, trees_from_bundle
from torchsmt.systems.transfer.alignment import Entry, align_graphs, learn_dictionary
from torchsmt.systems.transfer.graph_model import events
from torchsmt.systems.transfer.raising import analyze_raised, learn_raising
from torchsmt.systems.transfer.tables import Aligned, count_tables, stored_defaults
from torchsmt.text.vocabulary import Vocabulary

_BYTES_PER_WORD = 6000  # of Python objects


@dataclass(frozen=True)
class TreePairs:
    """Stored trees, and the links of their words."""

    source: Bundle
    target: Bundle
    links: Ragged
    prepare: Callable[[Tree], Tree] | None = None

    @property
    def lengths(self) -> Tensor:
        return torch.maximum(*(side.ragged("heads").lengths for side in (self.source, self.target)))

    def select(self, rows: Tensor) -> "TreePairs":
        trees = select_trees(self.source, rows), select_trees(self.target, rows)
        return TreePairs(*trees, self.links.select(rows), self.prepare)

    def __iter__(self) -> Iterator[tuple[Tree, Tree, list[Any]]]:
        left, right = (trees_from_bundle(side) for side in (self.source, self.target))
        if self.prepare:
            left, right = list(map(self.prepare, left)), list(map(self.prepare, right))
        return zip(left, right, self.links.tolist(), strict=True)


@dataclass(frozen=True)
class Aligner:
    """Turns pairs of trees into aligned graphs, as decoding will see their source side."""

    dictionary: dict[str, list[Entry]]
    raising: Choices

    def __call__(self, pairs: TreePairs) -> Iterator[tuple[Aligned, Analysis, Analysis, list[Any]]]:
        for source, target, links in pairs:
            left, right = analyze_raised(source, self.raising), analyze(target)
            partner = align_graphs(left, right, links, self.dictionary)
            yield Aligned(left.graph, right.graph, partner), left, right, links


class GraphCorpus:
    """The dictionary and the graph model come from every pair, and the small tables from a
    sample."""

    def __init__(
        self,
        scratch: Scratch,
        pairs: TreePairs,
        sample_words: int,
        defaults: int,
        graph_model: tuple[int, int, bool],  # its order and `min_count`, and if it sees relations
    ) -> None:
        self.scratch, self.pairs, self.symbols = scratch, pairs, Vocabulary()
        self.shards = scratch.shards(pairs.lengths, _BYTES_PER_WORD)
        order, min_count, relations = graph_model
        tasks = ((pairs.select(rows), order, relations) for rows in self.shards)
        surveys, words = scratch.spill(_survey, tasks), (Vocabulary(), Vocabulary())

        def texts(name: str, vocabulary: Vocabulary) -> Iterator[Ragged]:
            return (renumbered(spill.open(), name, vocabulary) for spill in surveys)

        source, target = (
            scratch.join_texts(texts(*own)) for own in zip(("source", "target"), words, strict=True)
        )
        dictionary = learn_dictionary(scratch, source, target, words, defaults)
        tags: Counter[tuple[str, str]] = Counter()
        for survey in map(Spill.open, surveys):
            tags.update({(lemma, tag): count for lemma, tag, count in survey["tags"]})
            self.symbols.extend(Vocabulary.from_tensor(survey["events_words"]))
        self.known = len(self.symbols)
        shards = texts("events", self.symbols)
        self.graph_model = estimate_conditional(shards, self.known, order, min_count, scratch)

        sample = pairs.select(sample_of(pairs.lengths, sample_words))
        raising, tables = next(scratch.map(_learn_from_sample, [(sample, dictionary)]))
        self.aligner = Aligner(dictionary, raising)
        self.tables = tables | {"defaults": stored_defaults(dictionary, tags)}

    def extract(self, function: Callable[..., Bundle], *arguments: Any) -> list[Spill]:
        """`function(pairs, aligner, *arguments)` for each shard."""
        tasks = ((self.pairs.select(rows), self.aligner, *arguments) for rows in self.shards)
        return self.scratch.spill(function, tasks)

    def resolved(self, spills: Sequence[Spill]) -> Iterator[tuple[Columns, Bundle]]:
        """The `rules` of each shard with our ids for its `Symbols`, and the rest of its output."""
        for shard in drained(spills):
            ids = self.symbols.extend(Vocabulary.from_tensor(shard["symbols"]))
            columns = shard.part("rules").columns()
            for name in shard["spelled"]:
                values = columns[name].values
                values = torch.where(values < 0, ids[(-values).clamp(min=0)], values)
                columns[name] = columns[name].with_values(values.int())
            yield columns, shard

    def to_bundle(self, table: RuleTable) -> Bundle:
        return Bundle.of(
            symbols=self.symbols.to_tensor(),
            known=self.known,
            table=table.to_bundle(),
            graph_model=self.graph_model.to_bundle(),
            tables=json_to_tensor(self.tables),
        )


class Symbols(Vocabulary):
    """A shard's own strings. They are numbered below zero, to tell them from counts and places."""

    def __call__(self, word: str) -> int:
        return -self.add(word)

    def packed(
        self,
        names: Sequence[str],
        rows: Sequence[Sequence[list[int]]],
        counted: Columns,
        **more: Any,
    ) -> Bundle:
        """A shard's rules, from a list for each named column of each, and further columns."""
        spelled = {name: Ragged.from_lists(row[i] for row in rows) for i, name in enumerate(names)}
        rules = Bundle.of(**spelled, **counted)
        return Bundle.of(rules=rules, spelled=list(spelled), symbols=self.to_tensor(), **more)


def digests(items: Iterable[object]) -> Tensor:
    """A 64-bit hash of each, which is the same in every process."""
    packed = b"".join(
        hashlib.blake2b(repr(item).encode(), digest_size=8).digest() for item in items
    )
    return torch.from_numpy(np.frombuffer(packed, "<i8").copy())


def keyed(path: Ragged, counts: Iterable[int]) -> Columns:
    """The columns that follow from rules' `table_key`s and counts."""
    source_key, count = pair_key(*path.values.view(-1, 2).unbind(1)), torch.tensor(list(counts))
    return {
        "path": path.with_values(path.values.int()),
        "source_key": source_key,
        "count": count.int(),
    }


def _survey(pairs: TreePairs, order: int, relations: bool) -> Bundle:
    lemmas: tuple[list[list[str]], list[list[str]]] = [], []
    found, symbols, tags = list[tuple[int, ...]](), Vocabulary(), Counter[tuple[str, str]]()
    for source, target, _ in pairs:
        graphs = analyze(source).graph, analyze(target).graph
        for text, graph in zip(lemmas, graphs, strict=True):
            text.append(list(dict.fromkeys(node.lemma for node in graph.nodes)))
        tags.update((node.lemma, node.tag) for node in graphs[1].nodes)
        found += events(graphs[1], symbols, order, relations)
    return Bundle.of(
        **numbered("source", lemmas[0]),
        **numbered("target", lemmas[1]),
        events=Ragged.from_lists(found),
        events_words=symbols.to_tensor(),
        tags=[[*key, count] for key, count in tags.items()],
    )


def _learn_from_sample(
    pairs: TreePairs, dictionary: dict[str, list[Entry]]
) -> tuple[Choices, dict[str, Any]]:
    raising = learn_raising(found[0] for found in Aligner(dictionary, Choices({}))(pairs))
    tables = count_tables(found[0] for found in Aligner(dictionary, raising)(pairs))
    return raising, tables | {"raising": raising.counts}

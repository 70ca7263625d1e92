"""The small tables of transfer: the dictionary, and what becomes of relations and features."""

from dataclasses import replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor, nn

from torchsmt.features.deletion import DELETION_PRIOR, log_deleted_share
from torchsmt.generate.choices import Choices, Chosen, Context
from torchsmt.generate.order import TransferOrder, ordered_pairs
from torchsmt.ops.groups import marked
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import where
from torchsmt.ops.segments import segment_sum
from torchsmt.rules.keyed import KeyedRows
from torchsmt.storage.files import Bundle, json_from_tensor
from torchsmt.syntax.graphs import (
    INNER_SIGNS,
    ROOT,
    Graphs,
    Nodes,
    as_root,
    merged_features,
    only_features,
)
from torchsmt.systems.transfer.alignment import Aligned
from torchsmt.systems.transfer.restructuring import Restructuring
from torchsmt.text.scripts import TIE
from torchsmt.text.strings import EMPTY, Strings
from torchsmt.text.vocabulary import Vocabulary

_MEANING = "Neg", "Polarity", "End"  # features that backing off must not forget
_NEGATED = "Neg=Yes"
_MARKERS_TRIED = 4
_FEATURES_TRIED = 4
_FEATURE_OPTIONS = 6  # of a node, that the generator chooses among
_LIKE_ROOTS = ROOT, "Obl", "Nmod", "Advcl", "Conj"  # relations that show what a marker becomes


class Tables(nn.Module):
    def __init__(self, bundle: Bundle, in_chunks: bool = False) -> None:
        super().__init__()
        self.symbols = Vocabulary.from_tensor(bundle["symbols"])
        self.is_migrated = "tables" in bundle.tensors
        tables = _migrated(bundle["tables"]) if self.is_migrated else bundle.part("small")
        self.dictionary = KeyedRows(tables.part("dictionary"))  # lemma, tag, and two scores
        self.fertility = KeyedRows(tables.part("fertility"))  # the kept share of a tag or relation
        self.deletions = KeyedRows(tables.part("deletions"))  # the log of a lemma's dropped share
        self.relation_choices = Choices(tables.part("relations"))
        self.feature_choices = Choices(tables.part("features"))
        self.sign_choices = Choices(tables.part("signs"))
        self.restructuring = Restructuring(tables.part("modals"), tables.part("raising"), in_chunks)
        self.order = None if self.is_migrated else TransferOrder(tables["order"])

    def knows(self, lemma: str) -> bool:
        strings = Strings(self.dictionary.offsets.device)
        return bool(self.dictionary.has(strings.digest(strings.ids([lemma]))))

    @cached_property
    def tags(self) -> dict[str, str]:
        """The usual tag of each target lemma in the dictionary."""
        spellings = self.dictionary.spellings
        return {spellings[lemma]: spellings[tag] for lemma, tag in self.dictionary.texts.tolist()}

    def relations(self, graphs: Graphs, node: Tensor, tag: Tensor, most: int) -> Chosen:
        """Returns what the relation above each node becomes, given its translation's tag.

        A root always has a choice. Any other node has none if its relation was never seen.
        """
        is_root = graphs.parent[node] < 0
        below = where(~is_root)
        context = _relation_context(graphs, node[below], tag[below])
        chosen = self.relation_choices.best(graphs.strings, context, most, 0.05).of_rows(below)
        roots = where(is_root)
        of_roots = self._root_relations(graphs.strings, graphs.relation[node[roots]], most)
        return chosen.including(of_roots.of_rows(roots))

    def _root_relations(self, strings: Strings, relation: Tensor, most: int) -> Chosen:
        """A marker that no root had in training is translated as it is elsewhere."""
        marker = strings.map(str.removeprefix, relation, ROOT)
        chosen = Chosen.certain(relation[:0], relation[:0])
        for kind in _LIKE_ROOTS if bool(marker.any()) else ():
            is_known = self.relation_choices.knows(strings, [kind, (kind, marker)])
            rows = where(is_known & (marker != EMPTY) & ~marked(chosen.row, len(marker)))
            context: Context = [kind, (kind, marker[rows])]
            found = self.relation_choices.best(strings, context, _MARKERS_TRIED, 0.1)
            found = replace(found, outcome=strings.map(as_root, found.outcome))
            found = found.select(where((found.outcome != strings[ROOT]) | (kind == ROOT)))
            chosen = chosen.including(found.best_distinct(len(rows), most).of_rows(rows))
        plain = chosen.missing(len(marker))
        return chosen.including(Chosen.certain(plain, torch.full_like(plain, strings[ROOT])))

    def node_features(
        self, source: Graphs, target: Nodes, origin: Tensor, literal: Tensor, is_kept: Tensor
    ) -> Chosen:
        """Returns the features that each target node with a lemma may have.

        Those of a node that translates the source node `origin` follow from that one's. Any other
        keeps what its rule saw.
        """
        strings = source.strings
        node = where(origin >= 0)
        origin_of_node = origin[node]
        own = target.features[node]
        of_source = source.features[origin_of_node]
        context = _feature_context(source, origin_of_node, target, node)
        chosen = self.feature_choices.best(strings, context, _FEATURES_TRIED, 0.02)
        brought = (own * (literal[node] != EMPTY))[chosen.row]
        chosen = replace(chosen, outcome=strings.map(merged_features, chosen.outcome, brought))

        unseen = chosen.missing(len(node))
        plain = strings.map(only_features, own[unseen], _MEANING, False)
        meaning = strings.map(only_features, of_source[unseen], _MEANING)
        chosen = chosen.including(
            Chosen.certain(unseen, strings.map(merged_features, plain, meaning))
        )

        is_negated = is_kept[origin_of_node] & strings.holds(str.__contains__, of_source, _NEGATED)
        negated = where(is_negated)
        negations = Chosen.certain(negated, torch.full_like(negated, strings[_NEGATED]))
        sentence = source.node_to_sentence[origin_of_node[chosen.row]]
        is_closed = _stops_inside_quotes(source)[sentence]
        unstopped = strings.map(only_features, chosen.outcome, ("End",), False)
        chosen = replace(chosen, outcome=torch.where(is_closed, unstopped, chosen.outcome))
        context = _sign_context(source, origin_of_node, target, node)
        for more in (negations, self.sign_choices.best(strings, context, 2, 0.05)):
            chosen = _combined(strings, chosen, more, len(node))
        inserted = where((origin < 0) & (target.lemma != EMPTY))
        return chosen.of_rows(node).including(Chosen.certain(inserted, target.features[inserted]))


def learn_tables(aligned: Aligned) -> dict[str, Any]:
    """Returns the tables that are counted on aligned graphs."""
    source, target, partner = aligned.source, aligned.target, aligned.partner
    strings = source.strings
    node = where(partner >= 0)
    image = partner[node]
    unsigned = strings.map(only_features, target.features[image], INNER_SIGNS, False)
    signs = strings.map(only_features, target.features[image], INNER_SIGNS)
    alike = node[(source.parent[node] < 0) == (target.parent[image] < 0)]
    relation_context = _relation_context(source, alike, target.tag[partner[alike]])

    kind, kept, seen = _shares(
        fertility_keys(source).flatten(), (partner >= 0).repeat_interleave(2)
    )
    fertility = KeyedRows.build(strings, kind, numbers=[(kept + 0.5) / (seen + 1)])
    lemma, dropped, seen = _shares(strings.digest(source.lemma), aligned.is_dropped)
    log_share = log_deleted_share(dropped, seen)
    is_common = seen >= DELETION_PRIOR
    return {
        "fertility": fertility,
        "deletions": KeyedRows.build(strings, lemma[is_common], numbers=[log_share[is_common]]),
        "relations": Choices.learn(strings, relation_context, target.relation[partner[alike]]),
        "features": Choices.learn(strings, _feature_context(source, node, target, image), unsigned),
        "signs": Choices.learn(strings, _sign_context(source, node, target, image), signs),
        "order": TransferOrder.learn(
            ordered_pairs(target, source.origin_of(aligned.source_partner))
        ),
    }


def fertility_keys(graphs: Graphs) -> Tensor:
    """Returns [node, 2]: the keys of its tag and of its kind of relation."""
    strings = graphs.strings
    return torch.stack([strings.digest(graphs.tag), strings.digest("\t", graphs.kind)], dim=1)


def _stops_inside_quotes(graphs: Graphs) -> Tensor:
    """Returns whether each sentence ends in a stop and a quotation mark, and so needs no other."""
    words = graphs.words
    last = words.offsets[1:] - 1
    has_stop = graphs.strings.among(words.form[last - 1], ".!?") & (words.position[last] > 0)
    return has_stop & graphs.strings.among(words.form[last], [f'{TIE}"', f"{TIE}'"])


def _shares(key: Tensor, holds: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Returns each distinct key, how often the mask holds for it, and how often it occurs."""
    first, row_to_key = distinct_rows([key])
    return key[first], segment_sum(holds.float(), row_to_key, len(first)), row_to_key.bincount()


def _relation_context(graphs: Graphs, node: Tensor, tag: Tensor) -> Context:
    parent = graphs.parent[node]
    lexical = tag, graphs.tag[parent], graphs.lemma[parent], graphs.lemma[node]
    return [graphs.kind[node], graphs.relation[node], *(own * (parent >= 0) for own in lexical)]


def _feature_context(source: Graphs, origin: Tensor, target: Nodes, node: Tensor) -> Context:
    strings = source.strings
    is_root = strings.ids(["False", "True"])[(target.kind[node] == strings[ROOT]).long()]
    meaning = strings.map(only_features, source.features, _MEANING)[origin]
    return [
        (target.tag[node], " ", is_root, " ", meaning),
        strings.map(only_features, source.features, INNER_SIGNS, False)[origin],
        target.kind[node],
        target.lemma[node],
        (source.relation[origin], " ", source.lemma[origin]),
    ]


def _sign_context(source: Graphs, origin: Tensor, target: Nodes, node: Tensor) -> Context:
    signs = source.strings.map(only_features, source.features, INNER_SIGNS)
    return [signs[origin], target.kind[node], source.relation[origin]]


def _combined(strings: Strings, chosen: Chosen, more: Chosen, rows: int) -> Chosen:
    """Returns the best combinations of one outcome from each, with the sum of their scores."""
    nothing = more.missing(rows)
    more = more.including(Chosen.certain(nothing, torch.zeros_like(nothing)))
    picks = more.by_row(rows).select(chosen.row)
    first = chosen.select(picks.value_to_row)
    second = more.select(picks.values)
    outcome = strings.map(merged_features, first.outcome, second.outcome)
    both = Chosen(first.row, outcome, first.score + second.score)
    return both.best_distinct(rows, _FEATURE_OPTIONS)


def _migrated(packed: Tensor) -> Bundle:
    """Returns the tables that formats 1 to 4 store as JSON."""
    stored = json_from_tensor(packed)
    numbers = {
        name: KeyedRows.of({key: [[value]] for key, value in stored.get(name, {}).items()}, 0, 1)
        for name in ("fertility", "deletions")
    }
    choices = {
        name: Choices.of_counts(stored.get(name, {}))
        for name in ("relations", "features", "signs", "raising")
    }
    dictionary = KeyedRows.of(stored["defaults"], 2, 2)
    return Bundle.of(**numbers, **choices, dictionary=dictionary, modals=KeyedRows.of({}, 0, 0))

"""Gives a source graph the shape that its translation usually has.

Annotation schemes and languages disagree on things that small mappings cannot mend. "From
Boston" depends on "to Denver" on one side and on "flight" on the other, so a node may be *raised*
to its grandparent. And French "devoir" governs the verb that English "must" depends on, so such a
*modal* is folded into its complement like any auxiliary. So is a *negator*, an adverb such as
French "non" that becomes "not": no rule could turn a node into a feature of its parent.
"""

from dataclasses import replace

import torch
from torch import Tensor, nn

from torchsmt.generate.choices import Choices, Context
from torchsmt.ops.groups import first_where, last_in_chain, marked, members_of
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.rules.keyed import KeyedRows
from torchsmt.storage.files import Bundle
from torchsmt.syntax.analysis import analyze, chunked
from torchsmt.syntax.concepts import MODAL, NEGATIONS, NEGATOR
from torchsmt.syntax.graphs import MODIFIERS, Graphs, base
from torchsmt.syntax.words import Words

_RAISE, _STAY = "raise", "stay"
_LEAST_USES = 5  # before a word may count as a modal or a negator
_MODAL_SHARE = 0.5  # of those that have a link, in which it is to an auxiliary or a negation


class Restructuring(nn.Module):
    def __init__(self, modals: Bundle, raising: Bundle, in_chunks: bool) -> None:
        super().__init__()
        self.modals = KeyedRows(modals)
        self.raising = Choices(raising)
        self.in_chunks = in_chunks

    def forward(self, words: Words, content: Tensor, absorbed: Tensor) -> Graphs:
        """Returns what `analyze` does, restructured."""
        words = self._with_modals_folded(words, content | absorbed)
        is_negator = self.modals.has(_negator_keys(words)) & _is_adverb(words)
        words = replace(words, label=words.label.masked_fill(is_negator, words.strings[NEGATOR]))
        words = chunked(words, absorbed) if self.in_chunks else words
        graphs = analyze(words, content, absorbed)

        node = _raisable(graphs)
        chosen = self.raising.best(words.strings, _raising_context(graphs, node), 1)
        raised = node[chosen.row[chosen.outcome == words.strings[_RAISE]]]
        if len(raised) == 0:
            return graphs
        # A raised node ends up beside the first of its ancestors that stays.
        pointer = positions(graphs.parent).index_copy(0, raised, graphs.parent[raised])
        parent = graphs.parent[last_in_chain(pointer)[raised]]
        head = words.head.index_copy(0, graphs.word[raised], graphs.word[parent])
        return analyze(replace(words, head=head), content, absorbed)

    def _with_modals_folded(self, words: Words, is_fixed: Tensor) -> Words:
        """The last complement of a chain of modals takes the first's place and its children."""
        strings = words.strings
        word = positions(words.head)
        complement = _complements(words)
        is_modal = (complement >= 0) & self.modals.has(strings.digest(words.lemma))
        is_modal = is_modal & ~is_fixed & ~is_fixed[complement]
        modals = where(is_modal)
        verb = last_in_chain(torch.where(is_modal, complement, word))
        first = last_in_chain(word.index_copy(0, complement[modals], modals))
        head = words.head[first]
        head = torch.where(is_modal, verb, torch.where(head >= 0, verb[head], -1))
        label = words.label[first].masked_fill(is_modal, strings[MODAL])
        return replace(words, head=head, label=label)


def learn_modals(source: Words, target: Words, links: Tensor) -> Bundle:
    """Returns the keys of the modals and of the negators. `links` are [link, 2], between words."""
    strings = source.strings
    is_auxiliary = strings.map(base, target.label) == strings["aux"]
    modals = _mostly_linked(
        strings.digest(source.lemma), _complements(source) >= 0, links, is_auxiliary
    )
    is_listed, is_negation = (
        strings.among(strings.map(str.lower, side.form), NEGATIONS) for side in (source, target)
    )
    negators = _mostly_linked(
        _negator_keys(source), _is_adverb(source) & ~is_listed, links, is_negation
    )
    return KeyedRows.build(strings, torch.cat([modals, negators]))


def _mostly_linked(key: Tensor, is_use: Tensor, links: Tensor, is_wanted: Tensor) -> Tensor:
    """Returns the keys of the source words whose uses are mostly linked to a wanted word."""
    has_wanted_link = marked(links[is_wanted[links[:, 1]], 0], len(key))
    uses = where(is_use & marked(links[:, 0], len(key)))
    first, use_to_key = distinct_rows([key[uses]])
    count = use_to_key.bincount(minlength=len(first))
    as_wanted = segment_sum(has_wanted_link[uses].long(), use_to_key, len(first))
    return key[uses[first[(count >= _LEAST_USES) & (as_wanted >= _MODAL_SHARE * count)]]]


def _negator_keys(words: Words) -> Tensor:
    return words.strings.digest(NEGATOR, "\t", words.lemma)


def _is_adverb(words: Words) -> Tensor:
    return words.label == words.strings["advmod"]


def learn_raising(source: Graphs, target: Graphs, partner: Tensor) -> Bundle:
    """`partner` has a target node for each source node, or -1."""
    node = _raisable(source)
    node = node[(partner[node] >= 0) & (partner[source.parent[node]] >= 0)]
    are_siblings = target.parent[partner[node]] == target.parent[partner[source.parent[node]]]
    outcome = source.strings.ids([_STAY, _RAISE])[are_siblings.long()]
    return Choices.learn(source.strings, _raising_context(source, node), outcome)


def _complements(words: Words) -> Tensor:
    """Returns each word's first open complement, or -1."""
    children = members_of(words.head, len(words))
    return first_where(children, words.label[children.values] == words.strings["xcomp"])


def _raisable(graphs: Graphs) -> Tensor:
    """Returns the nodes that may be raised. What stands close by a noun stays with it."""
    return where((graphs.depth > 1) & ~graphs.strings.among(graphs.kind, (*MODIFIERS, "Count")))


def _raising_context(graphs: Graphs, node: Tensor) -> Context:
    parent = graphs.parent[node]
    return [
        (graphs.relation[node], " ", graphs.tag[parent]),
        (graphs.tag[node], " ", graphs.relation[parent]),
        graphs.lemma[parent],
    ]

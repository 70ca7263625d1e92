"""What a node's words depend on besides the node itself."""

from dataclasses import dataclass
from operator import itemgetter

import torch
from torch import Tensor

from torchsmt.ops.groups import first_in_row, last_in_chain
from torchsmt.ops.ragged import positions
from torchsmt.ops.records import Records
from torchsmt.syntax.graphs import MODIFIERS, OBJECT, SUBJECT, Nodes, only_features


@dataclass(frozen=True)
class Described(Records):
    """Nodes in their setting. Every column holds strings."""

    lemma: Tensor
    tag: Tensor
    relation: Tensor
    kind: Tensor
    features: Tensor
    agreement: Tensor  # the features of what it agrees with, or else its kind of relation
    initial: Tensor  # the first letter of the word that an article would stand before, if known
    children: Tensor  # "0", "1" or "2", which stands for more too
    above: Tensor  # the parent's tag
    voice: Tensor  # "passive" if the parent is, so that a subject needs its "by"


def describe(nodes: Nodes) -> Described:
    strings = nodes.strings
    has_parent = nodes.parent >= 0
    return Described(
        lemma=nodes.lemma,
        tag=nodes.tag,
        relation=nodes.relation,
        kind=nodes.kind,
        features=nodes.features,
        agreement=_agreement(nodes),
        initial=_initial(nodes),
        children=strings.ids("012")[nodes.children.lengths.clamp(max=2)],
        above=nodes.tag[nodes.parent] * has_parent,
        voice=strings["passive"] * (nodes.is_passive[nodes.parent] & has_parent),
    )


def _initial(nodes: Nodes) -> Tensor:
    """That word is the node's own, or its one modifier: "an orange hat". Of several, any may be."""
    strings = nodes.strings
    children = nodes.children
    modifiers = children.keep(strings.among(nodes.kind, MODIFIERS)[children.values])
    modifier = first_in_row(modifiers)
    lemma = torch.where(modifier >= 0, nodes.lemma[modifier], nodes.lemma)
    initial = strings.map(str.lower, strings.map(itemgetter(slice(1)), lemma))
    return initial * (modifiers.lengths <= 1)


def _agreement(nodes: Nodes) -> Tensor:
    """A verb agrees with its subject, a modifier with its head, and a conjunct like the first."""
    strings = nodes.strings
    subject = torch.where(nodes.is_passive, nodes.argument(OBJECT), nodes.argument(SUBJECT))
    subject = torch.where(subject >= 0, subject, nodes.shared)
    subject = torch.where(strings.among(nodes.kind, ("Relative", "Acl")), nodes.parent, subject)
    is_verbal = strings.among(nodes.tag, ("VERB", "AUX"))
    is_verbal = is_verbal | strings.holds(str.__contains__, nodes.features, "Copula")
    as_subject = strings.map(only_features, nodes.features, ("Number", "Person"))
    as_subject = as_subject.masked_fill(nodes.argument("Conj") >= 0, strings["Number=Plur"])
    has_subject = is_verbal & (subject >= 0)

    shown = strings.map(only_features, nodes.features, ("Number", "Gender", "Definite"))
    as_head = strings.map("{} {}".format, shown, nodes.kind)
    is_modifier = strings.among(nodes.tag, ("ADJ", "DET")) & (nodes.parent >= 0)

    agreement = torch.where(is_modifier, as_head[nodes.parent], nodes.kind)
    agreement = torch.where(has_subject, as_subject[subject], agreement)
    is_conjunct = (nodes.kind == strings["Conj"]) & (nodes.parent >= 0)
    inherits = is_conjunct & ~has_subject & ~is_modifier
    return agreement[last_in_chain(torch.where(inherits, nodes.parent, positions(agreement)))]

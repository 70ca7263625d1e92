"""Semantic dependency graphs: content lemmas, deep relations and features, with no word order.

A graph is a tree plus the further edges that control and coordination add. `Graphs` holds a batch
as flat tensors, and `Graph` is one of them written out for people. `analysis.py` makes them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field
from functools import cached_property, lru_cache
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.ops.groups import first_where, last_in_chain
from torchsmt.ops.ragged import Ragged, positions
from torchsmt.syntax.words import Words
from torchsmt.text.strings import Strings

ROOT = "Root"
SUBJECT = "Dsub"
OBJECT = "Dobj"
MARKER, HELPER, SIGN = "marker", "helper", "sign"  # what a function word folds into
MODIFIERS = "Compound", "Attrib"  # the relations of words that stand close by a noun
PASSIVE = "Voice=Pass"

HELPER_FEATURES = "Definite", "Aux", "Voice", "Copula", "Neg", "Time"  # expressed by function words
INNER_SIGNS = "Before", "After"  # the commas and the like on either side of a node's word
SIGN_FEATURES = "End", "Quoted", "Aside", *INNER_SIGNS

_LARGEST_SIZE = 8  # of a subtree, as far as any model tells sizes apart


class Concept(NamedTuple):
    lemma: str
    tag: str
    relation: str  # to its parent, such as "Dsub" or "Obl:in"
    features: str  # sorted, as in "Definite=Def|Number=Plur"


@dataclass(frozen=True)
class Graph:
    """Parents come before their children. Node 0 is the root."""

    nodes: tuple[Concept, ...]
    parents: tuple[int, ...]
    shared: Mapping[int, int] = field(default_factory=dict)  # a predicate's borrowed subject

    def __len__(self) -> int:
        return len(self.nodes)

    @cached_property
    def children(self) -> list[list[int]]:
        below: list[list[int]] = [[] for _ in self.nodes]
        for node, parent in enumerate(self.parents[1:], 1):
            below[parent].append(node)
        return below

    def __str__(self) -> str:
        lines = []
        stack = [(0, "")]
        while stack:
            node, indent = stack.pop()
            concept = self.nodes[node]
            lines.append(f"{indent}{concept.relation} {concept.lemma} {concept.features}".rstrip())
            if node in self.shared:
                lines.append(f"{indent}  {SUBJECT} = {self.nodes[self.shared[node]].lemma}")
            stack += [(child, f"{indent}  ") for child in reversed(self.children[node])]
        return "\n".join(lines)


@dataclass(frozen=True)
class Nodes:
    """The nodes of many graphs. Every tensor is [node], and the first four hold strings."""

    strings: Strings
    lemma: Tensor
    tag: Tensor
    relation: Tensor
    features: Tensor
    parent: Tensor  # -1 for a root
    children: Ragged

    def __len__(self) -> int:
        return len(self.lemma)

    @cached_property
    def kind(self) -> Tensor:
        """The relation without its marker."""
        return self.strings.map(base, self.relation)

    @cached_property
    def is_passive(self) -> Tensor:
        return self.strings.holds(str.__contains__, self.features, PASSIVE)

    @cached_property
    def size(self) -> Tensor:
        """The nodes of its subtree, counted up to 8."""
        size = torch.ones_like(self.parent)
        child_to_parent = self.children.value_to_row
        for _ in range(_LARGEST_SIZE - 1):
            size = torch.ones_like(size).index_add(0, child_to_parent, size[self.children.values])
        return size.clamp(max=_LARGEST_SIZE)

    def argument(self, kind: str) -> Tensor:
        """Returns each node's first child under a relation of this kind, or -1."""
        return first_where(self.children, self.kind[self.children.values] == self.strings[kind])

    @cached_property
    def shared(self) -> Tensor:
        """The subject that a controlled or coordinated verb borrows if it has none, or -1."""
        strings = self.strings
        subject = self.argument(SUBJECT)
        borrows = (self.tag == strings["VERB"]) & strings.among(self.kind, ("Xcomp", "Conj"))
        borrows = borrows & (subject < 0) & (self.parent >= 0)
        parents_object = self.argument(OBJECT)[self.parent]
        takes_object = (self.kind == strings["Xcomp"]) & (parents_object >= 0)
        controller = torch.where(takes_object, parents_object, subject[self.parent])
        controller = controller.masked_fill(~borrows, -1)
        asks_parent = borrows & (controller < 0)
        return controller[last_in_chain(torch.where(asks_parent, self.parent, positions(subject)))]

    def graph(self, start: int, end: int) -> Graph:
        """Returns the graph that has these nodes."""
        columns = self.lemma, self.tag, self.relation, self.features
        concepts = map(Concept, *(self.strings.spell(column[start:end]) for column in columns))
        parents = (self.parent[start:end] - start).clamp(min=-1).tolist()
        subjects = enumerate((self.shared[start:end] - start).tolist())
        shared = {node: subject for node, subject in subjects if subject >= 0}
        return Graph(tuple(concepts), tuple(parents), shared)


@dataclass(frozen=True)
class Graphs(Nodes):
    """A graph for each sentence, with its nodes in preorder, and how it stood in the sentence.

    The batch "the dog sleeps", "birds sing" has the nodes sleep, dog, sing and bird:

        offsets = [0, 2, 4]        word  = [2, 1, 4, 3]
        parent  = [-1, 0, -1, 2]   owner = [1, 1, 0, 3, 2]
    """

    offsets: Tensor  # [sentence + 1]
    depth: Tensor  # [node]
    word: Tensor  # [node]
    words: Words
    owner: Tensor  # [word]: the node that it is, or is folded into
    role: Tensor  # [word]: a string, which is empty for a content word

    @property
    def roots(self) -> Tensor:
        return self.offsets[:-1]

    @cached_property
    def node_to_sentence(self) -> Tensor:
        return self.words.sentence[self.word]

    @cached_property
    def position(self) -> Tensor:
        """[node]: of its word in the sentence."""
        return self.words.position[self.word]

    def origin_of(self, node: Tensor) -> Tensor:
        """Returns [row, 3]: each node's position, relation and lemma, or for node -1 none."""
        columns = torch.stack([self.position + 1, self.relation, self.lemma], dim=1)
        return columns[node] * (node >= 0)[:, None] - node.new_tensor([1, 0, 0])

    def of_sentence(self, sentence: int) -> Graph:
        return self.graph(*self.offsets[sentence : sentence + 2].tolist())


@lru_cache(maxsize=1 << 14)
def base(relation: str) -> str:
    return relation.partition(":")[0]


@lru_cache(maxsize=1 << 14)
def as_root(relation: str) -> str:
    """A root keeps its marker: "Obl:in" becomes "Root:in", as in "He is in a bar"."""
    return ROOT + relation.removeprefix(base(relation))


def read_features(features: str) -> dict[str, str]:
    return dict(item.partition("=")[::2] for item in features.split("|") if "=" in item)


@lru_cache(maxsize=1 << 16)
def only_features(features: str, names: tuple[str, ...], keep: bool = True) -> str:
    return "|".join(
        item for item in features.split("|") if (item.partition("=")[0] in names) == keep
    )


def write_features(features: Mapping[str, str]) -> str:
    return "|".join(f"{name}={value}" for name, value in sorted(features.items()))


@lru_cache(maxsize=1 << 16)
def merged_features(first: str, second: str) -> str:
    """Where both have a feature, the second's value holds."""
    return write_features(read_features(f"{first}|{second}"))

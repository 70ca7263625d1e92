"""Flat graphs, links and options from short descriptions."""

from dataclasses import replace

import torch

from tests.toy import tree_of
from torchsmt.ops.groups import members_of
from torchsmt.ops.ragged import Ragged
from torchsmt.rules.keyed import KeyedRows
from torchsmt.syntax.analysis import analyze
from torchsmt.syntax.graphs import Graphs
from torchsmt.syntax.words import Words
from torchsmt.systems.transfer.alignment import Aligned, align_graphs
from torchsmt.systems.transfer.options import Options
from torchsmt.text.strings import Strings


def graphs_of(texts, strings=None, features=None):
    """From "lemma/TAG/parent/relation ...", with 1-based parents before their children."""
    words = Words.of(list(map(tree_of, texts)), strings or Strings())
    strings = words.strings
    node = torch.arange(len(words))
    depth = torch.zeros_like(node)
    for child, parent in enumerate(words.head.tolist()):
        depth[child] = depth[parent] + 1 if parent >= 0 else 0
    return Graphs(
        strings=strings,
        lemma=words.form,
        tag=words.tag,
        relation=words.label,
        features=strings.ids(features or [""] * len(words)),
        parent=words.head,
        children=members_of(words.head, len(words)),
        offsets=words.offsets,
        depth=depth,
        word=node,
        words=words,
        owner=node,
        role=torch.zeros_like(node),
    )


def analyzed(trees, strings=None):
    return analyze(Words.of(trees, strings or Strings()))


def aligned(source, target, links):
    """`links` are between the words of the whole batch."""
    return align_graphs(source, target, torch.tensor(links), KeyedRows(KeyedRows.of({}, 2, 2)))


def partnered(source, target, partner):
    links = [(node, image) for node, image in enumerate(partner) if image >= 0]
    return Aligned(source, target, torch.tensor(partner), torch.tensor(links))


def options_of(graphs, described, **columns):
    """From (members, pieces), where a piece is (lemma, relation, parent, source)."""
    strings = graphs.strings
    pieces = [
        [
            [strings[lemma], strings["X"], strings[relation], 0, *rest]
            for lemma, relation, *rest in own
        ]
        for _, own in described
    ]
    members = Ragged.from_lists(members for members, _ in described)
    options = Options.of(graphs, members, Ragged.from_tuples(pieces, 6))
    return replace(options, **columns)

"""Beyond the paper: how well a path's order of source words suits their syntax."""

import math

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmt.features.contract import Edges, LocalFeature
from torchsmt.features.word_order import WordOrder, close_pairs
from torchsmt.ops.ragged import Ragged, expand_ranges, offsets_of
from torchsmt.ops.segments import segment_sum
from torchsmt.syntax.sentence import trees_of
from torchsmt.text.vocabulary import Vocabulary

_WINDOW_BITS = 62


class SourceOrder(LocalFeature):
    """The log probability of the order of all close pairs of source words.

    A lattice edge settles the order of its words against all that are still uncovered, and its
    links settle their order among themselves.
    """

    meaning = "probability of this order of the source words"
    outputs = {"log_probability": 0.02}

    def __init__(self, model: WordOrder, vocabulary: Vocabulary) -> None:
        super().__init__()
        self.model = model
        self.vocabulary = vocabulary

    def forward(self, edges: Edges) -> Tensor:
        trees = trees_of(edges.sentences, self.vocabulary, self.model.weight.device)
        left, right = close_pairs(trees)
        x, order = torch.cat([left, right]).sort(stable=True)
        y = torch.cat([right, left])[order]
        odds = self.model.precedes(trees, x, y)
        partners = Ragged.from_rows(x, x, len(trees.head))

        base = trees.words.offsets[edges["sentence"]]
        width = edges["end"] - edges["start"]
        word_to_edge, word = expand_ranges(base + edges["start"], width)
        row, pair = expand_ranges(partners.offsets[word], partners.lengths[word])
        edge = word_to_edge[row]
        other = trees.position[y[pair]]
        bit = other - edges["gap"][edge]
        covered = (bit < 0) | ((edges["window"][edge] >> bit.clamp(0, _WINDOW_BITS)) & 1 == 1)
        inside = (edges["start"][edge] <= other) & (other < edges["end"][edge])

        links = edges["links"]
        linked = offsets_of(width)[links.value_to_row] + links.values[:, 0]
        total, times = (
            segment_sum(v.float(), linked, len(word))
            for v in (links.values[:, 1], torch.ones_like(linked))
        )
        place = torch.where(times > 0, total / times, math.nan)
        lead = place[(row + y[pair] - x[pair]) * inside] - place[row]
        # Within a phrase, a pair that the links leave open takes its likelier order.
        first = torch.where(
            lead.abs() > 0, lead > 0, (odds[pair] > 0) | ((odds[pair] == 0) & (x[pair] < y[pair]))
        )
        counted = torch.where(inside, first, ~covered)
        return segment_sum(logsigmoid(odds)[pair] * counted, edge, len(edges))[:, None]

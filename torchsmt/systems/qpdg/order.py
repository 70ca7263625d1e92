"""Beyond the paper: how well a path's order of source words suits their syntax."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from torchsmt.features.contract import Edges, LocalFeature
from torchsmt.features.word_order import WordOrder, close_pairs
from torchsmt.ops.ragged import Ragged, expand_ranges, offsets_of
from torchsmt.ops.segments import segment_sum
from torchsmt.syntax.sentence import trees_of
from torchsmt.syntax.trees import Trees
from torchsmt.text.vocabulary import Vocabulary

_WINDOW_BITS = 62


class _OrderedPairs(NamedTuple):
    """Ordered pairs of close source words, as nodes of the trees, sorted by `node`.

    The close pairs {0, 1} and {0, 2} give `node` [0, 0, 1, 2] and `partner` [1, 2, 0, 0].
    """

    node: Tensor
    partner: Tensor
    log_odds: Tensor  # that the node is translated before its partner


class SourceOrder(LocalFeature):
    """The log probability of the order of all close pairs of source words.

    A lattice edge settles the order of its words against all that are still uncovered, and its
    word links settle their order among themselves.
    """

    meaning = "probability of this order of the source words"
    outputs = {"log_probability": 0.02}

    def __init__(self, model: WordOrder, vocabulary: Vocabulary) -> None:
        super().__init__()
        self.model = model
        self.vocabulary = vocabulary

    def forward(self, edges: Edges) -> Tensor:
        trees = trees_of(edges.sentences, self.vocabulary, self.model.weight.device)
        pairs = self._ordered_pairs(trees)
        node_to_pairs = Ragged.from_rows(pairs.node, pairs.node, len(trees.head))

        # A word is one source word of one edge.
        first_node = trees.words.offsets[edges["sentence"]] + edges["start"]
        width = edges["end"] - edges["start"]
        word_to_edge, word_to_node = expand_ranges(first_node, width)

        # From here on there is one row for each word and each of its partners.
        first_pair = node_to_pairs.offsets[word_to_node]
        word, pair = expand_ranges(first_pair, node_to_pairs.lengths[word_to_node])
        edge = word_to_edge[word]
        partner_position = trees.position[pairs.partner[pair]]
        is_covered = _is_covered(partner_position, edges["gap"][edge], edges["window"][edge])
        is_from_start = edges["start"][edge] <= partner_position
        is_before_end = partner_position < edges["end"][edge]
        is_in_phrase = is_from_start & is_before_end

        target_position = _mean_target_positions(edges["links"], width, len(word_to_node))
        # A partner outside the phrase reads word 0, and the result is not used.
        partner_word = (word + pairs.partner[pair] - pairs.node[pair]) * is_in_phrase
        target_distance = target_position[partner_word] - target_position[word]
        precedes_in_phrase = _precedes_in_phrase(target_distance, pairs, pair)

        # Each pair is counted once, by the word that is translated first.
        precedes = torch.where(is_in_phrase, precedes_in_phrase, ~is_covered)
        log_probability = logsigmoid(pairs.log_odds)[pair] * precedes
        return segment_sum(log_probability, edge, len(edges))[:, None]

    def _ordered_pairs(self, trees: Trees) -> _OrderedPairs:
        """Returns every close pair of source words in both orders, with the model's log odds."""
        left, right = close_pairs(trees)
        node, order = torch.cat([left, right]).sort(stable=True)
        partner = torch.cat([right, left])[order]
        return _OrderedPairs(node, partner, self.model.precedes(trees, node, partner))


def _is_covered(position: Tensor, gap: Tensor, window: Tensor) -> Tensor:
    """Returns whether a coverage, as in `phrase.moves`, includes each source position.

    Gap 2 with the window 0b100 covers the positions 0, 1 and 4.
    """
    bit = position - gap
    is_before_gap = bit < 0
    is_set_in_window = (window >> bit.clamp(0, _WINDOW_BITS)) & 1 == 1
    return is_before_gap | is_set_in_window


def _mean_target_positions(links: Ragged, width: Tensor, word_count: int) -> Tensor:
    """Returns, for the source words of all edges end to end, the mean position of their links.

    An unlinked word gets NaN. Two words with the links (0, 1) and (0, 2) give [1.5, NaN].
    """
    link_to_word = offsets_of(width)[links.value_to_row] + links.values[:, 0]
    position_sum = segment_sum(links.values[:, 1].float(), link_to_word, word_count)
    link_count = segment_sum(torch.ones_like(link_to_word).float(), link_to_word, word_count)
    return torch.where(link_count > 0, position_sum / link_count, math.nan)


def _precedes_in_phrase(target_distance: Tensor, pairs: _OrderedPairs, pair: Tensor) -> Tensor:
    """Returns whether a word is translated before a partner that is in the same phrase.

    `target_distance` says how far the partner's translation follows the word's. A pair that the
    links leave open takes its likelier order, or at even odds its source order.
    """
    links_decide = target_distance.abs() > 0  # false for NaN too
    is_likelier = pairs.log_odds[pair] > 0
    is_even = pairs.log_odds[pair] == 0
    is_source_order = pairs.node[pair] < pairs.partner[pair]
    precedes_by_model = is_likelier | (is_even & is_source_order)
    return torch.where(links_decide, target_distance > 0, precedes_by_model)

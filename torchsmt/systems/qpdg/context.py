"""Beyond the paper: how well a phrase's words suit the syntactic context of their source words.

A logistic model tells a source word's real translations from those that the same word has elsewhere
in the corpus. Its log odds say how much likelier the context makes a translation.
"""

import torch
from torch import Tensor

from torchsmt.features.contract import Edges, LocalFeature
from torchsmt.features.hashed import HashedLogistic, Templates
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import Ragged, expand_ranges, next_where, positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.syntax.sentence import trees_of
from torchsmt.syntax.trees import Trees
from torchsmt.text.vocabulary import BOS, Vocabulary

_NOTHING = BOS  # the translation of a source word that has no link
_NEGATIVES = 2
_SLICE = 500_000


def _templates(trees: Trees, node: Tensor, word: Tensor) -> Templates:
    words = trees.words.values
    last = len(trees.head) - 1

    def near(offset: int) -> Tensor:
        other = (node + offset).clamp(0, last)
        inside = (other == node + offset) & (
            trees.node_to_sentence[other] == trees.node_to_sentence[node]
        )
        return words[other] * inside

    first, final = (child[node] for child in trees.outermost_words)
    head = trees.head[node]
    above, above_tag, above_label = (
        column[head] * (head >= 0) for column in (words, trees.tag, trees.label)
    )
    root = trees.roots[trees.node_to_sentence[node]]
    own = words[node]
    label = trees.label[node]
    window = {offset: near(offset) for offset in (-4, -3, -2, -1, 1, 2, 3, 4)}
    contexts = *(window[offset] for offset in (-2, -1, 1, 2)), above, first, final, words[root]
    sentence = trees.node_to_sentence[node]
    start = trees.words.offsets[sentence]
    end = trees.words.offsets[sentence + 1]
    ending = [words[torch.maximum(end - back, start)] for back in (1, 2, 3, 4)]
    return [
        *((word, own, context) for context in (*contexts, label, above_label)),
        *((word, context) for context in contexts),
        (word, label, trees.tag[node], above_tag),
        (word, label, above_label),
        *((word, own, window[a], window[b]) for a, b in ((-2, -1), (-1, 1), (1, 2))),
        *((word, window[a], window[b]) for a, b in ((-4, -3), (-2, -1), (1, 2), (3, 4))),
        (word, own, window[1], window[2], window[3]),
        (word, words[start]),
        (word, *ending[:2]),
        (word, *ending[1:]),
    ]


def _translations(
    first: Tensor, width: Tensor, target: Ragged, links: Ragged
) -> tuple[Tensor, Tensor, Tensor]:
    """For spans of nodes with their words and links: (span, node, word) of every translation.

    An unlinked target word counts for the node of the next linked word, or else of the span's last.
    """
    span, node = expand_ranges(first, width)
    row = links.value_to_row
    count = len(target.values)
    token = target.offsets[row] + links.values[:, 1]
    linked = first[row] + links.values[:, 0]
    owner = torch.full_like(target.values, -1).scatter_reduce(0, token, linked, "amax")
    following = next_where(owner >= 0)
    lone = where(owner < 0)
    token_to_span = target.value_to_row
    lone_span = token_to_span[lone]
    inside = following[lone] < target.offsets[1:][lone_span]
    host = torch.where(
        inside, owner[following[lone].clamp(max=count - 1)], (first + width - 1)[lone_span]
    )
    place = width.cumsum(0)[row] - width[row] + links.values[:, 0]
    silent = where(segment_sum(torch.ones_like(place), place, len(node)) == 0)
    words = torch.cat(
        [target.values[token], target.values[lone], torch.full_like(silent, _NOTHING)]
    )
    return torch.cat([row, lone_span, span[silent]]), torch.cat([linked, host, node[silent]]), words


def learn_context(trees: Trees, target: Ragged, links: Ragged, bits: int) -> Tensor:
    """The weights of `SourceContext`."""
    _, node, word = _translations(trees.words.offsets[:-1], trees.words.lengths, target, links)
    source, order = trees.words.values[node].sort(stable=True)
    node = node[order]
    word = word[order]
    random = torch.Generator().manual_seed(0)
    start = torch.searchsorted(source, source)
    end = torch.searchsorted(source, source, right=True)
    draws = torch.randint(1 << 40, (_NEGATIVES, len(node)), generator=random)
    noise = word[start + draws % (end - start)].flatten()
    node = node.repeat(_NEGATIVES)
    word = word.repeat(_NEGATIVES)
    differs = where(noise != word)  # a pair of equal examples would teach nothing
    node = node[differs].repeat(2)
    word = torch.cat([word[differs], noise[differs]])
    batches = (
        _templates(trees, *part)
        for part in zip(node.split(_SLICE), word.split(_SLICE), strict=True)
    )
    return HashedLogistic.fit(batches, positions(node) < len(differs), bits)


class SourceContext(LocalFeature):
    meaning = "how the words suit their source's context"
    outputs = {"log_odds": 0.01}

    def __init__(self, weight: Tensor, vocabulary: Vocabulary) -> None:
        super().__init__()
        self.model = HashedLogistic(weight)
        self.vocabulary = vocabulary

    def forward(self, edges: Edges) -> Tensor:
        trees = trees_of(edges.sentences, self.vocabulary, self.model.weight.device)
        first = trees.words.offsets[edges["sentence"]] + edges["start"]
        edge, node, word = _translations(
            first, edges["end"] - edges["start"], edges.target, edges["links"]
        )
        word = word * (
            word < len(edges.vocabulary.base)
        )  # the ids of new words depend on the batch
        rows, which = distinct_rows([node, word])
        odds = self.model(_templates(trees, node[rows], word[rows]))
        return segment_sum(odds[which], edge, len(edges))[:, None]

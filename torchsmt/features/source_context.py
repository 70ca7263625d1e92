"""How well a rule's words suit the syntactic context of their source words.

A logistic model tells a source word's real translations from those that the same word has elsewhere
in the corpus. Its log odds say how much likelier the context makes a translation.

A *node* is a source word, numbered as in `Trees`.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.features.contract import Edges, LocalFeature
from torchsmt.features.hashed import HashedLogistic, Templates
from torchsmt.ops.groups import marked
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import Ragged, next_where, positions, where
from torchsmt.ops.segments import segment_sum
from torchsmt.syntax.sentence import trees_of
from torchsmt.syntax.trees import Trees
from torchsmt.text.vocabulary import BOS, Vocabulary

context_part = "source-context-{}".format  # the name of the part with up to 2**bits weights

_NO_TRANSLATION = BOS  # stands as the translation of a source word that has no link
_NEGATIVES = 2  # false translations drawn for each real one
_BATCH_EXAMPLES = 500_000
_NEIGHBOUR_OFFSETS = (-4, -3, -2, -1, 1, 2, 3, 4)


class _Translations(NamedTuple):
    """Source words, each with one target word that translates it."""

    span: Tensor  # the phrase pair or sentence pair that holds both
    node: Tensor
    target_word: Tensor


def _templates(trees: Trees, node: Tensor, target_word: Tensor) -> Templates:
    """Returns the model's feature templates for translating each node as each target word.

    A template's place in the list is part of its hash, so stored weights depend on this order.
    """
    words = trees.words.values
    source_word = words[node]  # [example], as are all the attributes below
    label = trees.label[node]
    tag = trees.tag[node]

    head = trees.head[node]
    head_word = words[head] * (head >= 0)
    head_tag = trees.tag[head] * (head >= 0)
    head_label = trees.label[head] * (head >= 0)
    node_to_first_child_word, node_to_last_child_word = trees.outermost_words
    first_child_word = node_to_first_child_word[node]
    last_child_word = node_to_last_child_word[node]
    root_word = words[trees.roots[trees.node_to_sentence[node]]]

    near = {offset: _neighbour_word(trees, node, offset) for offset in _NEIGHBOUR_OFFSETS}
    opening_word, closing_words = _sentence_boundary_words(trees, node)
    context_words = [
        near[-2],
        near[-1],
        near[1],
        near[2],
        head_word,
        first_child_word,
        last_child_word,
        root_word,
    ]
    return [
        *((target_word, source_word, context_word) for context_word in context_words),
        (target_word, source_word, label),
        (target_word, source_word, head_label),
        *((target_word, context_word) for context_word in context_words),
        (target_word, label, tag, head_tag),
        (target_word, label, head_label),
        (target_word, source_word, near[-2], near[-1]),
        (target_word, source_word, near[-1], near[1]),
        (target_word, source_word, near[1], near[2]),
        (target_word, near[-4], near[-3]),
        (target_word, near[-2], near[-1]),
        (target_word, near[1], near[2]),
        (target_word, near[3], near[4]),
        (target_word, source_word, near[1], near[2], near[3]),
        (target_word, opening_word),
        (target_word, *closing_words[:2]),
        (target_word, *closing_words[1:]),
    ]


def _neighbour_word(trees: Trees, node: Tensor, offset: int) -> Tensor:
    """Returns the word `offset` places after each node, or 0 if that is outside its sentence."""
    last_node = len(trees.head) - 1
    neighbour = (node + offset).clamp(0, last_node)
    is_in_batch = neighbour == node + offset
    is_in_sentence = trees.node_to_sentence[neighbour] == trees.node_to_sentence[node]
    return trees.words.values[neighbour] * (is_in_batch & is_in_sentence)


def _sentence_boundary_words(trees: Trees, node: Tensor) -> tuple[Tensor, list[Tensor]]:
    """Returns the first word of each node's sentence, and its last four words from the end back.

    The first word stands in for those that a short sentence lacks.
    """
    words = trees.words.values
    sentence = trees.node_to_sentence[node]
    start = trees.words.offsets[sentence]
    end = trees.words.offsets[sentence + 1]
    closing_words = [words[torch.maximum(end - back, start)] for back in (1, 2, 3, 4)]
    return words[start], closing_words


def _translations(nodes: Ragged, target: Ragged, links: Ragged) -> _Translations:
    """Returns every word translation within spans, given their nodes, target words and links.

    The span [a, b, c] with the target [x, y, z] and the one link (b, y) gives, in this order:

        (b, y)                   the links
        (b, x), (c, z)           the unlinked target words
        (a, none), (c, none)     the unlinked source words
    """
    link_to_span = links.value_to_row
    link_to_token = target.offsets[link_to_span] + links.values[:, 1]
    link_to_place = nodes.offsets[link_to_span] + links.values[:, 0]
    link_to_node = nodes.values[link_to_place]
    linked = _Translations(link_to_span, link_to_node, target.values[link_to_token])
    insertions = _unlinked_target_words(nodes, target, link_to_token, link_to_node)
    unlinked = where(~marked(link_to_place, len(nodes.values)))
    nothing = torch.full_like(unlinked, _NO_TRANSLATION)
    deletions = _Translations(nodes.value_to_row[unlinked], nodes.values[unlinked], nothing)
    return _Translations(
        span=torch.cat([linked.span, insertions.span, deletions.span]),
        node=torch.cat([linked.node, insertions.node, deletions.node]),
        target_word=torch.cat([linked.target_word, insertions.target_word, deletions.target_word]),
    )


def _unlinked_target_words(
    nodes: Ragged, target: Ragged, link_to_token: Tensor, link_to_node: Tensor
) -> _Translations:
    """Returns each unlinked target word with the node that it counts for.

    That is the node of the next linked word in its span, or else the span's last node.
    """
    no_node = torch.full_like(target.values, -1)
    token_to_node = no_node.scatter_reduce(0, link_to_token, link_to_node, "amax")
    token_to_next_linked = next_where(token_to_node >= 0)
    unlinked = where(token_to_node < 0)
    unlinked = unlinked[nodes.lengths[target.value_to_row[unlinked]] > 0]
    span = target.value_to_row[unlinked]

    next_is_in_span = token_to_next_linked[unlinked] < target.offsets[1:][span]
    last_token = len(target.values) - 1
    next_linked_node = token_to_node[token_to_next_linked[unlinked].clamp(max=last_token)]
    span_to_last_node = nodes.values[nodes.offsets[1:] - 1]
    node = torch.where(next_is_in_span, next_linked_node, span_to_last_node[span])
    return _Translations(span, node, target.values[unlinked])


def learn_context(trees: Trees, target: Ragged, links: Ragged, bits: int) -> Tensor:
    """Returns the weights of `SourceContext`, learned from a parsed and word-aligned corpus."""
    _, node, real_word = _translations(
        trees.words.with_values(positions(trees.head)), target, links
    )
    source_word, order = trees.words.values[node].sort(stable=True)
    node = node[order]
    real_word = real_word[order]

    false_word = _draw_false_translations(source_word, real_word)
    node = node.repeat(_NEGATIVES)
    real_word = real_word.repeat(_NEGATIVES)
    differing = where(false_word != real_word)  # a pair of equal examples would teach nothing

    # The examples are all the real translations, and then as many false ones.
    node = node[differing].repeat(2)
    target_word = torch.cat([real_word[differing], false_word[differing]])
    is_real = positions(node) < len(differing)
    batches = zip(node.split(_BATCH_EXAMPLES), target_word.split(_BATCH_EXAMPLES), strict=True)
    templates = (_templates(trees, nodes, target_words) for nodes, target_words in batches)
    return HashedLogistic.fit(templates, is_real, bits)


def _draw_false_translations(source_word: Tensor, target_word: Tensor) -> Tensor:
    """Returns [draw * example]: the translations of random examples with the same source word.

    `source_word` must be sorted, so that the examples of each word are one run.
    """
    generator = torch.Generator().manual_seed(0)
    run_start = torch.searchsorted(source_word, source_word)
    run_end = torch.searchsorted(source_word, source_word, right=True)
    draws = torch.randint(1 << 40, (_NEGATIVES, len(source_word)), generator=generator)
    drawn_example = run_start + draws % (run_end - run_start)  # [draw, example]
    return target_word[drawn_example].flatten()


class SourceContext(LocalFeature):
    """The log odds of an edge's word translations in their source context, summed."""

    meaning = "how the words suit their source's context"

    def __init__(self, weight: Tensor, vocabulary: Vocabulary, initial: float = 0.01) -> None:
        super().__init__()
        self.outputs = {"log_odds": initial}
        self.model = HashedLogistic(weight)
        self.vocabulary = vocabulary

    def forward(self, edges: Edges) -> Tensor:
        device = self.model.weight.device
        trees = edges.once(self, lambda: trees_of(edges.sentences, self.vocabulary, device))
        source = edges["source"]
        first_node = trees.words.offsets[edges["sentence"]]
        nodes = source.with_values(first_node[source.value_to_row] + source.values)
        edge, node, target_word = _translations(nodes, edges.target, edges["links"])

        # The ids of new words depend on the batch, so all of them become 0.
        is_known = target_word < len(edges.vocabulary.base)
        target_word = target_word * is_known

        distinct, translation_to_distinct = distinct_rows([node, target_word])
        log_odds = self.model(_templates(trees, node[distinct], target_word[distinct]))
        return segment_sum(log_odds[translation_to_distinct], edge, len(edges))[:, None]

"""The maximum entropy model of whether two words head corresponding subtrees.

The model is equation 1 in section 3.2, and its inputs are the heuristics of section 3.3.
"""

import math
from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchsmt.align.links import linked_tokens
from torchsmt.align.model1 import TranslationTable
from torchsmt.features.loglinear import weighted_sum
from torchsmt.ops.hashing import pair_key, split_key
from torchsmt.ops.ragged import Ragged, length_batches, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.progress import log
from torchsmt.syntax.trees import Trees

HEURISTICS = "inside", "outside", "penalty", "entropy", "template", "probability", "linked"

_TEMPLATE_SHARE = 0.2  # the share of a source tag's links that makes a pair of tags a template
_PRIOR_STRENGTH = 0.1  # the factor on the squared weights in the loss
_TRAINING_WORDS = 20_000
_BATCH_WORDS = 10_000
_ALIGNER_ODDS = 9  # that the aligner is right about a pair, where nothing else is known


@dataclass(frozen=True)
class WordPairs(Records):
    """Pairs of a source and a target node, with the probability that their subtrees correspond."""

    source: Tensor  # [pair]
    target: Tensor
    probability: Tensor


class Heuristics:
    """Computes the `HEURISTICS` for pairs of words in parallel trees.

    `source_given_target` is Model 1's P(f | e), with English as the target. `templates` are the
    pairs of tags that are likely to match, as `pair_key`s.
    """

    def __init__(
        self,
        source: Trees,
        target: Trees,
        links: Ragged,
        source_given_target: TranslationTable,
        templates: Tensor | None = None,  # by default those of these trees
    ) -> None:
        self.source = source
        self.target = target
        self.links = links
        self.source_given_target = source_given_target
        self.entropy = _translation_entropy(source_given_target, target)  # [target word]
        likely_tags = _likely_tag_pairs(source, target, links)
        self.templates = likely_tags if templates is None else templates

    def __call__(self, sentences: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """Scores all pairs of words in these sentence pairs.

        Returns each pair's source node, its target node, and the values as [pair, heuristic].
        """
        source_nodes = _padded_nodes(self.source, sentences)  # [sentence, source position]
        target_nodes = _padded_nodes(self.target, sentences)  # [sentence, target position]
        links = self.links.select(sentences)
        linked = self.entropy.new_zeros(
            (len(sentences), source_nodes.shape[1], target_nodes.shape[1])
        )
        linked[links.value_to_row, links.values[:, 0], links.values[:, 1]] = 1
        source_subtrees = _subtree_matrix(self.source, source_nodes)
        target_subtrees = _subtree_matrix(self.target, target_nodes)
        inside, outside, penalty = _link_counts(linked, source_subtrees, target_subtrees)

        is_pair = (source_nodes >= 0)[:, :, None] & (target_nodes >= 0)[:, None]
        sentence, source_position, target_position = is_pair.nonzero().unbind(1)  # [pair]
        source = source_nodes[sentence, source_position]
        target = target_nodes[sentence, target_position]
        source_word = self.source.words.values[source]
        target_word = self.target.words.values[target]
        tag_pair = pair_key(self.source.tag[source], self.target.tag[target])

        cell = sentence, source_position, target_position
        columns = [  # in the order of `HEURISTICS`
            inside[cell],
            outside[cell],
            penalty[cell],
            self.entropy[target_word],
            torch.isin(tag_pair, self.templates).float(),
            self.source_given_target(target_word, source_word),
            linked[cell],
        ]
        return source, target, torch.stack(columns, dim=1)

    def batches(self, sentences: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Returns the same as a call, in batches of sentences of similar length."""
        longer_side = torch.maximum(self.source.words.lengths, self.target.words.lengths)
        batches = length_batches(longer_side[sentences].tolist(), _BATCH_WORDS)
        return (self(sentences[batch]) for batch in batches)


def _translation_entropy(source_given_target: TranslationTable, target: Trees) -> Tensor:
    """Returns the entropy of each target word's translations."""
    entry_to_word, _ = split_key(source_given_target.pairs.keys())
    word_count = max(int(target.words.values.max()), int(entry_to_word.max())) + 1
    entry_entropy = torch.special.entr(source_given_target.probability)  # -p log p
    return segment_sum(entry_entropy, entry_to_word, word_count)


def _likely_tag_pairs(source: Trees, target: Trees, links: Ragged) -> Tensor:
    """Returns, as `pair_key`s, the tag pairs that have a large share of the source tag's links."""
    source_node, target_node = linked_tokens(source.words, target.words, links)
    link_tags = pair_key(source.tag[source_node], target.tag[target_node])
    tag_pairs, link_count = link_tags.unique(return_counts=True)
    source_tag, _ = split_key(tag_pairs)
    _, pair_to_source_tag = source_tag.unique(return_inverse=True)
    source_tag_total = segment_sum(link_count, pair_to_source_tag, len(tag_pairs))
    is_likely = link_count >= _TEMPLATE_SHARE * source_tag_total[pair_to_source_tag]
    likely_pairs: Tensor = tag_pairs[is_likely]
    return likely_pairs


def _padded_nodes(trees: Trees, sentences: Tensor) -> Tensor:
    """Returns the nodes of these sentences as [sentence, position], padded with -1."""
    sentence_to_nodes = trees.words.with_values(positions(trees.head))
    return sentence_to_nodes.select(sentences).padded(-1)


def _subtree_matrix(trees: Trees, nodes: Tensor) -> Tensor:
    """Returns [sentence, upper, lower], with 1 where the lower word is in the upper's subtree.

    Padding has no links, so what the matrix says there does not matter.
    """
    return trees.dominates(nodes[:, :, None], nodes[:, None]).float()


def _link_counts(
    linked: Tensor, source_subtrees: Tensor, target_subtrees: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Returns the numbers of links inside both words' subtrees, outside both, and inside just one.

    Like `linked`, all three are [sentence, source position, target position].
    """
    inside = source_subtrees @ linked @ target_subtrees.transpose(1, 2)  # equation 3
    in_source_subtree = source_subtrees @ linked.sum(2, keepdim=True)  # [sentence, source, 1]
    links_by_target = linked.sum(1, keepdim=True)  # [sentence, 1, target]
    in_target_subtree = links_by_target @ target_subtrees.transpose(1, 2)
    penalty = in_source_subtree + in_target_subtree - 2 * inside  # equation 5
    all_links = linked.sum((1, 2), keepdim=True)  # [sentence, 1, 1]
    outside = all_links - inside - penalty  # equation 4
    return inside, outside, penalty


class PairModel(nn.Module):
    """The logistic model of equation 1, and the threshold above which a pair is permitted."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(len(HEURISTICS)))
        self.bias = nn.Parameter(torch.zeros(()))
        self.threshold = 0.5

    def forward(self, heuristics: Tensor) -> Tensor:
        """Returns each pair's probability, from its values in [pair, heuristic].

        The values may be on any device, and are scored on the model's.
        """
        logits = weighted_sum(heuristics.to(self.weight.device), self.weight) + self.bias
        return logits.sigmoid().to(heuristics.device)

    @torch.enable_grad()
    def fit(self, heuristics: Tensor, mapped: Tensor) -> float:
        """Fits the weights and then the threshold, and returns the F-measure that they reach.

        `mapped` says for each pair whether its words correspond.
        """
        heuristics = heuristics.to(self.weight.device)
        mapped = mapped.to(self.weight.device)
        self._fit_weights(heuristics, mapped)
        return self._fit_threshold(heuristics, mapped)

    def fit_to_links(self, heuristics: Tensor, mapped: Tensor) -> float:
        """Like `fit`, where `mapped` comes from the links that the heuristics count.

        A pair's own link is hidden while the model learns to tell it from all else, or it would
        only learn to read it off. The link then counts as one more witness, of fixed trust.
        """
        inside, linked = map(HEURISTICS.index, ("inside", "linked"))
        hidden = heuristics.clone()
        hidden[:, inside] -= heuristics[:, linked]
        hidden[:, linked] = 0
        f_measure = self.fit(hidden, mapped)
        with torch.no_grad():
            self.weight[linked] = 2 * math.log(_ALIGNER_ODDS) - self.weight[inside]
            self.bias.sub_(math.log(_ALIGNER_ODDS))
        return f_measure

    def _fit_weights(self, heuristics: Tensor, mapped: Tensor) -> None:
        """Sets the weights by maximum likelihood with a weak prior."""
        optimizer = torch.optim.LBFGS(
            self.parameters(), max_iter=100, line_search_fn="strong_wolfe"
        )

        def loss() -> Tensor:
            optimizer.zero_grad()
            logits = heuristics @ self.weight + self.bias
            cross_entropy = nn.functional.binary_cross_entropy_with_logits(
                logits, mapped.float(), reduction="sum"
            )
            prior = _PRIOR_STRENGTH * self.weight.square().sum()
            total = (cross_entropy + prior) / mapped.sum().clamp(min=1)
            total.backward()
            return total

        optimizer.step(loss)

    def _fit_threshold(self, heuristics: Tensor, mapped: Tensor) -> float:
        """Sets the threshold that has the best F-measure, and returns that F-measure."""
        probability, best_first = self(heuristics).detach().sort(descending=True, stable=True)

        # Entry i is for a threshold that permits the pairs up to and including the i-th.
        correct_count = mapped[best_first].cumsum(0)
        permitted_count = positions(best_first) + 1
        f_measure = 2 * correct_count / (permitted_count + mapped.sum())

        next_probability = torch.cat([probability[1:], probability.new_zeros(1)])
        is_tie = probability == next_probability  # no threshold falls between equals
        best = f_measure.masked_fill(is_tie, -1).argmax()
        self.threshold = float(probability[best] + next_probability[best]) / 2
        return float(f_measure[best])


def confident_links(source: Trees, target: Trees, links: Ragged) -> Tensor:
    """Returns the links whose ends are each the other's highest partner, as keys of node pairs."""
    source_node, target_node = linked_tokens(source.words, target.words, links)
    minus_target_depth = -target.depth[target_node].float()  # [link]
    minus_source_depth = -source.depth[source_node].float()
    best_for_source = segment_top_k(minus_target_depth, source_node, len(source.head), 1)
    best_for_target = segment_top_k(minus_source_depth, target_node, len(target.head), 1)
    best_for_both = best_for_source[torch.isin(best_for_source, best_for_target)]
    return pair_key(source_node, target_node)[best_for_both]


def fit_pairs(
    heuristics: Heuristics, gold: Ragged | None, device: torch.device | str = "cpu"
) -> PairModel:
    """Returns a model on the device, fitted to `gold`, which has the links of the first sentences.

    Without `gold`, it is fitted to the `confident_links` of a sample of the sentences.
    """
    source = heuristics.source
    target = heuristics.target
    all_sentences = positions(source.words.lengths)
    if gold is None:
        true_pairs = confident_links(source, target, heuristics.links)
        stride = max(len(source.head) // _TRAINING_WORDS, 1)
        sample = all_sentences[::stride]
    else:
        true_pairs = pair_key(*linked_tokens(source.words, target.words, gold))
        sample = all_sentences[: len(gold)]

    batches = heuristics.batches(sample)
    source_node, target_node, values = map(torch.cat, zip(*batches, strict=True))
    mapped = torch.isin(pair_key(source_node, target_node), true_pairs)
    model = PairModel().to(device)
    f_measure = model.fit_to_links(values, mapped) if gold is None else model.fit(values, mapped)
    log.info(
        "word pairs: F-measure %.1f at threshold %.2f, fitted to %d sentences",
        100 * f_measure,
        model.threshold,
        len(sample),
    )
    return model


def permitted_pairs(heuristics: Heuristics, model: PairModel) -> WordPairs:
    """Returns the pairs above the model's threshold, by sentence and then best first."""
    source = heuristics.source
    all_sentences = positions(source.words.lengths)
    parts = []
    for source_node, target_node, values in heuristics.batches(all_sentences):
        probability = model(values).detach()
        candidates = WordPairs(source_node, target_node, probability)
        parts.append(candidates.select(where(probability > model.threshold)))
    pairs = WordPairs.cat(parts)

    pair_to_sentence = source.node_to_sentence[pairs.source]
    no_limit = len(pairs) + 1
    best_first = segment_top_k(pairs.probability, pair_to_sentence, len(all_sentences), no_limit)
    return pairs.select(best_first)

"""The maximum entropy model of whether two words head corresponding subtrees (sections 3.2,
3.3)."""

from collections.abc import Iterator
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchsmt.align.links import linked_tokens
from torchsmt.align.model1 import TranslationTable
from torchsmt.ops.hashing import pair_key, split_key
from torchsmt.ops.ragged import Ragged, length_batches, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.progress import log
from torchsmt.syntax.trees import Trees

HEURISTICS = "inside", "outside", "penalty", "entropy", "template", "probability", "linked"

_LIKELY_TAGS = 0.2  # the share of a source tag's links that makes a pair of tags a template
_TRAINING_WORDS = 20_000
_BATCH_WORDS = 10_000


@dataclass(frozen=True)
class WordPairs(Records):
    source: Tensor  # nodes
    target: Tensor
    probability: Tensor


class Heuristics:
    """`source_given_target` is Model 1's P(f | e), with English as the target."""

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
        self.table = source_given_target
        given = split_key(self.table.pairs.keys())[0]
        probability = self.table.probability
        words = max(int(target.words.values.max()), int(given.max())) + 1
        self.entropy = segment_sum(torch.special.entr(probability), given, words)
        left, right = linked_tokens(source.words, target.words, links)
        tags, counts = pair_key(source.tag[left], target.tag[right]).unique(return_counts=True)
        source_tag = split_key(tags)[0].unique(return_inverse=True)[1]
        likely = counts >= _LIKELY_TAGS * segment_sum(counts, source_tag, len(tags))[source_tag]
        self.templates = tags[likely] if templates is None else templates

    def __call__(self, sentences: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """For all pairs of words in these sentence pairs: both nodes, and [pair, heuristic]."""
        left, right = (_nodes(trees, sentences) for trees in (self.source, self.target))
        links = self.links.select(sentences)
        linked = torch.zeros((len(sentences), left.shape[1], right.shape[1]))
        linked[links.value_to_row, links.values[:, 0], links.values[:, 1]] = 1
        under_left = _subtrees(self.source, left)
        under_right = _subtrees(self.target, right)
        inside = under_left @ linked @ under_right.transpose(1, 2)  # equation 3
        from_left = under_left @ linked.sum(2, keepdim=True)
        from_right = linked.sum(1, keepdim=True) @ under_right.transpose(1, 2)
        penalty = from_left + from_right - 2 * inside  # equation 5
        outside = linked.sum((1, 2), keepdim=True) - inside - penalty  # equation 4

        b, i, j = ((left >= 0)[:, :, None] & (right >= 0)[:, None]).nonzero().unbind(1)
        source = left[b, i]
        target = right[b, j]
        source_word = self.source.words.values[source]
        target_word = self.target.words.values[target]
        template = torch.isin(
            pair_key(self.source.tag[source], self.target.tag[target]), self.templates
        )
        lexical = self.entropy[target_word], template.float(), self.table(target_word, source_word)
        columns = inside[b, i, j], outside[b, i, j], penalty[b, i, j], *lexical, linked[b, i, j]
        return source, target, torch.stack(columns, dim=1)

    def batches(self, sentences: Tensor) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        lengths = torch.maximum(self.source.words.lengths, self.target.words.lengths)[sentences]
        return (self(sentences[batch]) for batch in length_batches(lengths.tolist(), _BATCH_WORDS))


def _nodes(trees: Trees, sentences: Tensor) -> Tensor:
    return trees.words.with_values(positions(trees.head)).select(sentences).padded(-1)


def _subtrees(trees: Trees, nodes: Tensor) -> Tensor:
    """[sentence, upper, lower]. Padding has no links, so what it says there does not matter."""
    return trees.dominates(nodes[:, :, None], nodes[:, None]).float()


class PairModel(nn.Module):
    """Equation 1."""

    def __init__(self) -> None:
        super().__init__()
        self.weight = nn.Parameter(torch.zeros(len(HEURISTICS)))
        self.bias = nn.Parameter(torch.zeros(()))
        self.threshold = 0.5

    def forward(self, heuristics: Tensor) -> Tensor:
        """Rounded from double precision, so that it does not vary with the batch."""
        return (heuristics.double() @ self.weight.double() + self.bias).sigmoid().float()

    @torch.enable_grad()
    def fit(self, heuristics: Tensor, mapped: Tensor) -> float:
        """Maximum likelihood with a weak prior; then the threshold of best F-measure, which is
        returned."""
        optimizer = torch.optim.LBFGS(
            self.parameters(), max_iter=100, line_search_fn="strong_wolfe"
        )

        def loss() -> Tensor:
            optimizer.zero_grad()
            logits = heuristics @ self.weight + self.bias
            error = nn.functional.binary_cross_entropy_with_logits(
                logits, mapped.float(), reduction="sum"
            )
            total = (error + 0.1 * self.weight.square().sum()) / mapped.sum().clamp(min=1)
            total.backward()
            return total

        optimizer.step(loss)
        probability, order = self(heuristics).detach().sort(descending=True, stable=True)
        f_measure = 2 * mapped[order].cumsum(0) / (positions(order) + 1 + mapped.sum())
        below = torch.cat([probability[1:], probability.new_zeros(1)])
        best = f_measure.masked_fill(probability == below, -1).argmax()  # never between equals
        self.threshold = float(probability[best] + below[best]) / 2
        return float(f_measure[best])


def confident_links(source: Trees, target: Trees, links: Ragged) -> Tensor:
    """As `pair_key`s of nodes: the links whose ends are each the other's highest partner."""
    left, right = linked_tokens(source.words, target.words, links)
    from_left = segment_top_k(-target.depth[right].float(), left, len(source.head), 1)
    from_right = segment_top_k(-source.depth[left].float(), right, len(target.head), 1)
    return pair_key(left, right)[from_left[torch.isin(from_left, from_right)]]


def fit_pairs(heuristics: Heuristics, gold: Ragged | None) -> PairModel:
    """`gold` links the first sentences."""
    source = heuristics.source
    target = heuristics.target
    every = positions(source.words.lengths)
    if gold is None:
        truth = confident_links(source, target, heuristics.links)
        sample = every[:: max(len(source.head) // _TRAINING_WORDS, 1)]
    else:
        truth = pair_key(*linked_tokens(source.words, target.words, gold))
        sample = every[: len(gold)]
    left, right, values = map(torch.cat, zip(*heuristics.batches(sample), strict=True))
    model = PairModel()
    f_measure = model.fit(values, torch.isin(pair_key(left, right), truth))
    about = "word pairs: F-measure %.1f at threshold %.2f, fitted to %d sentences"
    log.info(about, 100 * f_measure, model.threshold, len(sample))
    return model


def permitted_pairs(heuristics: Heuristics, model: PairModel) -> WordPairs:
    """The pairs above the threshold, by sentence and best first."""
    source = heuristics.source
    found = []
    every = positions(source.words.lengths)
    for left, right, values in heuristics.batches(every):
        probability = model(values).detach()
        found.append(
            WordPairs(left, right, probability).select(where(probability > model.threshold))
        )
    pairs = WordPairs.cat(found)
    sentence = source.node_to_sentence[pairs.source]
    return pairs.select(segment_top_k(pairs.probability, sentence, len(every), len(pairs) + 1))

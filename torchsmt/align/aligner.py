"""Trains both directions together, so that they agree (Liang, Taskar and Klein 2006).

Model 1 starts an HMM whose jumps depend on the word they leave (He 2007). Translation
probabilities back off to word stems, and cognates get a head start.
"""

from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchsmt.align.cells import Cells
from torchsmt.align.posteriors import (
    JUMPS,
    MAX_JUMP,
    count_jumps,
    hmm_posteriors,
    model1_posteriors,
    transitions,
)
from torchsmt.align.spelling import similarity, stem_classes
from torchsmt.align.symmetrize import Symmetrization, symmetrize
from torchsmt.ops.backend import Array, vector_kernel
from torchsmt.ops.hashing import pair_key, split_key
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_sum
from torchsmt.progress import progress
from torchsmt.settings import bounded
from torchsmt.text.vocabulary import Vocabulary

_FLOOR = 1e-9  # no probability is lower, which keeps single precision safe


@dataclass(frozen=True)
class AlignSettings:
    symmetrization: Symmetrization = "grow-diag-final-and"
    model1_iterations: int = bounded(4, 1)
    hmm_iterations: int = bounded(4, 0)
    null_probability: float = bounded(0.2, 0.001, 0.9)
    threshold: float = bounded(0.5, 0, 1)  # the posterior that a link needs
    stem_letters: int = bounded(4, 1)
    stem_weight: float = bounded(10.0, 0.001)  # how many observations a word's stem is worth
    cognate_weight: float = bounded(1.0, 0)
    jump_weight: float = bounded(50.0, 0.001)  # the same, for the jumps that all words share


class _Direction:
    """The parameters of p(other sentence | given sentence), and their expected counts."""

    def __init__(
        self, given: "_Side", other: "_Side", stem_pair: Tensor, stem_given: Tensor
    ) -> None:
        self.given, self.other = given, other
        self.stem_pair, self.stem_given = stem_pair, stem_given
        self.null = torch.full((other.size,), 1 / other.size)
        distance = (torch.arange(JUMPS) - MAX_JUMP - 1).abs()
        self.jumps = (1 / (2.0 + distance)).expand(given.size, -1).contiguous()
        self.null_counts, self.jump_counts = self.null.double() * 0, self.jumps.double() * 0
        self.choice = torch.empty_like(other.text.values)  # the best link of each word

    def arrays(self) -> tuple[Array, ...]:
        tensors = self.null, self.jumps, self.null_counts, self.jump_counts, self.choice
        return tuple(tensor.numpy() for tensor in tensors)

    def maximize(self, counts: Tensor, stem_counts: Tensor, settings: AlignSettings) -> Tensor:
        """The M step. Clears our own counts and returns the new translation probabilities."""
        self.null = ((self.null_counts + 0.01) / (self.null_counts + 0.01).sum()).float()
        if self.jump_counts.any():
            shared = self.jump_counts.sum(0) + 1
            self.jumps = (self.jump_counts + settings.jump_weight * shared / shared.sum()).float()
        self.null_counts.zero_()
        self.jump_counts.zero_()

        given, other = self.given, self.other
        stem_totals = segment_sum(stem_counts, self.stem_given, given.size) + _FLOOR
        by_stem = (stem_counts / stem_totals[self.stem_given])[self.stem_pair]
        prior = by_stem * other.share_of_stem[other.pair_word]
        totals = segment_sum(counts, given.pair_word, given.size) + settings.stem_weight
        return ((counts + settings.stem_weight * prior) / totals[given.pair_word]).clamp(min=_FLOOR)


class _Side:
    def __init__(
        self, text: Ragged, vocabulary: Vocabulary, pair_word: Tensor, letters: int
    ) -> None:
        self.text, self.size, self.pair_word = text, len(vocabulary), pair_word
        self.stem = stem_classes(vocabulary.words, letters)
        frequency = text.values.bincount(minlength=self.size).float()
        stem_frequency = segment_sum(frequency, self.stem, self.size).clamp(min=1)
        self.share_of_stem = frequency / stem_frequency[self.stem]


def align(
    source: Ragged,
    target: Ragged,
    source_vocabulary: Vocabulary,
    target_vocabulary: Vocabulary,
    settings: AlignSettings,
) -> Ragged:
    """The symmetrised (source, target) links of each sentence pair."""
    cells = Cells.of(source, target, len(target_vocabulary))
    left = _Side(source, source_vocabulary, cells.pair_source, settings.stem_letters)
    right = _Side(target, target_vocabulary, cells.pair_target, settings.stem_letters)
    stems = pair_key(left.stem[cells.pair_source], right.stem[cells.pair_target])
    stems, stem_pair = stems.unique(return_inverse=True)
    forward = _Direction(left, right, stem_pair, split_key(stems)[0])
    backward = _Direction(right, left, stem_pair, split_key(stems)[1])
    words = source_vocabulary.words, target_vocabulary.words
    cognates = (
        settings.cognate_weight * similarity(*words, cells.pair_source, cells.pair_target) ** 3
    )

    # One row a word pair, for locality: p(target | source), p(source | target), expected count.
    table = torch.zeros((len(cognates), 3))
    table[:, 0] = (1 + 10 * cognates) / right.size
    table[:, 1] = (1 + 10 * cognates) / left.size
    iterations = settings.model1_iterations + settings.hmm_iterations
    for iteration in progress(range(iterations + 1), "aligning"):
        if iteration:
            counts = table[:, 2] + cognates * table[:, 2].clamp(max=1)
            stem_counts = segment_sum(counts, stem_pair, len(stems))
            table[:, 0] = forward.maximize(counts, stem_counts, settings)
            table[:, 1] = backward.maximize(counts, stem_counts, settings)
            table[:, 2] = 0
        use_hmm = settings.hmm_iterations > 0 and iteration >= settings.model1_iterations
        knobs = use_hmm, settings.null_probability, settings.threshold
        _expect(*cells.arrays(), table.numpy(), forward.arrays(), backward.arrays(), *knobs)
    choices = target.with_values(forward.choice), source.with_values(backward.choice)
    return symmetrize(*choices, settings.symmetrization)


@vector_kernel
def _posteriors(
    emission: Array,
    given: Array,
    other: Array,
    direction: tuple[Array, ...],
    use_hmm: bool,
    null_probability: float,
) -> Array:
    null, jumps, _, jump_counts, _ = direction
    if not use_hmm:
        return model1_posteriors(emission, null[other])
    transition = transitions(jumps, given)
    posterior, expected = hmm_posteriors(emission, null[other], transition, null_probability)
    count_jumps(expected, given, jump_counts)
    return posterior


@vector_kernel
def _settle(
    own: Array, agreed: Array, other: Array, start: int, direction: tuple[Array, ...], least: float
) -> None:
    """Count what is left for the null word, and note the best link of each word."""
    _, _, null_counts, _, choice = direction
    for j, word in enumerate(other):
        best, linked = 0, np.float32(0)
        for i in range(own.shape[1]):
            linked += agreed[j, i]
            if own[j, i] > own[j, best]:
                best = i
        null_counts[word] += max(1 - linked, 0)
        choice[start + j] = best if own.shape[1] and own[j, best] >= least else -1


@vector_kernel
def _expect(
    source: Array,
    source_offsets: Array,
    target: Array,
    target_offsets: Array,
    grid: Array,
    grid_offsets: Array,
    table: Array,
    forward: tuple[Array, ...],
    backward: tuple[Array, ...],
    use_hmm: bool,
    null_probability: float,
    threshold: float,
) -> None:
    """The E step: a link counts for the product of its posteriors in the two directions."""
    for k in range(len(grid_offsets) - 1):
        left = source[source_offsets[k] : source_offsets[k + 1]]
        right = target[target_offsets[k] : target_offsets[k + 1]]
        pairs = grid[grid_offsets[k] : grid_offsets[k + 1]].reshape(len(left), len(right))
        emits_right = np.empty((len(right), len(left)), np.float32)
        emits_left = np.empty((len(left), len(right)), np.float32)
        for i in range(len(left)):
            for j in range(len(right)):
                emits_right[j, i], emits_left[i, j] = table[pairs[i, j], 0], table[pairs[i, j], 1]
        to_right = _posteriors(emits_right, left, right, forward, use_hmm, null_probability)
        to_left = _posteriors(emits_left, right, left, backward, use_hmm, null_probability)
        for i in range(len(left)):
            for j in range(len(right)):
                agreed = to_right[j, i] * to_left[i, j]
                emits_right[j, i] = emits_left[i, j] = agreed  # reused as scratch
                table[pairs[i, j], 2] += agreed
        _settle(to_right, emits_right, right, target_offsets[k], forward, threshold)
        _settle(to_left, emits_left, left, source_offsets[k], backward, threshold)

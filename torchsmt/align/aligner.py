"""Trains both directions together, so that they agree (Liang, Taskar and Klein 2006).

Model 1 starts an HMM whose jumps depend on the word they leave (He 2007). Translation
probabilities back off to word stems, and cognates get a head start.

A direction generates the *other* sentence from the *given* one. Directions are numbered by their
given side, so direction 0 generates the target from the source.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.align.agreement import (
    EXPECTED_COUNT,
    SOURCE_GIVEN_TARGET,
    TARGET_GIVEN_SOURCE,
    DirectionArrays,
    add_expected_counts,
)
from torchsmt.align.cells import Cells
from torchsmt.align.grids import Grids
from torchsmt.align.posteriors import JUMPS, MAX_JUMP
from torchsmt.align.settings import AlignSettings
from torchsmt.align.spelling import similarity, spellings, stem_classes
from torchsmt.align.symmetrize import symmetrize
from torchsmt.jobs.scratch import Scratch, Spill, drained
from torchsmt.ops.hashing import pair_key
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.records import take
from torchsmt.ops.segments import segment_sum
from torchsmt.progress import progress
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import Vocabulary

_FLOOR = 1e-9  # no probability is lower, which keeps single precision safe
_SOURCE = 0
_TARGET = 1


@dataclass(frozen=True)
class _Language:
    """The words of one language."""

    word_to_stem: Tensor  # [word]
    share_of_stem: Tensor  # [word]: p(word | its stem)

    @staticmethod
    def of(text: Ragged, vocabulary: Vocabulary, stem_letters: int) -> "_Language":
        word_to_stem = stem_classes(vocabulary.words, stem_letters)
        size = len(vocabulary)
        word_frequency = text.values.bincount(minlength=size).float()
        stem_frequency = segment_sum(word_frequency, word_to_stem, size).clamp(min=1)
        return _Language(word_to_stem, word_frequency / stem_frequency[word_to_stem])

    @property
    def vocabulary_size(self) -> int:
        return len(self.word_to_stem)


@dataclass(frozen=True)
class _Direction:
    """What p(other sentence | given sentence) needs besides the counts of word pairs."""

    null_emission: Tensor  # [other word]: p(word | null word)
    jump_weights: Tensor  # [given word, jump]
    totals: Tensor  # [2, given word]: the counts of each word, and of each stem

    @staticmethod
    def initial(given: _Language, other: _Language) -> "_Direction":
        """Returns uniform null emissions, and jumps that favour one step to the right."""
        distance_from_one_step = (torch.arange(JUMPS) - MAX_JUMP - 1).abs()  # [jump]
        shared_weights = 1 / (2.0 + distance_from_one_step)
        jump_weights = shared_weights.expand(given.vocabulary_size, -1).contiguous()
        null_emission = torch.full((other.vocabulary_size,), 1 / other.vocabulary_size)
        no_totals_yet = jump_weights[:0]
        return _Direction(null_emission, jump_weights, no_totals_yet)

    def maximized(
        self, null_counts: Tensor, jump_counts: Tensor, totals: Tensor, prior_weight: float
    ) -> "_Direction":
        """Returns the direction after an M step. Each word's jumps back off to those of all."""
        if jump_counts.any():
            shared_counts = jump_counts.sum(0) + 1  # [jump]
            prior_counts = prior_weight * shared_counts / shared_counts.sum()
            jump_weights = (jump_counts + prior_counts).float()
        else:  # as under Model 1, which counts no jumps
            jump_weights = self.jump_weights
        smoothed_nulls = null_counts + 0.01
        null_emission = (smoothed_nulls / smoothed_nulls.sum()).float()
        return _Direction(null_emission, jump_weights, totals)


@dataclass(frozen=True)
class _Model:
    """The state of training between two iterations."""

    grids: Grids
    languages: tuple[_Language, _Language]  # source, target
    directions: tuple[_Direction, ...]  # by given side
    spelling_tables: list[Spill]  # for each block: `cognates` and `stem_pair`
    count_tables: list[Spill]  # for each block: `counts`, of each pair and its stems; none at first
    settings: AlignSettings

    def pair_table(self, cells: Cells, shard: int) -> Tensor:
        """Returns p(target | source), p(source | target), and room for the expected count.

        The shape is [word pair, 3], so that the three numbers of a pair lie together in memory.
        """
        table = torch.zeros((len(cells.pair_source), 3))
        if not self.count_tables:
            source, target = self.languages
            head_start = 1 + 10 * self.grids.for_shard(self.spelling_tables, "cognates", shard)
            table[:, TARGET_GIVEN_SOURCE] = head_start / target.vocabulary_size
            table[:, SOURCE_GIVEN_TARGET] = head_start / source.vocabulary_size
            return table
        counts = self.grids.for_shard(self.count_tables, "counts", shard)  # [word pair, 2]
        table[:, TARGET_GIVEN_SOURCE] = self._translation_probability(
            counts, _SOURCE, given_words=cells.pair_source, other_words=cells.pair_target
        )
        table[:, SOURCE_GIVEN_TARGET] = self._translation_probability(
            counts, _TARGET, given_words=cells.pair_target, other_words=cells.pair_source
        )
        return table

    def _translation_probability(
        self, counts: Tensor, given_side: int, given_words: Tensor, other_words: Tensor
    ) -> Tensor:
        """Returns p(other word | given word) for each word pair, backed off to their stems."""
        given = self.languages[given_side]
        other = self.languages[1 - given_side]
        weight = self.settings.stem_weight
        word_counts, stem_counts = counts.unbind(1)  # [word pair] each
        word_totals, stem_totals = self.directions[given_side].totals
        total_of_stem = (stem_totals + _FLOOR)[given.word_to_stem]  # [given word]
        # The prior is p(other stem | given stem) times p(other word | other stem).
        prior = stem_counts / take(total_of_stem, given_words)
        prior = prior * take(other.share_of_stem, other_words)
        probability: Tensor = word_counts + weight * prior
        probability = probability / take(word_totals + weight, given_words)
        return probability.clamp(min=_FLOOR)


class _Expectations(NamedTuple):
    """What the E step finds in one shard."""

    counts: Bundle  # `counts` of the word pairs, and each direction's `nulls` and `jumps`
    best_links: list[Ragged]  # by direction: each other word's given position, or -1


def align(
    source: Ragged,
    target: Ragged,
    source_vocabulary: Vocabulary,
    target_vocabulary: Vocabulary,
    settings: AlignSettings,
    scratch: Scratch | None = None,
) -> Ragged:
    """Returns the symmetrised (source, target) links of each sentence pair."""
    scratch = scratch or Scratch()
    model = _initial_model(source, target, source_vocabulary, target_vocabulary, settings, scratch)
    shards = model.grids.parts

    iterations = settings.model1_iterations + settings.hmm_iterations
    for iteration in progress(range(iterations), "aligning"):
        use_hmm = iteration >= settings.model1_iterations
        shard_counts = scratch.spill(_count_shard, ((model, shard, use_hmm) for shard in shards))
        outdated = [*model.count_tables, *shard_counts]
        model = _m_step(scratch, model, shard_counts)
        for spill in outdated:
            spill.discard()

    use_hmm = settings.hmm_iterations > 0
    shard_links = scratch.spill(_align_shard, ((model, shard, use_hmm) for shard in shards))
    return scratch.join(drained(shard_links)).ragged("links")


def _initial_model(
    source: Ragged,
    target: Ragged,
    source_vocabulary: Vocabulary,
    target_vocabulary: Vocabulary,
    settings: AlignSettings,
    scratch: Scratch,
) -> _Model:
    """Returns a model that has no counts yet, and knows only how words are spelled."""
    source_language = _Language.of(source, source_vocabulary, settings.stem_letters)
    target_language = _Language.of(target, target_vocabulary, settings.stem_letters)
    grids = Grids(scratch, source, target, source_language.word_to_stem)
    stems = (source_language.word_to_stem, target_language.word_to_stem)
    letters = (spellings(source_vocabulary.words), spellings(target_vocabulary.words))
    tasks = ((grids, stems, letters, settings.cognate_weight, block) for block in grids.parts)
    spelling_tables = scratch.spill(_spelling_table, tasks)
    forward = _Direction.initial(given=source_language, other=target_language)
    backward = _Direction.initial(given=target_language, other=source_language)
    return _Model(
        grids=grids,
        languages=(source_language, target_language),
        directions=(forward, backward),
        spelling_tables=spelling_tables,
        count_tables=[],
        settings=settings,
    )


def _spelling_table(
    grids: Grids,
    stems: Sequence[Tensor],  # by side, the stem of each word
    letters: Sequence[Ragged],  # by side, the letters of each word
    cognate_weight: float,
    block: int,
) -> Bundle:
    """Returns, for each word pair of a block, its bonus as cognates and its pair of stems."""
    source_words, target_words = grids.pairs(block)
    stem_keys = pair_key(stems[_SOURCE][source_words], stems[_TARGET][target_words])
    pair_to_stem_pair = stem_keys.unique(return_inverse=True)[1]
    shared_letters = similarity(letters[_SOURCE], letters[_TARGET], source_words, target_words)
    cognates = cognate_weight * shared_letters**3
    return Bundle.of(cognates=cognates, stem_pair=pair_to_stem_pair.int())


def _m_step(scratch: Scratch, model: _Model, shard_counts: list[Spill]) -> _Model:
    """Returns the model that the shards' expected counts give."""
    stems = [language.word_to_stem for language in model.languages]
    tasks = (
        (model.grids, model.spelling_tables[block], stems, shard_counts, block)
        for block in model.grids.parts
    )
    count_tables = scratch.spill(_count_table, tasks)
    prior_weight = model.settings.jump_weight
    directions = []
    for side, direction in enumerate(model.directions):
        null_counts = _sum_over(shard_counts, f"nulls{side}")
        jump_counts = _sum_over(shard_counts, f"jumps{side}")
        totals = _sum_over(count_tables, f"totals{side}")
        directions.append(direction.maximized(null_counts, jump_counts, totals, prior_weight))
    return replace(model, directions=tuple(directions), count_tables=count_tables)


def _sum_over(spills: Sequence[Spill], name: str) -> Tensor:
    """Returns the sum of the spills' tensors of this name, opening one spill at a time."""
    total: Tensor = reduce(torch.add, (spill.open()[name] for spill in spills))
    return total


def _count_table(
    grids: Grids,
    spelling_table: Spill,
    stems: Sequence[Tensor],  # by side, the stem of each word
    shard_counts: list[Spill],
    block: int,
) -> Bundle:
    """Returns a block's counts, and what they add to the totals of words and of stems."""
    spelling = spelling_table.open()
    counts = grids.for_block(shard_counts, block)  # [word pair]
    counts = counts + spelling["cognates"] * counts.clamp(max=1)
    pair_to_stem_pair = spelling["stem_pair"].long()
    stem_counts = pair_to_stem_pair.bincount(counts).float()  # [stem pair]
    tensors = {"counts": torch.stack([counts, take(stem_counts, pair_to_stem_pair)], dim=1)}
    for side, pair_to_word in enumerate(grids.pairs(block)):
        word_to_stem = stems[side]
        stem_pair_to_stem = word_to_stem.new_empty(len(stem_counts)).index_copy(
            0, pair_to_stem_pair, take(word_to_stem, pair_to_word)
        )
        word_totals = segment_sum(counts, pair_to_word, len(word_to_stem))
        stem_totals = segment_sum(stem_counts, stem_pair_to_stem, len(word_to_stem))
        tensors[f"totals{side}"] = torch.stack([word_totals, stem_totals])  # [2, word]
    return Bundle(tensors)


def _e_step(model: _Model, shard: int, use_hmm: bool) -> _Expectations:
    """Returns one shard's expected counts, and the best link of each word both ways."""
    cells = model.grids.cells(shard)
    table = model.pair_table(cells, shard)
    counts = {}
    best_links = []
    kernel_arrays = []
    for side, other_text in enumerate((cells.target, cells.source)):
        direction = model.directions[side]
        # The kernel fills these three through NumPy views of them.
        null_counts = direction.null_emission.double() * 0
        jump_counts = direction.jump_weights.double() * 0
        linked_positions = torch.empty_like(other_text.values)
        kernel_arrays.append(
            DirectionArrays(
                null_emission=direction.null_emission.numpy(),
                jump_weights=direction.jump_weights.numpy(),
                null_counts=null_counts.numpy(),
                jump_counts=jump_counts.numpy(),
                best_links=linked_positions.numpy(),
            )
        )
        counts[f"nulls{side}"] = null_counts
        counts[f"jumps{side}"] = jump_counts
        best_links.append(other_text.with_values(linked_positions))
    forward, backward = kernel_arrays
    add_expected_counts(
        *cells.arrays(),
        table.numpy(),
        forward,
        backward,
        use_hmm,
        model.settings.null_probability,
        model.settings.threshold,
    )
    counts["counts"] = table[:, EXPECTED_COUNT].clone()
    return _Expectations(Bundle(counts), best_links)


def _count_shard(model: _Model, shard: int, use_hmm: bool) -> Bundle:
    """Returns the expected counts of one shard."""
    return _e_step(model, shard, use_hmm).counts


def _align_shard(model: _Model, shard: int, use_hmm: bool) -> Bundle:
    """Returns the symmetrised `links` of one shard."""
    forward, backward = _e_step(model, shard, use_hmm).best_links
    return Bundle.of(links=symmetrize(forward, backward, model.settings.symmetrization))

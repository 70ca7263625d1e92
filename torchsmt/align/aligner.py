"""Trains both directions together, so that they agree (Liang, Taskar and Klein 2006).

Model 1 starts an HMM whose jumps depend on the word they leave (He 2007). Translation
probabilities back off to word stems, and cognates get a head start.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import reduce

import torch
from torch import Tensor

from torchsmt.align.agreement import expect
from torchsmt.align.cells import Cells
from torchsmt.align.grids import Grids
from torchsmt.align.posteriors import JUMPS, MAX_JUMP
from torchsmt.align.spelling import similarity, spellings, stem_classes
from torchsmt.align.symmetrize import Symmetrization, symmetrize
from torchsmt.jobs.scratch import Scratch, Spill, drained
from torchsmt.ops.hashing import pair_key
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.records import take
from torchsmt.ops.segments import segment_sum
from torchsmt.progress import progress
from torchsmt.settings import bounded
from torchsmt.storage.files import Bundle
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


@dataclass(frozen=True)
class _Language:
    """The words of one language."""

    stem: Tensor
    share_of_stem: Tensor

    @staticmethod
    def of(text: Ragged, vocabulary: Vocabulary, letters: int) -> "_Language":
        stem = stem_classes(vocabulary.words, letters)
        size = len(vocabulary)
        frequency = text.values.bincount(minlength=size).float()
        return _Language(stem, frequency / segment_sum(frequency, stem, size).clamp(min=1)[stem])


@dataclass(frozen=True)
class _Direction:
    """What p(other sentence | given sentence) needs besides the counts of word pairs."""

    null: Tensor  # [other word]
    jumps: Tensor  # [given word, jump]
    totals: Tensor  # [2, given]: the counts of each word, and of each stem

    @staticmethod
    def initial(given: _Language, other: _Language) -> "_Direction":
        distance = (torch.arange(JUMPS) - MAX_JUMP - 1).abs()
        jumps = (1 / (2.0 + distance)).expand(len(given.stem), -1).contiguous()
        return _Direction(torch.full((len(other.stem),), 1 / len(other.stem)), jumps, jumps[:0])

    def maximized(
        self, nulls: Tensor, jumps: Tensor, totals: Tensor, weight: float
    ) -> "_Direction":
        shared = jumps.sum(0) + 1
        jumps = (jumps + weight * shared / shared.sum()).float() if jumps.any() else self.jumps
        return _Direction(((nulls + 0.01) / (nulls + 0.01).sum()).float(), jumps, totals)


@dataclass(frozen=True)
class _Model:
    grids: Grids
    sides: tuple[_Language, _Language]
    directions: tuple[_Direction, ...]  # the first gives the target
    constants: list[Spill]  # for each block: `cognates` and `stem_pair`
    tables: list[Spill]  # for each block: `counts`, of each pair and of its stems; none at first
    settings: AlignSettings

    def table(self, cells: Cells, shard: int) -> Tensor:
        """One row a word pair, for locality: p(target | source), p(source | target), and room for
        the expected count."""
        words = (cells.pair_source, cells.pair_target)
        weight = self.settings.stem_weight
        table = torch.zeros((len(words[0]), 3))
        if not self.tables:
            start = 1 + 10 * self.grids.for_shard(self.constants, "cognates", shard)
            table[:, 0], table[:, 1] = (start / len(side.stem) for side in self.sides[::-1])
            return table
        counts, stem_counts = self.grids.for_shard(self.tables, "counts", shard).unbind(1)
        for given, other in (0, 1), (1, 0):
            totals, stem_totals = self.directions[given].totals
            stem_totals = (stem_totals + _FLOOR)[self.sides[given].stem]
            prior = stem_counts / take(stem_totals, words[given])
            prior = prior * take(self.sides[other].share_of_stem, words[other])
            probability = (counts + weight * prior) / take(totals + weight, words[given])
            table[:, given] = probability.clamp(min=_FLOOR)
        return table


def align(
    source: Ragged,
    target: Ragged,
    source_vocabulary: Vocabulary,
    target_vocabulary: Vocabulary,
    settings: AlignSettings,
    scratch: Scratch | None = None,
) -> Ragged:
    """The symmetrised (source, target) links of each sentence pair."""
    scratch = scratch or Scratch()
    left = _Language.of(source, source_vocabulary, settings.stem_letters)
    right = _Language.of(target, target_vocabulary, settings.stem_letters)
    grids = Grids(scratch, source, target, left.stem)
    letters = spellings(source_vocabulary.words), spellings(target_vocabulary.words)
    described = grids, (left.stem, right.stem), letters, settings.cognate_weight
    constants = scratch.spill(_describe, ((*described, block) for block in grids.parts))
    directions = _Direction.initial(left, right), _Direction.initial(right, left)
    model = _Model(grids, (left, right), directions, constants, [], settings)

    iterations = settings.model1_iterations + settings.hmm_iterations
    for iteration in progress(range(iterations), "aligning"):
        use_hmm = iteration >= settings.model1_iterations
        counts = scratch.spill(_count, ((model, shard, use_hmm) for shard in grids.parts))
        outdated = [*model.tables, *counts]
        model = _maximize(scratch, model, counts)
        for spill in outdated:
            spill.discard()
    tasks = ((model, shard, settings.hmm_iterations > 0) for shard in grids.parts)
    return scratch.join(drained(scratch.spill(_link, tasks))).ragged("links")


def _describe(
    grids: Grids, stems: Sequence[Tensor], letters: tuple[Ragged, Ragged], weight: float, block: int
) -> Bundle:
    source, target = grids.pairs(block)
    stem_pair = pair_key(stems[0][source], stems[1][target]).unique(return_inverse=True)[1]
    cognates = weight * similarity(*letters, source, target) ** 3
    return Bundle.of(cognates=cognates, stem_pair=stem_pair.int())


def _maximize(scratch: Scratch, model: _Model, counts: list[Spill]) -> _Model:
    stems = [side.stem for side in model.sides]
    tasks = ((model.grids, model.constants[b], stems, counts, b) for b in model.grids.parts)
    tables = scratch.spill(_total, tasks)
    directions = []
    for side, direction in enumerate(model.directions):
        nulls, jumps, totals = (
            reduce(torch.add, (spill.open()[f"{name}{side}"] for spill in spills))
            for name, spills in (("nulls", counts), ("jumps", counts), ("totals", tables))
        )
        directions.append(direction.maximized(nulls, jumps, totals, model.settings.jump_weight))
    return replace(model, directions=tuple(directions), tables=tables)


def _total(
    grids: Grids, constants: Spill, stems: Sequence[Tensor], counted: list[Spill], block: int
) -> Bundle:
    """A block's counts, and what they add to the totals of words and of stems."""
    own = constants.open()
    counts = grids.for_block(counted, block)
    counts = counts + own["cognates"] * counts.clamp(max=1)
    stem_pair = own["stem_pair"].long()
    stem_counts = stem_pair.bincount(counts).float()
    found = {"counts": torch.stack([counts, take(stem_counts, stem_pair)], dim=1)}
    for side, (stem, word) in enumerate(zip(stems, grids.pairs(block), strict=True)):
        owner = stem.new_empty(len(stem_counts)).index_copy(0, stem_pair, take(stem, word))
        totals = segment_sum(counts, word, len(stem)), segment_sum(stem_counts, owner, len(stem))
        found[f"totals{side}"] = torch.stack(totals)
    return Bundle(found)


def _read(model: _Model, shard: int, use_hmm: bool) -> tuple[Bundle, list[Ragged]]:
    """The E step for one shard: its counts, and the best link of each word both ways."""
    cells = model.grids.cells(shard)
    table = model.table(cells, shard)
    found = {}
    choices = []
    arrays = []
    for side, (own, text) in enumerate(
        zip(model.directions, (cells.target, cells.source), strict=True)
    ):
        found[f"nulls{side}"] = own.null.double() * 0
        found[f"jumps{side}"] = own.jumps.double() * 0
        choices.append(text.with_values(torch.empty_like(text.values)))
        counts = found[f"nulls{side}"], found[f"jumps{side}"], choices[-1].values
        arrays.append(tuple(tensor.numpy() for tensor in (own.null, own.jumps, *counts)))
    knobs = use_hmm, model.settings.null_probability, model.settings.threshold
    expect(*cells.arrays(), table.numpy(), arrays[0], arrays[1], *knobs)
    return Bundle(found | {"counts": table[:, 2].clone()}), choices


def _count(model: _Model, shard: int, use_hmm: bool) -> Bundle:
    return _read(model, shard, use_hmm)[0]


def _link(model: _Model, shard: int, use_hmm: bool) -> Bundle:
    forward, backward = _read(model, shard, use_hmm)[1]
    return Bundle.of(links=symmetrize(forward, backward, model.settings.symmetrization))

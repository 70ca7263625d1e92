"""A dictionary of lemmas, by association and Model 1 (section 3.3 of the dgraph paper)."""

from collections import Counter
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmt.align.grids import Grids
from torchsmt.align.model1 import TranslationTable, train_model1
from torchsmt.jobs.scratch import Scratch, Spill
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_top_k
from torchsmt.rules.keyed import KeyedRows
from torchsmt.storage.files import Bundle
from torchsmt.text.strings import Strings
from torchsmt.text.vocabulary import Vocabulary


def log_likelihood_ratio(both: Tensor, first: Tensor, second: Tensor, total: int) -> Tensor:
    """Dunning's association score (Moore 2001) from counts of sentences; negative for words that
    avoid each other."""
    cells = both, first - both, second - both, total - first - second + both
    margins = first, total - first, second, total - second

    def entropy(counts: Sequence[Tensor]) -> Tensor:
        return torch.stack([torch.xlogy(count.double(), count / total) for count in counts]).sum(0)

    return (entropy(cells) - entropy(margins)) * torch.where(both * total >= first * second, 1, -1)


def learn_dictionary(
    scratch: Scratch,
    texts: tuple[Ragged, Ragged],  # a row holds a sentence's distinct lemmas
    words: tuple[Vocabulary, Vocabulary],
    tags: Counter[tuple[str, str]],  # of the target's (lemma, tag) pairs
    most: int,
) -> Bundle:
    """Returns for each source lemma its most associated target lemmas and their usual tags, with
    Model 1's log P(source | target) and log P(target | source)."""
    source, target = texts
    tables = [
        train_model1(*own, scratch=scratch).to_bundle()
        for own in ((target, source), (source, target))
    ]
    grids = Grids(scratch, source, target, torch.arange(len(words[0])))
    together = scratch.spill(_together, ((grids, shard) for shard in grids.parts))
    alone = source.values.bincount(), target.values.bincount()
    tasks = ((grids, together, alone, len(source), tables, most, block) for block in grids.parts)
    blocks = scratch.map(_best_entries, tasks)
    left, right, backward, forward = map(torch.cat, zip(*blocks, strict=True))

    strings = Strings()
    usual_tag = dict(reversed([pair for pair, _ in tags.most_common()]))
    key = strings.digest(strings.adopt(words[0].words, left))
    lemma = strings.adopt(words[1].words, right)
    columns = [lemma, strings.map(usual_tag.__getitem__, lemma)]
    return KeyedRows.build(strings, key, columns, [backward.log(), forward.log()])


def _together(grids: Grids, shard: int) -> Bundle:
    return Bundle.of(counts=grids.cells(shard).grid.values.bincount())


def _best_entries(
    grids: Grids,
    together: Sequence[Spill],
    alone: tuple[Tensor, Tensor],
    sentences: int,
    tables: Sequence[Bundle],
    most: int,
    block: int,
) -> list[Tensor]:
    left, right = grids.pairs(block)
    counts = grids.for_block(together, block), alone[0][left], alone[1][right]
    backward = TranslationTable.from_bundle(tables[0])(right, left)
    forward = TranslationTable.from_bundle(tables[1])(left, right)
    merit = log_likelihood_ratio(*counts, sentences) + 1e-3 * forward
    best = segment_top_k(merit, left, len(alone[0]), most)
    return [column[best] for column in (left, right, backward, forward)]

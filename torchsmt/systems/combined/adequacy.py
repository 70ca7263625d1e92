"""Word translation scores of whole hypotheses, on which all systems can be compared."""

from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmt.align.model1 import NULL, TranslationTable
from torchsmt.features.contract import GlobalFeature
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import expand_ranges, offsets_of
from torchsmt.ops.segments import segment_sum
from torchsmt.search.nbest import NBest, Origin
from torchsmt.storage.files import Bundle
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.vocabulary import Vocabulary

_FLOOR = 1e-4  # of a word's probability, so that unknown words cost all hypotheses much the same


class Adequacy(GlobalFeature):
    """IBM Model 1 both ways (Och and others 2004), and the number of copied words."""

    meaning = "word translation probabilities both ways, and copied words"
    outputs = {"source_given_target": 0.1, "target_given_source": 0.05, "copies": 0.0}

    def __init__(self, tables: Bundle, source: Vocabulary, target: Vocabulary) -> None:
        super().__init__()
        self.gives_target = TranslationTable.from_bundle(tables.part("forward"))
        self.gives_source = TranslationTable.from_bundle(tables.part("backward"))
        self.source = source
        self.target = target

    def forward(self, nbest: NBest, sentences: Sequence[Sentence]) -> Tensor:
        target = nbest.words_in(self.target)
        sentence = nbest.hypotheses.sentence
        source = self.source.encode((s.tokens for s in sentences), sentence.device)
        owner = target.value_to_row
        count = len(target)

        # Each distinct word of a sentence's hypotheses is looked up once against its source.
        kinds, kind = distinct_rows([sentence[owner], target.values])
        home = sentence[owner[kinds]]
        word = target.values[kinds]
        row, token = expand_ranges(source.offsets[home], source.lengths[home])
        forward = segment_sum(self.gives_target(source.values[token], word[row]), row, len(word))
        forward = forward + self.gives_target(torch.full_like(word, NULL), word)
        forward = (forward / (source.lengths[home] + 1) + _FLOOR).double().log()

        read = source.select(sentence)
        cells = offsets_of(source.lengths[home])
        user, cell = expand_ranges(cells[kind], read.lengths[owner])
        place = read.offsets[owner[user]] + cell - cells[kind[user]]
        backward = self.gives_source(word[row], source.values[token])[cell]
        backward = segment_sum(backward, place, len(read.values))
        backward = backward + self.gives_source(torch.full_like(read.values, NULL), read.values)
        backward = (backward / (target.lengths[read.value_to_row] + 1) + _FLOOR).double().log()

        copied = (nbest.hypotheses.origins.values == Origin.COPIED).double()
        columns = (backward, read.value_to_row), (forward[kind], owner), (copied, owner)
        return torch.stack([segment_sum(v, at, count) for v, at in columns], dim=1).float()

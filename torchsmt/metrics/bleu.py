"""BLEU (Papineni and others 2002) as sentence statistics, and a score of their sum."""

from collections.abc import Iterable, Sequence

import numpy as np
import torch
from torch import Tensor

from torchsmt.metrics.contract import Metric, Tokens
from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.ragged import Ragged
from torchsmt.search.nbest import NBest
from torchsmt.text.vocabulary import Vocabulary

ORDER = 4


class Bleu(Metric):
    """The statistics are the matches of each order, the n-grams of each order, and the length of
    the closest reference."""

    name = "bleu"

    def __init__(self, references: Sequence[Sequence[Tokens]]) -> None:
        super().__init__(references)
        self.vocabulary = Vocabulary.of(*references)
        self.reference_count = len(references)
        by_sentence = (tokens for group in zip(*references, strict=True) for tokens in group)
        self.references = self.vocabulary.encode(by_sentence)

    def count(self, hypothesis: Tokens, references: Sequence[Tokens]) -> list[float]:
        return Bleu([[tokens] for tokens in references]).of_tokens([hypothesis])[0].tolist()

    def count_all(self, outputs: Sequence[Tokens], sentences: Iterable[int]) -> Tensor:
        sentence = torch.tensor(list(sentences), dtype=torch.int64)
        return self._statistics(sentence, self.vocabulary.encode(outputs))

    def statistics(self, nbest: NBest) -> Tensor:
        return self._statistics(nbest.hypotheses.sentence, nbest.words_in(self.vocabulary))

    def _statistics(self, sentence: Tensor, words: Ragged) -> Tensor:
        words = words.to("cpu")
        references = self.references.values, self.references.offsets, self.reference_count
        counts: Tensor = call(_match, words.values, words.offsets, sentence.cpu(), *references)
        return counts.to(sentence.device)

    @staticmethod
    def score(statistics: Tensor) -> Tensor:
        """BLEU in percent for [..., 9] summed statistics, smoothed as sacreBLEU smooths it."""
        statistics = statistics if statistics.is_floating_point() else statistics.float()
        matches, totals, reference_length = statistics.split([ORDER, ORDER, 1], dim=-1)
        smoothed = torch.where(matches > 0, matches, 0.5 ** (matches == 0).cumsum(-1))
        precision = (smoothed / totals.clamp(min=1)).log().mean(-1)
        brevity = (1 - reference_length[..., 0] / totals[..., 0].clamp(min=1)).clamp(max=0)
        return torch.where(matches[..., 0] > 0, 100 * (precision + brevity).exp(), 0.0)


@kernel
def _occurrences(words: Array, start: int, text: Array, before: int, counts: Array) -> None:
    """For each order, how often the n-gram at `words[start]` starts in `text[:before]`."""
    counts[:] = 0
    for place in range(before):
        for n in range(min(ORDER, len(words) - start, len(text) - place)):
            if text[place + n] != words[start + n]:
                break
            counts[n] += 1


@kernel
def _match(
    words: Array,
    offsets: Array,
    sentence: Array,
    references: Array,
    reference_offsets: Array,
    count: int,
) -> Array:
    statistics = np.zeros((len(sentence), 2 * ORDER + 1), np.int64)
    occurrences = np.empty(ORDER, np.int64)
    allowed = np.empty(ORDER, np.int64)
    for row in range(len(sentence)):
        hypothesis = words[offsets[row] : offsets[row + 1]]
        bounds = reference_offsets[sentence[row] * count : (sentence[row] + 1) * count + 1]
        for start in range(len(hypothesis)):
            allowed[:] = 0
            for r in range(count):
                reference = references[bounds[r] : bounds[r + 1]]
                _occurrences(hypothesis, start, reference, len(reference), occurrences)
                for n in range(ORDER):
                    allowed[n] = max(allowed[n], occurrences[n])
            _occurrences(hypothesis, start, hypothesis, start, occurrences)
            for n in range(min(ORDER, len(hypothesis) - start)):
                statistics[row, n] += occurrences[n] < allowed[n]
                statistics[row, ORDER + n] += 1
        closest = 0
        for r in range(count):
            length = bounds[r + 1] - bounds[r]
            nearer = (abs(length - len(hypothesis)), length) < (
                abs(closest - len(hypothesis)),
                closest,
            )
            if length and (closest == 0 or nearer):
                closest = length
        statistics[row, 2 * ORDER] = closest
    return statistics

"""Which pairs are unfit to train on, and whether the two sides have slipped against each other."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.corpus.settings import CorpusSettings
from torchsmt.ops.hashing import row_digests
from torchsmt.ops.ragged import Ragged, offsets_of
from torchsmt.text.scripts import is_word
from torchsmt.text.vocabulary import Vocabulary

_LEAST_COPIED = 3  # words, since a name or "OK" is rightly the same on both sides
_ALL_COPIES = 0.9  # the share from which on copying is what the corpus is about
_MOST_SHIFT = 3  # lines
_LEAST_SLIPPED = 30  # lines
_SLIP_EVIDENCE = 5.0  # standard deviations


class Shape(NamedTuple):
    """What the checks need to know of one side of each pair."""

    tokens: Tensor
    words: Tensor  # tokens that are no signs
    digest: Tensor  # equal for texts that differ only in case

    @staticmethod
    def of(text: Ragged, is_a_word: Tensor, word_to_shared: Tensor) -> "Shape":
        """`word_to_shared` numbers the words of both sides alike."""
        words = offsets_of(is_a_word[text.values])[text.offsets].diff()
        return Shape(
            text.lengths, words, row_digests(text.with_values(word_to_shared[text.values]))
        )


def word_tables(vocabulary: Vocabulary, shared: Vocabulary) -> tuple[Tensor, Tensor]:
    """The two tables that `Shape.of` takes. New words join `shared`."""
    is_a_word = torch.tensor([is_word(word) for word in vocabulary.words])
    return is_a_word, torch.tensor([shared.add(word.lower()) for word in vocabulary.words])


def faults(source: Shape, target: Shape, settings: CorpusSettings) -> dict[str, Tensor]:
    """For each reason to leave a pair out, the pairs that it holds for."""
    shorter = torch.minimum(source.tokens, target.tokens)
    longer = torch.maximum(source.tokens, target.tokens)
    is_copy = source.digest == target.digest
    copies_count = settings.clean and float(is_copy.float().mean()) < _ALL_COPIES
    return {
        "with an empty side": shorter == 0,
        "with only signs on one side": ((source.words == 0) != (target.words == 0))
        & settings.clean,
        "whose target is a copy of the source": is_copy
        & (source.words >= _LEAST_COPIED)
        & copies_count,
        f"longer than corpus.max_length={settings.max_length} tokens": longer > settings.max_length,
        f"with a length ratio above corpus.max_ratio={settings.max_ratio:g}": (
            longer > settings.max_ratio * shorter.double()
        ),
    }


class Slip(NamedTuple):
    """From row `start` to `end`, the translation of source row r is target row r + `shift`."""

    start: int
    end: int
    shift: int


def find_slip(source_lengths: Tensor, target_lengths: Tensor) -> Slip | None:
    """The stretch in which the lengths of the lines most clearly agree better at another offset."""
    if len(source_lengths) < _LEAST_SLIPPED:
        return None
    source, target = ((lengths + 1.0).log() for lengths in (source_lengths, target_lengths))
    source = source - source.median()
    target = target - target.median()
    mismatch = (source - target).abs().clamp(max=1)
    best = None
    best_gain = 0.0
    for shift in (sign * size for size in range(1, _MOST_SHIFT + 1) for sign in (1, -1)):
        gain = (mismatch - (source - target.roll(-shift)).abs().clamp(max=1)).double()
        # Each row pays a little, so that chance alone adds up to nothing over a long stretch.
        totals = torch.cat([gain.new_zeros(1), (gain - 0.1 * gain.std()).cumsum(0)])
        lowest, start = totals.cummin(0)
        end = int((totals - lowest).argmax())
        stretch = gain[int(start[end]) : end]
        if len(stretch) >= _LEAST_SLIPPED and float(stretch.sum()) > best_gain:
            if stretch.mean() > _SLIP_EVIDENCE * stretch.std() / len(stretch) ** 0.5:
                best = Slip(int(start[end]), end, shift)
                best_gain = float(stretch.sum())
    return best

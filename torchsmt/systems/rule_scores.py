"""The scores that rule tables have in common: relative frequencies and lexical weights."""

from collections.abc import Iterable
from typing import Literal

import torch
from torch import Tensor

from torchsmt.align.links import linked_tokens
from torchsmt.lm.kneser_ney import discounts
from torchsmt.ops.hashing import pair_key
from torchsmt.ops.ragged import Ragged, where
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.text.vocabulary import UNKNOWN

Smoothing = Literal["none", "kneser-ney"]

_NULL = UNKNOWN  # what an unlinked word translates; no corpus word has this id
_LEXICAL_DECIMALS = 7  # as in Moses' word tables, whose weights ours then reproduce


def relative_frequencies(
    counts: Tensor, source_id: Tensor, target_id: Tensor, smoothing: Smoothing
) -> tuple[Tensor, Tensor]:
    """[rule]: log p(source | target) and log p(target | source)."""
    smooth = smoothing == "kneser-ney" and len(counts) > 0
    discount = discounts(counts, "rules") if smooth else torch.zeros(len(counts))
    backward = _conditional(counts, discount, target_id, source_id)
    return backward, _conditional(counts, discount, source_id, target_id)


def best_channels(
    sources: Iterable[object], targets: Iterable[object], counts: Tensor, most: int
) -> tuple[Tensor, Tensor]:
    """For rules whose sides are Python values: the rows of each source's best, and their [row, 2]
    smoothed `relative_frequencies`."""

    def numbered(sides: Iterable[object]) -> Tensor:
        numbers: dict[object, int] = {}
        return torch.tensor([numbers.setdefault(side, len(numbers)) for side in sides])

    source_id = numbered(sources)
    channel = torch.stack(
        relative_frequencies(counts, source_id, numbered(targets), "kneser-ney"), dim=1
    )
    kept = segment_top_k(channel[:, 1] + 0.3 * channel[:, 0], source_id, len(counts), most)
    return kept, channel[kept]


def lexical_weights(source: Ragged, target: Ragged, links: Ragged) -> tuple[Tensor, Tensor]:
    """`_lexical_weights` of every source token and of every target token."""
    source_token, target_token = linked_tokens(source, target, links)
    return (
        _lexical_weights(source.values, source_token, target.values, target_token),
        _lexical_weights(target.values, target_token, source.values, source_token),
    )


def _total(values: Tensor, group: Tensor) -> Tensor:
    """For each item, the sum over its group."""
    return group.bincount(values.double())[group]


def _conditional(counts: Tensor, discount: Tensor, given: Tensor, other: Tensor) -> Tensor:
    """log p(other | given). What is discounted goes to phrases by their number of partners."""
    partners = _total(torch.ones_like(counts), other) / max(len(counts), 1)
    spread = _total(discount, given) * partners
    return ((counts - discount + spread) / _total(counts, given)).log().float()


def commonest_linking(pair: Tensor, pattern: Tensor, pairs: int) -> Tensor:
    """For each pair, an occurrence that has its most frequent links."""
    _, linking, counts = pair_key(pair, pattern).unique(return_inverse=True, return_counts=True)
    return segment_top_k(counts[linking].float(), pair, pairs, 1)


def _lexical_weights(
    words: Tensor, token: Tensor, given_words: Tensor, given_token: Tensor
) -> Tensor:
    """[token]: the log of the mean w(word | linked word), or of w(word | null) if it has no link.

    A consistent rule holds all the links of its words, so its lexical weight is a sum of these.
    """
    lone = where(token.bincount(minlength=len(words)) == 0)
    given_lone = given_words[given_token.bincount(minlength=len(given_words)) == 0]
    word = torch.cat([words[token], words[lone], torch.full_like(given_lone, _NULL)])
    given = torch.cat([given_words[given_token], torch.full_like(lone, _NULL), given_lone])
    _, pair, counts = pair_key(given, word).unique(return_inverse=True, return_counts=True)
    probability = (counts[pair].double() / given.bincount()[given]).round(
        decimals=_LEXICAL_DECIMALS
    )
    token = torch.cat([token, lone])
    total = segment_sum(
        probability[: len(token)].clamp(min=10**-_LEXICAL_DECIMALS), token, len(words)
    )
    return (total / token.bincount(minlength=len(words))).log()

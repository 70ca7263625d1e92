"""From occurrences of phrase pairs to a scored table."""

import torch
from torch import Tensor

from torchsmt.lm.kneser_ney import discounts
from torchsmt.ops.hashing import pair_key, split_key
from torchsmt.ops.ngrams import number_ngrams
from torchsmt.ops.ragged import Ragged, expand_ranges, positions, where
from torchsmt.ops.segments import segment_sum, segment_top_k
from torchsmt.systems.phrase.extraction import Occurrences, extract
from torchsmt.systems.phrase.settings import TableSettings
from torchsmt.systems.phrase.table import ORIENTATIONS, PhrasePairs, PhraseTable
from torchsmt.text.vocabulary import UNKNOWN

SCORE_NAMES = ("source_given_target", "lexical_source", "target_given_source", "lexical_target")

_NULL = UNKNOWN  # what an unlinked word translates; no corpus word has this id
_ORIENTATION_PRIOR = 0.5
_LEXICAL_DECIMALS = 7  # as in Moses' word tables, whose weights ours then reproduce


def build_table(
    source: Ragged, target: Ragged, links: Ragged, settings: TableSettings
) -> PhraseTable:
    found = extract(source, target, links, settings.max_length)
    source_id = number_ngrams(source, settings.max_length)[1][
        found.source_length, found.source_start
    ]
    target_id = number_ngrams(target, settings.max_length)[1][
        found.target_length, found.target_start
    ]
    keys, pair, counts = pair_key(source_id, target_id).unique(
        return_inverse=True, return_counts=True
    )
    source_id, target_id = split_key(keys)

    smooth = settings.smoothing == "kneser-ney" and len(counts) > 0
    discount = discounts(counts, "phrase pairs") if smooth else torch.zeros(len(counts))
    backward = _conditional(counts, discount, target_id, source_id)
    forward = _conditional(counts, discount, source_id, target_id)
    reordering = [
        _orientations(pair, side, len(counts)) for side in (found.to_previous, found.to_next)
    ]

    found = found.select(_commonest_linking(pair, found.pattern, len(counts)))
    row = links.value_to_row
    source_token = source.offsets[row] + links.values[:, 0]  # [link], into the flat text
    target_token = target.offsets[row] + links.values[:, 1]
    source_weight = _lexical_weights(source.values, source_token, target.values, target_token)
    target_weight = _lexical_weights(target.values, target_token, source.values, source_token)
    scores = [
        backward,
        _stretch_sums(source_weight, found.source_start, found.source_length),
        forward,
        _stretch_sums(target_weight, found.target_start, found.target_length),
    ]

    kept = _worth_keeping(
        counts, source_id, found, forward + 0.2 * (backward + scores[3]), settings
    )
    found = found.select(kept)
    owner, link = expand_ranges(found.first_link, found.link_count)
    inner = (
        source_token[link] - found.source_start[owner],
        target_token[link] - found.target_start[owner],
    )
    pairs = PhrasePairs(
        target=_stretches(target.values, found.target_start, found.target_length),
        links=Ragged.from_lengths(torch.stack(inner, dim=1), found.link_count),
        scores=torch.stack(scores, dim=1)[kept],
        reordering=torch.cat(reordering, dim=1)[kept],
    )
    return PhraseTable.build(
        _stretches(source.values, found.source_start, found.source_length), pairs
    )


def _total(values: Tensor, group: Tensor) -> Tensor:
    """For each item, the sum over its group."""
    return group.bincount(values.double())[group]


def _conditional(counts: Tensor, discount: Tensor, given: Tensor, other: Tensor) -> Tensor:
    """log p(other | given). What is discounted goes to phrases by their number of partners."""
    partners = _total(torch.ones_like(counts), other) / max(len(counts), 1)
    spread = _total(discount, given) * partners
    return ((counts - discount + spread) / _total(counts, given)).log().float()


def _orientations(pair: Tensor, orientation: Tensor, pairs: int) -> Tensor:
    counts = (pair * ORIENTATIONS + orientation).bincount(minlength=pairs * ORIENTATIONS)
    counts = counts.view(pairs, ORIENTATIONS) + _ORIENTATION_PRIOR
    return (counts / counts.sum(1, keepdim=True)).log()


def _commonest_linking(pair: Tensor, pattern: Tensor, pairs: int) -> Tensor:
    """For each pair, an occurrence that has its most frequent links."""
    _, linking, counts = pair_key(pair, pattern).unique(return_inverse=True, return_counts=True)
    return segment_top_k(counts[linking].float(), pair, pairs, 1)


def _lexical_weights(
    words: Tensor, token: Tensor, given_words: Tensor, given_token: Tensor
) -> Tensor:
    """[token]: the log of the mean w(word | linked word), or of w(word | null) if it has no link.

    A phrase pair holds all the links of its words, so its lexical weight is a sum of these.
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


def _stretches(values: Tensor, start: Tensor, length: Tensor) -> Ragged:
    return Ragged.from_lengths(values[expand_ranges(start, length)[1]], length)


def _stretch_sums(values: Tensor, start: Tensor, length: Tensor) -> Tensor:
    running = torch.cat([values.new_zeros(1), values.cumsum(0)])
    return (running[start + length] - running[start]).float()


def _worth_keeping(
    counts: Tensor, source_id: Tensor, found: Occurrences, merit: Tensor, settings: TableSettings
) -> Tensor:
    rare = counts == 1
    merit = merit.masked_fill(
        rare & (found.source_length > settings.max_singleton_length), -torch.inf
    )
    if len(counts) == 0:
        return positions(counts)
    limit = settings.max_options or len(counts)
    return segment_top_k(merit, source_id, int(source_id[-1]) + 1, limit)

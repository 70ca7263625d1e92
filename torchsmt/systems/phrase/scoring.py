"""From occurrences of phrase pairs to a scored table."""

import torch
from torch import Tensor

from torchsmt.align.links import linked_tokens
from torchsmt.align.phrases import ORIENTATIONS, Occurrences, extract
from torchsmt.ops.hashing import pair_key, split_key
from torchsmt.ops.ngrams import number_ngrams
from torchsmt.ops.ragged import Ragged, expand_ranges, positions
from torchsmt.ops.segments import segment_top_k
from torchsmt.systems.phrase.settings import TableSettings
from torchsmt.systems.phrase.table import PhrasePairs
from torchsmt.systems.rule_scores import commonest_linking, lexical_weights, relative_frequencies
from torchsmt.systems.rule_table import RuleTable

SCORE_NAMES = ("source_given_target", "lexical_source", "target_given_source", "lexical_target")

_ORIENTATION_PRIOR = 0.5


def build_table(
    source: Ragged, target: Ragged, links: Ragged, settings: TableSettings
) -> RuleTable:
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

    backward, forward = relative_frequencies(counts, source_id, target_id, settings.smoothing)
    reordering = [
        _orientations(pair, side, len(counts)) for side in (found.to_previous, found.to_next)
    ]

    found = found.select(commonest_linking(pair, found.pattern, len(counts)))
    source_token, target_token = linked_tokens(source, target, links)
    source_weight, target_weight = lexical_weights(source, target, links)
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
    return RuleTable.build(
        _stretches(source.values, found.source_start, found.source_length), vars(pairs)
    )


def _orientations(pair: Tensor, orientation: Tensor, pairs: int) -> Tensor:
    counts = (pair * ORIENTATIONS + orientation).bincount(minlength=pairs * ORIENTATIONS)
    counts = counts.view(pairs, ORIENTATIONS) + _ORIENTATION_PRIOR
    return (counts / counts.sum(1, keepdim=True)).log()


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

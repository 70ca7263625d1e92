"""Lexical weights (Koehn, Och and Marcu 2003), from the word links of a whole corpus."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.align.links import Linked, linked_tokens
from torchsmt.jobs.scratch import Scratch
from torchsmt.ops.hashing import pair_key, split_key, summed_counts
from torchsmt.ops.ragged import where
from torchsmt.ops.segments import segment_sum
from torchsmt.text.vocabulary import UNKNOWN

_NULL = UNKNOWN  # what an unlinked word translates; no corpus word has this id
_DECIMALS = 7  # as in Moses' word tables, whose weights ours then reproduce


class _Events(NamedTuple):
    """The word translations in some sentence pairs: each link, and each word without one.

    For two source words, two target words and the one link 0-1:

        source_token = [0,  1, -1]
        target_token = [1, -1,  0]
    """

    source_token: Tensor  # [event]: an index into the flat source, or -1 for the null word
    target_token: Tensor  # [event]: likewise
    key: Tensor  # [event]: of (source word, target word)


@dataclass(frozen=True)
class LexicalTable:
    """The relative frequencies of word translations, in both directions."""

    keys: Tensor  # [pair]: of (source word, target word), sorted
    probability: Tensor  # [2, pair]: w(source word | target word), and w(target word | source word)

    @staticmethod
    def learn(scratch: Scratch, shards: Iterable[Linked]) -> "LexicalTable":
        """Returns the table of the links in all shards."""
        shard_counts = scratch.map(_count_word_pairs, ((shard,) for shard in shards))
        keys, counts = summed_counts(shard_counts)
        probability = counts / _given_word_totals(keys, counts)
        probability = probability.round(decimals=_DECIMALS)
        return LexicalTable(keys, probability.clamp(min=10**-_DECIMALS))

    def weights(self, pairs: Linked) -> tuple[Tensor, Tensor]:
        """Returns a log weight for every source token, and one for every target token.

        It is the log of the mean w(word | linked word), or of w(word | null) if it has no link. A
        consistent rule holds all the links of its words, so its lexical weight is a sum of these.
        """
        events = _events(pairs)
        event_to_pair = torch.searchsorted(self.keys, events.key)
        source_given_target, target_given_source = self.probability
        source_weights = _log_mean_by_token(
            source_given_target, event_to_pair, events.source_token, len(pairs.source.values)
        )
        target_weights = _log_mean_by_token(
            target_given_source, event_to_pair, events.target_token, len(pairs.target.values)
        )
        return source_weights, target_weights


def _given_word_totals(keys: Tensor, counts: Tensor) -> Tensor:
    """Returns [2, pair]: the total count of each pair's target word, and of its source word."""
    source_word, target_word = split_key(keys)
    target_totals = target_word.bincount(counts.double())[target_word]
    source_totals = source_word.bincount(counts.double())[source_word]
    return torch.stack([target_totals, source_totals])


def _log_mean_by_token(
    pair_probability: Tensor, event_to_pair: Tensor, event_to_token: Tensor, token_count: int
) -> Tensor:
    """Returns, for each token of one side, the log of the mean probability of its events."""
    events = where(event_to_token >= 0)  # those in which this side is not the null word
    tokens = event_to_token[events]
    total = segment_sum(pair_probability[event_to_pair[events]], tokens, token_count)
    return (total / tokens.bincount(minlength=token_count)).log()


def _events(pairs: Linked) -> _Events:
    """Returns the links, then the unlinked source words, and then the unlinked target words."""
    linked_source, linked_target = linked_tokens(*pairs)
    unlinked_source = where(linked_source.bincount(minlength=len(pairs.source.values)) == 0)
    unlinked_target = where(linked_target.bincount(minlength=len(pairs.target.values)) == 0)
    source_token = torch.cat([linked_source, unlinked_source, torch.full_like(unlinked_target, -1)])
    target_token = torch.cat([linked_target, torch.full_like(unlinked_source, -1), unlinked_target])
    source_word = pairs.source.values[source_token].masked_fill(source_token < 0, _NULL)
    target_word = pairs.target.values[target_token].masked_fill(target_token < 0, _NULL)
    return _Events(source_token, target_token, pair_key(source_word, target_word))


def _count_word_pairs(pairs: Linked) -> tuple[Tensor, Tensor]:
    """Returns the distinct keys of one shard's events, and how often each occurs."""
    keys, counts = _events(pairs).key.unique(return_counts=True)
    return keys, counts

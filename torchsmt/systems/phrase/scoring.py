"""Builds the phrase table: extracts the phrase pairs of an aligned corpus, and scores them."""

from functools import partial

import numpy as np
import torch
from torch import Tensor

from torchsmt.align.links import Linked, linked_tokens
from torchsmt.align.phrases import ORIENTATIONS, Occurrences, deletions, extract
from torchsmt.jobs.scratch import Scratch
from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.hashing import SCRAMBLE, mix
from torchsmt.ops.ragged import Ragged, expand_ranges, where
from torchsmt.ops.records import Columns
from torchsmt.rules.counts import (
    Selection,
    build_rule_table,
    merged_occurrences,
    score_rules,
    spill_rules,
)
from torchsmt.rules.lexical import LexicalTable
from torchsmt.rules.settings import PruneSettings
from torchsmt.rules.table import RuleTable
from torchsmt.storage.files import Bundle
from torchsmt.systems.phrase.orientation import EdgeWords, orientation_tallies
from torchsmt.systems.phrase.settings import TableSettings
from torchsmt.systems.phrase.table import PhrasePairs

_ORIENTATION_PRIOR = 0.5  # added to the count of each orientation
_SIDE_WEIGHT = 0.2  # of the other scores, against p(target | source), in choosing what to store
_BYTES_PER_WORD = 450  # of memory for a corpus word, for each word of the longest phrase


def build_table(
    corpus: Linked,
    settings: TableSettings,
    prune: PruneSettings | None = None,
    scratch: Scratch | None = None,
    deletable: Tensor | None = None,  # [source word]
) -> RuleTable:
    """Returns the scored and pruned phrase table of a word-aligned corpus.

    Where a word that is `deletable` has no link, it makes a pair with no target words.
    """
    scratch = scratch or Scratch()
    shards = scratch.shards(corpus.lengths, _BYTES_PER_WORD * settings.max_length)
    lexicon = LexicalTable.learn(scratch, map(corpus.select, shards))
    selection = Selection(
        smoothing=settings.smoothing,
        max_options=settings.max_options,
        prune=prune or PruneSettings(),
        sentences=len(corpus.source),
        backward=_SIDE_WEIGHT,
        longest_singleton=settings.max_singleton_length,
    )
    tasks = ((corpus.select(rows), lexicon, settings.max_length, deletable) for rows in shards)
    spills = scratch.spill(_extract_shard, tasks)
    edge_words = None
    if settings.edge_words:
        words = int(max(corpus.source.values.max(), corpus.target.values.max())) + 1
        edge_words = EdgeWords.learn(scratch, map(corpus.select, shards), words)
    finish = partial(_table_columns, edge_words, settings.edge_words)
    return build_rule_table(scratch, score_rules(scratch, spills, selection, finish))


def _extract_shard(
    shard: Linked, lexicon: LexicalTable, max_length: int, deletable: Tensor | None
) -> Bundle:
    """Returns the counted phrase pairs of one shard, in the columns that `score_rules` reads."""
    pairs = extract(shard.source, shard.target, shard.links, max_length)
    if deletable is not None:
        linked, _ = linked_tokens(*shard)
        is_deleted = deletable[shard.source.values].index_fill(0, linked, False)
        pairs = Occurrences.cat([pairs, deletions(where(is_deleted))])
    first_occurrence, columns = merged_occurrences(_occurrence_columns(shard, pairs))
    pairs = pairs.select(first_occurrence)
    lexical_weights = _lexical_weights(shard, pairs, lexicon)
    columns |= {
        "size": pairs.source_length.byte(),
        "bonus": _SIDE_WEIGHT * lexical_weights[:, 1],
        "path": _phrases(shard.source.values, pairs.source_start, pairs.source_length),
        "target": _phrases(shard.target.values, pairs.target_start, pairs.target_length),
        "links": _inner_links(shard, pairs),
        "lexical": lexical_weights,
    }
    return spill_rules(columns)


def _occurrence_columns(shard: Linked, pairs: Occurrences) -> Columns:
    """Returns the hashes and the counts of each occurrence, for `merged_occurrences`."""
    source_key = call(_digests, shard.source.values, pairs.source_start, pairs.source_length)
    target_key = call(_digests, shard.target.values, pairs.target_start, pairs.target_length)
    return {
        "key": mix(source_key, 0, target_key),
        "source_key": source_key,
        "target_key": target_key,
        "variant": pairs.pattern,
        "count": torch.ones_like(pairs.pattern),
        "tallies": orientation_tallies(pairs),
    }


def _lexical_weights(shard: Linked, pairs: Occurrences, lexicon: LexicalTable) -> Tensor:
    """Returns [pair, 2]: the log lexical weight of the source phrase, and of the target phrase."""
    source_token_weight, target_token_weight = lexicon.weights(shard)
    source_weight = call(_sums, source_token_weight, pairs.source_start, pairs.source_length)
    target_weight = call(_sums, target_token_weight, pairs.target_start, pairs.target_length)
    return torch.stack([source_weight, target_weight], dim=1)


def _inner_links(shard: Linked, pairs: Occurrences) -> Ragged:
    """Returns each pair's word links as positions within the pair.

    In a pair that starts at source token 10 and target token 20, the link (11, 20) becomes (1, 0).
    """
    pair, link = expand_ranges(pairs.first_link, pairs.link_count)
    source_token, target_token = linked_tokens(shard.source, shard.target, shard.links)
    source_position = (source_token[link] - pairs.source_start[pair]).byte()
    target_position = (target_token[link] - pairs.target_start[pair]).byte()
    links = torch.stack([source_position, target_position], dim=1)
    return Ragged.from_lengths(links, pairs.link_count)


def _table_columns(edge_words: EdgeWords | None, edge_weight: float, rules: Columns) -> Columns:
    """Returns the columns that the table stores, from those that `score_rules` has counted."""
    # Both inputs are [pair, direction], and interleaving them gives the order of `SCORE_NAMES`.
    scores = torch.stack([rules["channel"], rules["lexical"]], dim=2).flatten(1)
    tallies = rules["tallies"].view(-1, 2, ORIENTATIONS)  # [pair, previous or next, orientation]
    if edge_words:
        smoothed = tallies + edge_weight * edge_words.probabilities(rules["path"], rules["target"])
    else:
        smoothed = tallies + _ORIENTATION_PRIOR
    probability = smoothed / smoothed.sum(2, keepdim=True)
    pairs = PhrasePairs(
        target=rules["target"],
        links=rules["links"],
        scores=scores,
        reordering=probability.double().log().float().flatten(1),
    )
    return {"path": rules["path"], **vars(pairs)}


def _phrases(words: Tensor, start: Tensor, length: Tensor) -> Ragged:
    """Returns the words of each span of a flat text."""
    _, token = expand_ranges(start, length)
    return Ragged.from_lengths(words.int()[token], length)


@kernel
def _digests(words: Array, start: Array, length: Array) -> Array:
    """Returns a 64-bit hash of the words of each span."""
    digests = np.empty(len(start), np.int64)
    for row in range(len(start)):
        digest = SCRAMBLE
        for word in words[start[row] : start[row] + length[row]]:
            digest = ((digest >> 29) ^ (digest + word)) * SCRAMBLE
        digests[row] = digest
    return digests


@kernel
def _sums(values: Array, start: Array, length: Array) -> Array:
    """Returns the sum of the values of each span."""
    sums = np.empty(len(start), np.float32)
    for row in range(len(start)):
        sums[row] = values[start[row] : start[row] + length[row]].sum()
    return sums

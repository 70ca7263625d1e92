"""From occurrences of phrase pairs to a scored table."""

import numpy as np
import torch
from torch import Tensor

from torchsmt.align.links import Linked, linked_tokens
from torchsmt.align.phrases import ORIENTATIONS, extract
from torchsmt.jobs.scratch import Scratch
from torchsmt.ops.backend import Array, call, kernel
from torchsmt.ops.hashing import SCRAMBLE, mix
from torchsmt.ops.ragged import Ragged, expand_ranges
from torchsmt.ops.records import Columns
from torchsmt.rules.counts import (
    PruneSettings,
    Selection,
    merged_occurrences,
    score_rules,
    spill_rules,
    table_of,
)
from torchsmt.rules.lexical import LexicalTable
from torchsmt.rules.table import RuleTable
from torchsmt.storage.files import Bundle
from torchsmt.systems.phrase.settings import TableSettings
from torchsmt.systems.phrase.table import PhrasePairs

SCORE_NAMES = ("source_given_target", "lexical_source", "target_given_source", "lexical_target")

_ORIENTATION_PRIOR = 0.5
_SIDE_WEIGHT = 0.2  # of the other scores, against p(target | source), in choosing what to store
_BYTES_PER_WORD = 450  # for each word of the longest phrase


def build_table(
    corpus: Linked,
    settings: TableSettings,
    prune: PruneSettings | None = None,
    scratch: Scratch | None = None,
) -> RuleTable:
    scratch = scratch or Scratch()
    shards = scratch.shards(corpus.lengths, _BYTES_PER_WORD * settings.max_length)
    lexicon = LexicalTable.learn(scratch, map(corpus.select, shards))
    tasks = ((corpus.select(rows), lexicon, settings.max_length) for rows in shards)
    limits = settings.smoothing, settings.max_options, prune or PruneSettings(), len(corpus.source)
    selection = Selection(*limits, _SIDE_WEIGHT, settings.max_singleton_length)
    return table_of(score_rules(scratch, scratch.spill(_extract, tasks), selection, _finish))


def _extract(pairs: Linked, lexicon: LexicalTable, max_length: int) -> Bundle:
    found = extract(*pairs, max_length)
    (source, target, _) = pairs
    source_key = call(_digests, source.values, found.source_start, found.source_length)
    target_key = call(_digests, target.values, found.target_start, found.target_length)
    kinds = torch.arange(ORIENTATIONS)
    turns = [side[:, None] == kinds for side in (found.to_previous, found.to_next)]
    first, columns = merged_occurrences(
        {
            "key": mix(source_key, 0, target_key),
            "source_key": source_key,
            "target_key": target_key,
            "variant": found.pattern,
            "count": torch.ones_like(found.pattern),
            "tallies": torch.cat(turns, dim=1).int(),
        }
    )
    found = found.select(first)
    spans = (found.source_start, found.source_length), (found.target_start, found.target_length)
    weights = zip(lexicon.weights(pairs), spans, strict=True)
    lexical = torch.stack([call(_sums, own, *span) for own, span in weights], dim=1)
    owner, link = expand_ranges(found.first_link, found.link_count)
    ends = zip(linked_tokens(*pairs), spans, strict=True)
    inner = torch.stack([(token[link] - span[0][owner]).byte() for token, span in ends], dim=1)
    columns |= {
        "size": found.source_length.byte(),
        "bonus": _SIDE_WEIGHT * lexical[:, 1],
        "path": _stretches(source.values, *spans[0]),
        "target": _stretches(target.values, *spans[1]),
        "links": Ragged.from_lengths(inner, found.link_count),
        "lexical": lexical,
    }
    return spill_rules(columns)


def _finish(rules: Columns) -> Columns:
    turns = rules["tallies"].view(-1, 2, ORIENTATIONS) + _ORIENTATION_PRIOR
    pairs = PhrasePairs(
        target=rules["target"],
        links=rules["links"],
        scores=torch.stack([rules["channel"], rules["lexical"]], dim=2).flatten(1),
        reordering=(turns / turns.sum(2, keepdim=True)).double().log().float().flatten(1),
    )
    return {"path": rules["path"], **vars(pairs)}


def _stretches(values: Tensor, start: Tensor, length: Tensor) -> Ragged:
    return Ragged.from_lengths(values.int()[expand_ranges(start, length)[1]], length)


@kernel
def _digests(words: Array, start: Array, length: Array) -> Array:
    digests = np.empty(len(start), np.int64)
    for row in range(len(start)):
        digest = SCRAMBLE
        for word in words[start[row] : start[row] + length[row]]:
            digest = ((digest >> 29) ^ (digest + word)) * SCRAMBLE
        digests[row] = digest
    return digests


@kernel
def _sums(values: Array, start: Array, length: Array) -> Array:
    sums = np.empty(len(start), np.float32)
    for row in range(len(start)):
        sums[row] = values[start[row] : start[row] + length[row]].sum()
    return sums

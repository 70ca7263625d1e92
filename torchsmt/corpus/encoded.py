"""A parallel corpus as word ids, without the pairs that are unfit to train on."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsmt.align.links import check_links
from torchsmt.corpus.segments import (
    Segment,
    Text,
    bare_tokens_of,
    read_segment,
    shards_of,
)
from torchsmt.corpus.settings import SIDES, CorpusSettings
from torchsmt.errors import InputError
from torchsmt.jobs.scratch import Scratch, drained
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.progress import log, progress
from torchsmt.storage.files import Bundle
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.trees import join_trees, select_trees, trees_to_bundle
from torchsmt.text.pipeline import TextPipeline
from torchsmt.text.reading import line_error
from torchsmt.text.vocabulary import Vocabulary

_LIKE_SHARES = 1.8  # the most that a sentence's share of its line may be of its partner's


@dataclass(frozen=True)
class Corpus:
    source: Ragged
    target: Ragged
    source_vocabulary: Vocabulary
    target_vocabulary: Vocabulary
    rows: Tensor  # of each pair in the documents, to keep trees and links in step

    @staticmethod
    def from_bundle(bundle: Bundle) -> "Corpus":
        return Corpus(
            bundle.ragged("source"),
            bundle.ragged("target"),
            Vocabulary.from_tensor(bundle["source_vocabulary"]),
            Vocabulary.from_tensor(bundle["target_vocabulary"]),
            bundle["rows"],
        )


def numbered(name: str, text: Sequence[Sequence[str]]) -> dict[str, Any]:
    """A shard's text in a vocabulary of its own, as parts of a bundle."""
    words = Vocabulary.of(text)
    return {name: words.encode(text), f"{name}_words": words.to_tensor()}


def renumbered(shard: Bundle, name: str, vocabulary: Vocabulary) -> Ragged:
    """What `numbered` stored, in the ids of `vocabulary`, which its new words join."""
    ids = vocabulary.extend(Vocabulary.from_tensor(shard[f"{name}_words"]))
    text = shard.ragged(name)
    return text.with_values(ids[text.values])


@dataclass(frozen=True)
class Encoded:
    """A text as word ids."""

    words: Ragged  # of each line
    sentence_lengths: Ragged  # of each line's sentences
    trees: Bundle | None


def encode_text(
    scratch: Scratch, text: Text, pipeline: TextPipeline, vocabulary: Vocabulary, bare: bool = False
) -> Encoded:
    """New words join `vocabulary`. With `bare`, the words are the tokens as they were typed."""
    shards = progress(shards_of(text, scratch), f"reading {text.name}")
    whole_words = pipeline.without_look_up()
    spills = scratch.spill(_encode, ((segments, whole_words, bare) for segments in shards))
    words = scratch.join_texts(renumbered(spill.open(), "text", vocabulary) for spill in spills)
    lengths = scratch.join_texts(spill.open().ragged("sentence_lengths") for spill in spills)
    trees = (shard.part("trees") for shard in drained(spills))
    return Encoded(words, lengths, join_trees(scratch, trees) if text.has_trees else None)


def _encode(segments: Sequence[Segment], pipeline: TextPipeline, bare: bool) -> Bundle:
    lines = []
    lengths = []
    trees = []
    for segment in segments:
        if bare:
            tokens = bare_tokens_of(segment, pipeline)
            sentences: list[Sequence[str]] = [
                list(map(str.lower, tokens)) if pipeline.lowercase else tokens
            ]
        else:
            sentences = [passage.forms for passage in read_segment(segment, pipeline).passages]
        lines.append([form for forms in sentences for form in forms])
        lengths.append(list(map(len, sentences)))
        if isinstance(segment, Tree):
            trees.append(replace(segment, forms=tuple(lines[-1])))
    return Bundle.of(
        **numbered("text", lines),
        sentence_lengths=Ragged.from_lists(lengths),
        trees=trees_to_bundle(trees),
    )


def build_corpus(
    texts: tuple[Text, Text],
    pipelines: tuple[TextPipeline, TextPipeline],
    settings: CorpusSettings,
    scratch: Scratch | None = None,
    hold_out: bool = False,
    split_pairs: bool = False,
    bare: bool = False,
) -> Bundle:
    """A `Corpus`; `source_trees` and `target_trees` where given; and the rows `held_out`.

    With `split_pairs`, lines whose two sides have as many sentences give a pair for each.
    """
    scratch = scratch or Scratch()
    vocabularies = Vocabulary(), Vocabulary()
    source, target = (
        encode_text(scratch, text, pipeline, vocabulary, bare)
        for text, pipeline, vocabulary in zip(texts, pipelines, vocabularies, strict=True)
    )
    words = source.words, target.words
    pair_to_row = positions(source.words.lengths)
    if split_pairs and not (source.trees or target.trees):
        words, pair_to_row = _sentence_pairs(source, target)
    pairs = _fit_pairs(texts, words[0].lengths, words[1].lengths, pair_to_row, settings)

    rows = pair_to_row[pairs].unique()
    count = min(settings.held_out, len(rows) // 10) if hold_out else 0
    held_out = rows[(2 * torch.arange(count) + 1) * len(rows) // max(2 * count, 1)]  # evenly spread
    pairs = pairs[~torch.isin(pair_to_row[pairs], held_out)]

    parts: dict[str, Any] = {"held_out": held_out, "rows": pair_to_row[pairs]}
    for side, text, encoded, vocabulary in zip(
        SIDES, words, (source, target), vocabularies, strict=True
    ):
        shards = [pairs[shard] for shard in scratch.shards(text.lengths[pairs])]
        parts[side] = scratch.join_texts(map(text.select, shards))
        parts[f"{side}_vocabulary"] = vocabulary.to_tensor()
        if trees := encoded.trees:
            parts[f"{side}_trees"] = join_trees(scratch, (select_trees(trees, s) for s in shards))
    return Bundle.of(**parts)


def _sentence_pairs(source: Encoded, target: Encoded) -> tuple[tuple[Ragged, Ragged], Tensor]:
    """The two texts, cut at the sentence ends that they agree on, and the line of each pair.

    They agree if both have as many sentences, and each takes a like share of its line.
    """
    counts = source.sentence_lengths.lengths
    rows = where((counts == target.sentence_lengths.lengths) & (counts > 1))
    lengths = [side.sentence_lengths.select(rows) for side in (source, target)]
    sentence_to_row = rows[lengths[0].value_to_row]
    source_share, target_share = (
        side_lengths.values / side.words.lengths[sentence_to_row]
        for side_lengths, side in zip(lengths, (source, target), strict=True)
    )
    is_unlike = (source_share / target_share).log().abs() > math.log(_LIKE_SHARES)
    rows = rows[~torch.isin(rows, sentence_to_row[is_unlike])]

    pairs_in_row = torch.ones_like(counts).index_copy(0, rows, counts[rows])
    pair_to_row = torch.repeat_interleave(pairs_in_row)
    cut = where(torch.isin(pair_to_row, rows))
    source_pairs, target_pairs = (
        Ragged.from_lengths(
            side.words.values,
            side.words.lengths[pair_to_row].index_copy(
                0, cut, side.sentence_lengths.select(rows).values
            ),
        )
        for side in (source, target)
    )
    return (source_pairs, target_pairs), pair_to_row


def _fit_pairs(
    texts: tuple[Text, Text],
    left: Tensor,
    right: Tensor,
    pair_to_row: Tensor,
    settings: CorpusSettings,
) -> Tensor:
    """The pairs that are fit to train on, given the lengths of their sides."""
    shorter = torch.minimum(left, right)
    longer = torch.maximum(left, right)
    faults = {
        "with an empty side": shorter == 0,
        f"longer than corpus.max_length={settings.max_length} tokens": longer > settings.max_length,
        f"with a length ratio above corpus.max_ratio={settings.max_ratio:g}": longer
        > settings.max_ratio * shorter.double(),
    }
    fit = torch.ones_like(shorter, dtype=torch.bool)
    for fault, holds in faults.items():
        if count := len(rows := where(fit & holds)):
            pairs = f"{count:,} pair{'s' * (count > 1)}"
            first = texts[0].line_of(int(pair_to_row[rows[0]]))
            log.warning("Left out %s %s (the first at line %d).", pairs, fault, first)
        fit &= ~holds
    if not fit.any():
        names = " and ".join(dict.fromkeys(text.name for text in texts))
        raise InputError(f"There is no usable sentence pair in {names}.")
    return where(fit)


def links_for(corpus: Corpus, links: Ragged, name: str) -> Ragged:
    """The user's links, which cover the first pairs read, for those that are in `corpus`."""
    rows = corpus.rows[corpus.rows < len(links)]
    if len(rows) == 0:
        raise InputError(f"{name} links none of the pairs that are used in training.")
    links = links.select(rows)
    lengths = torch.stack([corpus.source.lengths, corpus.target.lengths], 1)
    for link in where((links.values >= lengths[links.value_to_row]).any(1))[:1]:
        pair = links.value_to_row[link]
        try:
            check_links(
                [(int(links.values[link, 0]), int(links.values[link, 1]))], *lengths[pair].tolist()
            )
        except ValueError as error:
            advice = "Links count tokens, so tokenise the text and give --pretokenized."
            raise line_error(name, int(rows[pair]) + 1, f"{error} {advice}") from None
    return links


def sample_of(lengths: Tensor, words: int) -> Tensor:
    """Evenly spread rows with about so many words in all, or all rows if they have no more."""
    count = max(int(len(lengths) * min(words / int(lengths.sum()), 1)), 1)
    return positions(lengths[:count]) * len(lengths) // count

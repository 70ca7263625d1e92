"""A parallel corpus as word ids, without the pairs that are unfit to train on."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsmt.align.links import check_links
from torchsmt.corpus.checks import Shape, faults, find_slip, word_tables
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
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.progress import progress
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


@dataclass(frozen=True)
class Findings:
    """What the checks found in a corpus."""

    kept: int
    left_out: Sequence[tuple[str, int, int]]  # the reason, the number of pairs, the first line
    slip: tuple[int, int, int] | None  # the first line, the last, and the target's shift

    @staticmethod
    def from_bundle(bundle: Bundle) -> "Findings":
        return Findings(**bundle["findings"])

    @property
    def left_out_count(self) -> int:
        return sum(count for _, count, _ in self.left_out)

    def notices(self) -> Iterator[str]:
        for reason, count, line in self.left_out:
            yield f"Left out {count:,} pair{'s' * (count > 1)} {reason} (the first at line {line})."
        if self.slip:
            first, last, shift = self.slip
            lines = (
                f"{abs(shift)} line{'s' * (abs(shift) > 1)} {'later' if shift > 0 else 'earlier'}"
            )
            yield (
                f"The sides seem to slip from about line {first} to about line {last}: by their "
                f"lengths, each translation there stands {lines} than its source."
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
    shared = Vocabulary()
    shapes = [
        _shape(text, vocabulary, shared, scratch)
        for text, vocabulary in zip(words, vocabularies, strict=True)
    ]
    pairs, left_out = _fit_pairs(texts, faults(shapes[0], shapes[1], settings), pair_to_row)
    held_out = pairs[:0]
    if hold_out:
        held_out, stays = _hold_out(pairs, pair_to_row, shapes[0].digest, settings.held_out)
        twins = pair_to_row[pairs[~stays & ~torch.isin(pair_to_row[pairs], held_out)]]
        if len(twins):
            reason = "with the source of a held-out pair"
            left_out.append((reason, len(twins), texts[0].line_of(int(twins[0]))))
        pairs = pairs[stays]
    slip = find_slip(source.words.lengths, target.words.lengths)
    lines = (
        (texts[0].line_of(slip.start), texts[0].line_of(slip.end - 1), slip.shift) if slip else None
    )
    findings = Findings(len(pairs), left_out, lines)

    parts: dict[str, Any] = {
        "held_out": held_out,
        "rows": pair_to_row[pairs],
        "findings": vars(findings),
    }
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


def _shape(text: Ragged, vocabulary: Vocabulary, shared: Vocabulary, scratch: Scratch) -> Shape:
    tables = word_tables(vocabulary, shared)
    shards = (Shape.of(text.select(rows), *tables) for rows in scratch.shards(text.lengths))
    return Shape(*map(torch.cat, zip(*shards, strict=True)))


def _fit_pairs(
    texts: tuple[Text, Text], by_reason: dict[str, Tensor], pair_to_row: Tensor
) -> tuple[Tensor, list[tuple[str, int, int]]]:
    """The pairs that are fit to train on, and `Findings.left_out`."""
    is_fit = torch.ones_like(pair_to_row, dtype=torch.bool)
    left_out = []
    for reason, holds in by_reason.items():
        unfit = where(is_fit & holds)
        if len(unfit):
            left_out.append((reason, len(unfit), texts[0].line_of(int(pair_to_row[unfit[0]]))))
        is_fit &= ~holds
    if not is_fit.any():
        names = " and ".join(dict.fromkeys(text.name for text in texts))
        reasons = "".join(f" {notice}" for notice in Findings(0, left_out, None).notices())
        raise InputError(f"There is no usable sentence pair in {names}.{reasons}")
    return where(is_fit), left_out


def _hold_out(
    pairs: Tensor, pair_to_row: Tensor, source_digest: Tensor, most: int
) -> tuple[Tensor, Tensor]:
    """Evenly spread lines for a dev set, and whether each pair stays. No source is in both."""
    first_of_source, _ = distinct_rows([source_digest[pairs]])
    rows = pair_to_row[pairs[first_of_source]].unique()
    count = min(most, len(rows) // 10)
    held_out = rows[(2 * torch.arange(count) + 1) * len(rows) // max(2 * count, 1)]
    held_sources = source_digest[torch.isin(pair_to_row, held_out)]
    return held_out, ~torch.isin(source_digest[pairs], held_sources)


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

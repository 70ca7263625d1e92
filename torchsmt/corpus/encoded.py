"""A parallel corpus as word ids, without the pairs that are unfit to train on."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsmt.align.links import check_links
from torchsmt.corpus.segments import Segment, Text, shards_of, tokens_of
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


def encode_text(
    scratch: Scratch, text: Text, pipeline: TextPipeline, vocabulary: Vocabulary
) -> tuple[Ragged, Bundle | None]:
    """The word ids of every segment, and the trees if it has some. New words join `vocabulary`."""
    stored = pipeline.to_bundle()
    shards = progress(shards_of(text, scratch), f"reading {text.name}")
    spills = scratch.spill(_encode, ((segments, stored) for segments in shards))
    words = scratch.join_texts(renumbered(spill.open(), "text", vocabulary) for spill in spills)
    trees = (shard.part("trees") for shard in drained(spills))
    return words, join_trees(scratch, trees) if text.has_trees else None


def _encode(segments: Sequence[Segment], stored: Bundle) -> Bundle:
    pipeline = TextPipeline.from_bundle(stored)
    folded = [pipeline.fold_case(tokens_of(segment, pipeline)) for segment in segments]
    given = zip(segments, folded, strict=True)
    trees = [replace(s, forms=tuple(tokens)) for s, tokens in given if isinstance(s, Tree)]
    return Bundle.of(**numbered("text", folded), trees=trees_to_bundle(trees))


def build_corpus(
    texts: tuple[Text, Text],
    pipelines: tuple[TextPipeline, TextPipeline],
    settings: CorpusSettings,
    scratch: Scratch | None = None,
    hold_out: bool = False,
) -> Bundle:
    """A `Corpus`; `source_trees` and `target_trees` where given; and the rows `held_out`."""
    scratch = scratch or Scratch()
    vocabularies = (Vocabulary(), Vocabulary())
    encoded = [
        encode_text(scratch, *own) for own in zip(texts, pipelines, vocabularies, strict=True)
    ]
    rows = _fit_rows(texts, encoded[0][0].lengths, encoded[1][0].lengths, settings)
    count = min(settings.held_out, len(rows) // 10) if hold_out else 0
    held = torch.zeros(len(rows), dtype=torch.bool)
    held[(2 * torch.arange(count) + 1) * len(rows) // max(2 * count, 1)] = True  # evenly spread
    parts = {"held_out": rows[held], "rows": rows[~held]}
    rows = rows[~held]
    whole = Bundle(parts)
    for side, (words, trees), vocabulary in zip(SIDES, encoded, vocabularies, strict=True):
        shards = [rows[own] for own in scratch.shards(words.lengths[rows])]
        more = {
            side: scratch.join_texts(map(words.select, shards)),
            f"{side}_vocabulary": vocabulary.to_tensor(),
        }
        if trees:
            more[f"{side}_trees"] = join_trees(
                scratch, (select_trees(trees, own) for own in shards)
            )
        whole.tensors |= Bundle.of(**more).tensors
    return whole


def _fit_rows(
    texts: tuple[Text, Text], left: Tensor, right: Tensor, settings: CorpusSettings
) -> Tensor:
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
            first = texts[0].line_of(int(rows[0]))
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

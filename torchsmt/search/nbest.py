"""N-best lists as tensors: what every system returns and every tuner reads."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchsmt.ops.hashing import recombine, row_digests
from torchsmt.ops.ragged import Ragged, positions
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_top_k
from torchsmt.text.vocabulary import OpenVocabulary, Vocabulary


@dataclass(frozen=True)
class Candidates(Records):
    """One record a hypothesis. A derivation says which rule each word is part of."""

    sentence: Tensor
    words: Ragged
    origins: Ragged  # of each word
    links: Ragged  # (source position, target position)
    source_rules: Ragged  # for each source word, the number of its rule in this derivation
    target_rules: Ragged
    rule_parents: Ragged  # for each rule, the one that it depends on, or -1
    notes: Ragged  # remarks for the user, spelled like words
    features: Tensor  # [hypothesis, feature]
    score: Tensor


@dataclass(frozen=True)
class NBest:
    """Hypotheses sorted by sentence, best first, and the vocabulary that spells their words."""

    hypotheses: Candidates
    vocabulary: Vocabulary

    @staticmethod
    def spelled(hypotheses: Candidates, vocabulary: OpenVocabulary) -> "NBest":
        """Renumber the words into a vocabulary of just those that occur."""
        used = torch.cat([hypotheses.words.values, hypotheses.notes.values]).unique()
        spellings = vocabulary.spell_all(used.tolist())
        occurring = Vocabulary(spellings)
        ids = used.new_tensor(occurring.look_up(spellings))
        words, notes = (
            text.with_values(ids[torch.searchsorted(used, text.values)])
            for text in (hypotheses.words, hypotheses.notes)
        )
        return NBest(replace(hypotheses, words=words, notes=notes), occurring)

    @staticmethod
    def cat(parts: Sequence["NBest"]) -> "NBest":
        """End to end, and so not sorted yet."""
        vocabulary = Vocabulary(word for part in parts for word in part.vocabulary)
        renumbered = []
        for part in parts:
            words, notes = (
                part.respelled(text, vocabulary)
                for text in (part.hypotheses.words, part.hypotheses.notes)
            )
            renumbered.append(replace(part.hypotheses, words=words, notes=notes))
        return NBest(Candidates.cat(renumbered), vocabulary)

    @staticmethod
    def merge(parts: Sequence[tuple["NBest", Sequence[int]]]) -> "NBest":
        """From lists for batches, each with the place of its sentences in the whole."""
        placed = []
        for part, places in parts:
            sentence = part.hypotheses.sentence
            placed.append(part.changed(sentence=sentence.new_tensor(places)[sentence]))
        merged = NBest.cat(placed)
        return merged.select(torch.argsort(merged.hypotheses.sentence, stable=True))

    def select(self, rows: Tensor) -> "NBest":
        return NBest(self.hypotheses.select(rows), self.vocabulary)

    def to(self, device: torch.device) -> "NBest":
        return self.changed(
            **{name: column.to(device) for name, column in vars(self.hypotheses).items()}
        )

    def changed(self, **columns: Any) -> "NBest":
        return NBest(replace(self.hypotheses, **columns), self.vocabulary)

    def words_in(self, vocabulary: Vocabulary) -> Ragged:
        return self.respelled(self.hypotheses.words, vocabulary)

    def respelled(self, words: Ragged, vocabulary: Vocabulary) -> Ragged:
        ids = self.vocabulary.ids_in(vocabulary).to(words.values.device)
        return words.with_values(ids[words.values])


def best_distinct(sentence: Tensor, words: Ragged, score: Tensor, sentences: int, n: int) -> Tensor:
    """The rows of each sentence's n best hypotheses that differ in their words, best first."""
    first = recombine([sentence, row_digests(words)], score) == positions(score)
    return segment_top_k(score.masked_fill(~first, -math.inf), sentence, sentences, n)

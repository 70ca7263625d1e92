"""Rewards the wording of those training pairs whose sources are most like the sentence.

A phrase table forgets where each phrase came from. This feature brings back the subject and the
style of the sentence, as a translation memory would: it retrieves the *neighbours*, by the cosine
of the sets of source words, and looks up each word, word pair and link in their translations.
"""

from typing import NamedTuple, Self

import torch
from torch import Tensor

from torchsmt.align.links import linked_tokens
from torchsmt.features.contract import BundledFeature, Edges, StatefulFeature
from torchsmt.features.settings import SimilarSettings
from torchsmt.ops.hashing import KeyIndex, distinct_rows, mix, pair_key, row_sets, split_key
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.segments import segment_max, segment_sum, segment_top_k
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import BOS, UNKNOWN, Vocabulary

_WORD, _BIGRAM, _LINK = range(3)  # the kinds of events in a translation
_COMMON_SHARE = 0.2  # of the pairs. A commoner word says little, and is slow to look up
_LEAST_COMMON = 1000  # pairs that a word must be in to be left out for that
_CELLS_AT_ONCE = 4_000_000  # of the table of similarities, [sentence, training pair]


class Neighbours(NamedTuple):
    """A row for each neighbour of each sentence, the likest first."""

    sentence: Tensor
    pair: Tensor  # its place in the corpus
    similarity: Tensor  # from 0 to 1


class _Evidence(NamedTuple):
    """The events in the neighbours of a batch. A last row of zeros serves all other events."""

    index: KeyIndex  # of the digests of (sentence, event)
    support: Tensor  # [slot + 1]: log(1 + neighbours that have it), with the liker counting more
    closest: Tensor  # [slot + 1]: the similarity of the likest neighbour that has it


class SimilarSentences(BundledFeature, StatefulFeature):
    """Each output is a sum over the words written. The state is the last of them."""

    meaning = "wording of the likest training sentences"
    outputs = {"words": 0.1, "closest": 0.3, "bigrams": 0.3, "links": 0.1}

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self.source = Vocabulary.from_tensor(bundle["source_words"])
        self.target = Vocabulary.from_tensor(bundle["target_words"])
        self.count: int = bundle["neighbours"]
        self._derived: dict[torch.device, _Memory] = {}

    @classmethod
    def learn(
        cls,
        texts: tuple[Ragged, Ragged],
        vocabularies: tuple[Vocabulary, Vocabulary],
        links: Ragged,
        settings: SimilarSettings,
    ) -> Self:
        """Return the feature for a word-aligned corpus, of which it keeps a copy."""
        source, target = (text.with_values(text.values.int()) for text in texts)
        bundle = Bundle.of(
            source=source,
            target=target,
            links=links.with_values(links.values.short()),
            source_words=vocabularies[0].to_tensor(),
            target_words=vocabularies[1].to_tensor(),
            neighbours=settings.neighbours,
        )
        return cls(bundle)

    def start(self, sentence: Tensor) -> Tensor:
        return torch.full_like(sentence, BOS)

    def estimate(self, edges: Edges) -> Tensor:
        values, _ = self.forward(torch.full_like(edges["sentence"], UNKNOWN), edges)
        return values

    def forward(self, state: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        text, evidence = edges.once(self, lambda: self._look_up(edges, state.device))
        words = edges.target_in(self.target)
        word_to_edge = words.value_to_row
        word_to_sentence = edges["sentence"][word_to_edge]
        previous, next_state = _previous_words(words, state)
        link_to_source, link_to_word = edges.linked()
        link_to_sentence = word_to_sentence[link_to_word]
        linked_token = text.offsets[link_to_sentence] + edges["source"].values[link_to_source]

        def slots(sentence: Tensor, kind: int, first: Tensor | int, second: Tensor) -> Tensor:
            slot: Tensor = evidence.index(mix(sentence, kind, first, second))
            return slot  # -1 is the row of zeros

        word_slot = slots(word_to_sentence, _WORD, 0, words.values)
        bigram_slot = slots(word_to_sentence, _BIGRAM, previous, words.values)
        link_slot = slots(
            link_to_sentence, _LINK, text.values[linked_token], words.values[link_to_word]
        )
        by_word = [
            evidence.support[word_slot],
            evidence.closest[word_slot],
            evidence.support[bigram_slot],
            segment_sum(evidence.support[link_slot], link_to_word, len(word_slot)),
        ]
        return segment_sum(torch.stack(by_word, dim=1), word_to_edge, len(state)), next_state

    def _look_up(self, edges: Edges, device: torch.device) -> tuple[Ragged, _Evidence]:
        """Return the batch's sentences as ids, and what their neighbours have."""
        if device not in self._derived:
            self._derived[device] = _Memory(self.bundle, len(self.source), device)
        memory = self._derived[device]
        text = self.source.encode((sentence.tokens for sentence in edges.sentences), device)
        return text, memory.evidence(memory.neighbours(text, self.count), len(text), self.count)


class _Memory:
    """The corpus, with an inverted index of its source words."""

    def __init__(self, bundle: Bundle, words: int, device: torch.device) -> None:
        stored = (bundle.ragged(name).to(device) for name in ("source", "target", "links"))
        self.source, self.target, self.links = (r.with_values(r.values.long()) for r in stored)
        pairs = len(self.source)
        word, pair = split_key(pair_key(self.source.values, self.source.value_to_row).unique())
        frequency = segment_sum(torch.ones_like(word), word, words)  # [word]
        is_telling = (frequency > 0) & (frequency <= max(_COMMON_SHARE * pairs, _LEAST_COMMON))
        self.weight = ((pairs + 1) / frequency.clamp(min=1)).log() * is_telling  # [word]
        self.norm = segment_sum(self.weight[word], pair, pairs).sqrt().clamp(min=1e-6)  # [pair]
        kept = where(is_telling[word])
        self.word_to_pairs = Ragged.from_rows(pair[kept], word[kept], words)

    def neighbours(self, text: Ragged, count: int) -> Neighbours:
        """Return at most `count` for each sentence. Each shares a word with it."""
        at_once = max(_CELLS_AT_ONCE // len(self.source), 1)
        parts = []
        for rows in positions(text.lengths).split(at_once):
            similarity = self._similarities(text.select(rows)).flatten()
            cells = where(similarity > 0)
            cell_to_row = cells // len(self.source)
            best = cells[segment_top_k(similarity[cells], cell_to_row, len(rows), count)]
            parts.append(
                (rows[best // len(self.source)], best % len(self.source), similarity[best])
            )
        return Neighbours(*map(torch.cat, zip(*parts, strict=True)))

    def _similarities(self, text: Ragged) -> Tensor:
        """Return the cosines, as [sentence, training pair]."""
        pairs = len(self.source)
        sets = row_sets(text)
        sentence = sets.value_to_row
        word = sets.values
        weight = self.weight[word]
        norm = segment_sum(weight, sentence, len(text)).sqrt().clamp(min=1e-6)  # [sentence]
        matches = self.word_to_pairs.select(word)
        cell = sentence[matches.value_to_row] * pairs + matches.values
        shared = segment_sum(weight[matches.value_to_row], cell, len(text) * pairs)
        return shared.view(len(text), pairs) / norm[:, None] / self.norm

    def evidence(self, neighbours: Neighbours, sentences: int, count: int) -> _Evidence:
        """A sentence's neighbours share `count` votes, by the squares of their similarities."""
        square = neighbours.similarity.square()
        total = segment_sum(square, neighbours.sentence, sentences)
        votes = count * square / total[neighbours.sentence]  # [neighbour]

        neighbour, digest = self._events(neighbours)
        once_each, _ = distinct_rows([neighbour, digest])
        neighbour = neighbour[once_each]
        digests, row_to_event = digest[once_each].unique(return_inverse=True)
        support = segment_sum(votes[neighbour], row_to_event, len(digests)).log1p()
        closest = segment_max(neighbours.similarity[neighbour], row_to_event, len(digests))
        index, slot_to_event = KeyIndex.build(digests)
        zero = support.new_zeros(1)
        return _Evidence(
            index,
            torch.cat([support[slot_to_event], zero]),
            torch.cat([closest[slot_to_event], zero]),
        )

    def _events(self, neighbours: Neighbours) -> tuple[Tensor, Tensor]:
        """Return the neighbour of every event, and the digest of the event with its sentence."""
        source = self.source.select(neighbours.pair)
        target = self.target.select(neighbours.pair)
        source_token, target_token = linked_tokens(
            source, target, self.links.select(neighbours.pair)
        )
        words = target.values
        word_to_neighbour = target.value_to_row
        sentence = neighbours.sentence[word_to_neighbour]
        previous, _ = _previous_words(target, torch.full_like(neighbours.pair, BOS))
        digests = [
            mix(sentence, _WORD, 0, words),
            mix(sentence, _BIGRAM, previous, words),
            mix(sentence[target_token], _LINK, source.values[source_token], words[target_token]),
        ]
        owners = [word_to_neighbour, word_to_neighbour, word_to_neighbour[target_token]]
        return torch.cat(owners), torch.cat(digests)


def _previous_words(words: Ragged, before_row: Tensor) -> tuple[Tensor, Tensor]:
    """Return the word before each word, and the last word of each row.

    The rows [[5, 6], [], [7]] after the words [1, 2, 3] give [1, 5, 3] and [6, 2, 7].
    """
    shifted = torch.cat([before_row.new_zeros(1), words.values])  # word i is now at i + 1
    is_first = words.value_to_column == 0
    previous = torch.where(is_first, before_row[words.value_to_row], shifted[:-1])
    last = torch.where(words.lengths > 0, shifted[words.offsets[1:]], before_row)
    return previous, last

"""The neural joint model of Devlin and others (2014), which is fast enough to sit in the search.

It predicts a target word from the three before it and from the source words around the one that it
is *affiliated* with. It is trained to be self-normalised, so a score needs no softmax, and its one
hidden layer is a sum of rows that are worked out once a batch.

A state packs the three words of a history into one integer, 21 bits each, with the latest lowest.
After the words 7, 8 and 9 it is `(7 << 42) | (8 << 21) | 9`.
"""

import math
from typing import NamedTuple, Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsmt.features.contract import Edges, StatefulFeature
from torchsmt.features.networks import (
    SourceEmbedding,
    fit,
    reproducible,
    sampled_softmax,
    shortlists,
)
from torchsmt.features.settings import NetworkSettings
from torchsmt.ops.backend import Array, call, use_kernel, vector_kernel
from torchsmt.ops.devices import precise
from torchsmt.ops.hashing import distinct_rows, pair_key
from torchsmt.ops.ragged import Ragged, expand_ranges, next_where, positions
from torchsmt.ops.segments import segment_sum
from torchsmt.text.vocabulary import BOS, EOS, UNKNOWN, OpenVocabulary, Vocabulary

_HISTORY = 3  # target words
_WORD_BITS = 21
_WORD_MASK = (1 << _WORD_BITS) - 1
_REACH = 5  # source words on each side of the affiliated one
_WINDOW = 2 * _REACH + 1
_UNSEEN = EOS  # in a history: a word that is not known yet, as when a phrase is estimated alone
_EMBEDDING = 96
_BATCH = 1024
_PARTIAL_HISTORY_SHARE = 0.15  # of the training examples, which learn to do with `_UNSEEN` words
_SELF_NORMALIZATION = 0.1  # its weight in the loss


def _uniform_state(word: int) -> int:
    """Return the state whose history is `word` three times."""
    return sum(word << (_WORD_BITS * back) for back in range(_HISTORY))


def _unpacked(state: Tensor) -> Tensor:
    """Return each state's words, latest first, as [row, words back]. After 7 8 9: [9, 8, 7]."""
    words = [(state >> (_WORD_BITS * back)) & _WORD_MASK for back in range(_HISTORY)]
    return torch.stack(words, dim=1)


def _histories(state: Tensor, words: Ragged) -> tuple[Tensor, Tensor]:
    """Return the state before each word, and the state after each row, from that before each row.

    A row of n words has n + 1 boundaries, each with a state. Rows of two words and of one have the
    boundaries 0, 1, 2 and 3, 4. Their words follow 0, 1 and 3, and the rows end at 2 and 4.
    """
    boundary_to_row, words_read = expand_ranges(torch.zeros_like(state), words.lengths + 1)
    row_start = words.offsets[boundary_to_row]
    padded_words = torch.cat([words.values, state.new_zeros(1)])  # never empty

    # Drop the oldest words of the row's first state, to make room for those that were read.
    shift = _WORD_BITS * words_read.clamp(max=_HISTORY)
    surviving_bits = _uniform_state(_WORD_MASK) >> shift
    states = (state[boundary_to_row] & surviving_bits) << shift  # [boundary]
    for back in range(_HISTORY):
        word = padded_words[(row_start + words_read - back - 1).clamp(min=0)]
        is_in_row = words_read > back
        states = states | ((word * is_in_row) << (_WORD_BITS * back))

    word_to_boundary = positions(words.values) + words.value_to_row
    row_to_last_boundary = words.offsets[1:] + positions(state)
    return states[word_to_boundary], states[row_to_last_boundary]


def affiliations(edges: Edges, lengths: Tensor) -> Tensor:
    """Return the source position that each target word is affiliated with.

    That is the mean of its linked positions, rounded down. A word without links takes that of the
    edge's next linked word, or else the position after the edge, as if it went on in order.
    `lengths` are those of the source sentences.
    """
    source = edges["source"]
    target = edges.target
    link_to_source, link_to_word = edges.linked()
    words = len(target.values)
    word_to_edge = target.value_to_row

    link_counts = segment_sum(torch.ones_like(link_to_word), link_to_word, words)  # [word]
    position_sums = segment_sum(source.values[link_to_source], link_to_word, words)
    mean_position = position_sums // link_counts.clamp(min=1)
    next_linked = next_where(link_counts > 0)  # [word]: itself, if it has a link
    is_in_same_edge = next_linked < target.offsets[1:][word_to_edge]

    last_position = torch.zeros_like(source.lengths).scatter_reduce(
        0, source.value_to_row, source.values, "amax"
    )  # [edge]
    position_after = torch.minimum(last_position + 1, lengths[edges["sentence"]] - 1)

    by_link = mean_position[next_linked.clamp(max=words - 1)]
    return torch.where(is_in_same_edge, by_link, position_after[word_to_edge])


def _windows(source: Ragged, token: Tensor, sentence: Tensor) -> Tensor:
    """Return the pieces of the words around each token, as [row, place in the window, piece].

    A token is an index into `source.values`. Beyond its sentence, a window has BOS or EOS.
    """
    neighbours = token[:, None] + torch.arange(-_REACH, _REACH + 1, device=token.device)
    pieces = source.values[neighbours.clamp(0, len(source.values) - 1)]
    is_before_start = neighbours < source.offsets[sentence, None]
    is_after_end = neighbours >= source.offsets[sentence + 1, None]
    pieces = pieces.masked_fill(is_before_start[:, :, None], BOS)
    return pieces.masked_fill(is_after_end[:, :, None], EOS)


class _Tables(NamedTuple):
    """A batch's source sentences, and the terms that add up to the hidden layer."""

    source: Ragged
    by_source: Tensor  # [source token, hidden]
    by_history: Tensor  # [words back, word, hidden]


class JointModel(StatefulFeature):
    meaning = "each word given its history and a source window"
    outputs = {"log_probability": 0.3}
    learned_from_corpus = True
    widens_beam = True

    def __init__(self, pieces: list[str], words: list[str], rare: int, hidden: int) -> None:
        """The probability of the unknown word is shared by `rare` words."""
        super().__init__()
        self.words = Vocabulary(words)
        self.rare = rare
        self.source = SourceEmbedding(pieces, _EMBEDDING)
        self.history = nn.Parameter(torch.randn(len(self.words), _EMBEDDING) * 0.1)
        self.from_source = nn.Linear(_WINDOW * _EMBEDDING, hidden)
        self.from_history = nn.Linear(_HISTORY * _EMBEDDING, hidden, bias=False)
        self.output = nn.Parameter(torch.randn(len(self.words), hidden) * 0.02)
        self.bias = nn.Parameter(torch.zeros(len(self.words)))

    def start(self, sentence: Tensor) -> Tensor:
        return torch.full_like(sentence, _uniform_state(BOS))

    def estimate(self, edges: Edges) -> Tensor:
        no_history = torch.full_like(edges["sentence"], _uniform_state(_UNSEEN))
        values, _ = self.forward(no_history, edges)
        return values

    def forward(self, state: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        key = (self, torch.is_grad_enabled())
        tables = edges.once(key, lambda: self._tables(edges))
        words = edges.target_in(self.words)
        word_to_edge = words.value_to_row
        state_before_word, state_after_edge = _histories(state, words)
        sentence_start = tables.source.offsets[edges["sentence"]][word_to_edge]
        source_token = sentence_start + affiliations(edges, tables.source.lengths)  # [word]

        # A query is a history, a source token and a target word. Each is scored only once.
        query_to_word, word_to_query = distinct_rows(
            [state_before_word, pair_key(source_token, words.values)]
        )
        query_scores = self._scores(
            tables,
            source_token[query_to_word],
            _unpacked(state_before_word[query_to_word]),
            words.values[query_to_word],
        )
        edge_scores = segment_sum(query_scores[word_to_query], word_to_edge, len(state))
        return edge_scores[:, None], state_after_edge

    def _scores(self, tables: _Tables, token: Tensor, history: Tensor, word: Tensor) -> Tensor:
        """Return the score of each word, given its source token and [row, words back] history."""
        _, by_source, by_history = tables
        if use_kernel(word) and not torch.is_grad_enabled():
            logits: Tensor = call(_logits, by_source, by_history, self.output, token, history, word)
        else:
            hidden = by_source[token]  # [row, hidden]
            for table, earlier_word in zip(by_history.unbind(), history.unbind(1), strict=True):
                hidden = hidden + table[earlier_word]
            logits = (hidden.relu() * self.output[word]).sum(1)
        return logits + self.bias[word] - math.log(self.rare) * (word == UNKNOWN)

    def _tables(self, edges: Edges) -> _Tables:
        source = self.source.encode(sentence.tokens for sentence in edges.sentences)
        window_pieces = _windows(source, positions(source.values), source.value_to_row)
        windows = self.source(window_pieces)  # [source token, place in the window, embedding]
        # In double precision, since the rounding of a product varies with the size of the batch.
        by_source = precise(windows.flatten(1)) @ precise(self.from_source.weight).T
        by_source = by_source.to(windows.dtype) + self.from_source.bias
        blocks = self.from_history.weight.split(_EMBEDDING, dim=1)  # one for each word back
        by_history = torch.stack([self.history @ block.T for block in blocks])
        return _Tables(source, by_source, by_history)

    @classmethod
    def learn(
        cls,
        texts: tuple[Ragged, Ragged],
        vocabularies: tuple[Vocabulary, Vocabulary],
        links: Ragged,
        settings: NetworkSettings,
        device: torch.device,
        threads: int,
    ) -> Self:
        """Return a model trained on a word-aligned corpus. Each pair is (source, target)."""
        source_text, _ = texts
        source_vocabulary, target_vocabulary = vocabularies
        with reproducible(settings.seed, threads):
            pieces, words, rare = shortlists(texts, vocabularies, settings.vocabulary)
            model = cls(pieces, words, rare, settings.hidden)
            examples, target_ids = model._examples(texts, target_vocabulary, links)
            examples = examples.to(device)

            # The output layer starts as a unigram model.
            counts = target_ids.bincount(minlength=len(model.words)) + 0.5
            model.bias.data = (counts / counts.sum()).log()
            model.to(device)
            source = model.source.encode_corpus(source_text, source_vocabulary)

            def epoch() -> list[Tensor]:
                order = torch.randperm(len(examples), device=device)
                return list(order.split(_BATCH))

            def loss(rows: Tensor) -> Tensor:
                return model._loss(source, examples[rows], settings.dropout)

            fit(model, loss, epoch, len(examples), settings)
        return model

    def _examples(
        self, texts: tuple[Ragged, Ragged], target_vocabulary: Vocabulary, links: Ragged
    ) -> tuple[Tensor, Tensor]:
        """Return a training example for each target word, as [example, 4], and those words' ids.

        The columns are the affiliated source token, the sentence, the state and the word.
        """
        source_text, target_text = texts
        # Each sentence pair is treated as one edge, which reads the whole source.
        columns: dict[str, Tensor | Ragged] = {
            "sentence": positions(links.lengths),
            "source": source_text.with_values(source_text.value_to_column),
            "target": target_text,
            "links": links,
        }
        pairs = Edges(columns, (), OpenVocabulary(target_vocabulary))
        words = pairs.target_in(self.words)
        sentence = target_text.value_to_row
        token = source_text.offsets[sentence] + affiliations(pairs, source_text.lengths)
        state, _ = _histories(self.start(words.lengths), words)
        return torch.stack([token, sentence, state, words.values], dim=1), words.values

    def _loss(self, source: Ragged, examples: Tensor, dropout: float) -> Tensor:
        """Return the mean cross-entropy, plus a penalty on the log of the softmax's denominator."""
        token, sentence, state, word = examples.unbind(1)
        history = _with_some_words_unseen(_unpacked(state))  # [example, words back]
        window_vectors = self.source(_windows(source, token, sentence))
        history_vectors = nn.functional.embedding(history, self.history)
        inputs = torch.cat([window_vectors, history_vectors], dim=1)  # [example, word, embedding]

        word_mask = _dropout_mask(inputs[:, :, :1], dropout / 2)  # drops whole words
        unit_mask = _dropout_mask(inputs[:, :1], dropout)  # drops the same units of every word
        inputs = inputs * word_mask * unit_mask
        window_vectors, history_vectors = inputs.split([_WINDOW, _HISTORY], dim=1)
        source_term = self.from_source(window_vectors.flatten(1))
        history_term = self.from_history(history_vectors.flatten(1))
        hidden = (source_term + history_term).relu()  # [example, hidden]
        hidden = hidden * _dropout_mask(hidden, dropout)

        logit, log_total = sampled_softmax(hidden, self.output, self.bias, word)
        return (log_total - logit + _SELF_NORMALIZATION * log_total.square()).mean()


def _with_some_words_unseen(history: Tensor) -> Tensor:
    """Return the histories, a random share of them with `_UNSEEN` for their oldest words."""
    draw = torch.rand(len(history), 1, device=history.device)
    words_seen = draw * _HISTORY / _PARTIAL_HISTORY_SHARE  # under `_HISTORY` in that share
    distance = positions(history.T) + 1  # [words back]
    return history.masked_fill(distance > words_seen, _UNSEEN)


def _dropout_mask(like: Tensor, rate: float) -> Tensor:
    """Return a scaled mask. Small ones that broadcast are much cheaper to draw than a whole one."""
    is_kept = torch.rand(like.shape, device=like.device) >= rate
    return is_kept / (1 - rate)


@vector_kernel
def _logits(
    by_source: Array, by_history: Array, output: Array, token: Array, history: Array, word: Array
) -> Array:
    """Return each word's logit without its bias. This is the torch form in `_scores`, fused."""
    logits = np.zeros(len(word), output.dtype)
    for row in range(len(word)):
        source = by_source[token[row]]
        vector = output[word[row]]
        one_back = by_history[0, history[row, 0]]
        two_back = by_history[1, history[row, 1]]
        three_back = by_history[2, history[row, 2]]
        total = logits[row]
        for unit in range(len(vector)):
            hidden = source[unit] + one_back[unit] + two_back[unit] + three_back[unit]
            total += max(hidden, np.float32(0)) * vector[unit]
        logits[row] = total
    return logits

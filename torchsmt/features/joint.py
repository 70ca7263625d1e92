"""The neural joint model of Devlin and others (2014), which is fast enough to sit in the search.

It predicts a target word from the three before it and from the source words around the one that it
is *affiliated* with. It is trained to be self-normalised, so a score needs no softmax, and its one
hidden layer is a sum of rows that are worked out once a batch.
"""

import math
from typing import Self

import numpy as np
import torch
from torch import Tensor, nn

from torchsmt.features.contract import Edges, StatefulFeature
from torchsmt.features.networks import (
    NetworkSettings,
    SourceEmbedding,
    fit,
    reproducible,
    sampled_softmax,
    shortlists,
)
from torchsmt.ops.backend import Array, call, use_kernel, vector_kernel
from torchsmt.ops.hashing import distinct_rows, pair_key
from torchsmt.ops.ragged import Ragged, expand_ranges, next_where, positions
from torchsmt.ops.segments import segment_sum
from torchsmt.text.vocabulary import BOS, EOS, UNKNOWN, OpenVocabulary, Vocabulary

_HISTORY, _REACH, _BITS = 3, 5, 21  # a state is three words of 21 bits, the latest lowest
_WINDOW = 2 * _REACH + 1
_MASK = (1 << _BITS) - 1
_UNSEEN = EOS  # in a history: a word that is not known yet, as when a phrase is estimated alone
_EMBEDDING = 96
_BATCH = 1024
_HIDDEN_HISTORY, _SELF_NORMALIZATION = 0.15, 0.1  # a share of the examples, and a weight


def _repeated(word: int) -> int:
    return sum(word << (_BITS * back) for back in range(_HISTORY))


def _unpacked(state: Tensor) -> Tensor:
    """[row, words back]"""
    return torch.stack([(state >> (_BITS * back)) & _MASK for back in range(_HISTORY)], dim=1)


def _histories(state: Tensor, words: Ragged) -> tuple[Tensor, Tensor]:
    """The state before each word of the rows, and the state after each row."""
    row, place = expand_ranges(torch.zeros_like(state), words.lengths + 1)
    first = words.offsets[row]
    padded = torch.cat([words.values, state.new_zeros(1)])
    shift = _BITS * place.clamp(max=_HISTORY)
    states = (state[row] & (_repeated(_MASK) >> shift)) << shift
    for back in range(_HISTORY):
        word = padded[(first + place - back - 1).clamp(min=0)]
        states = states | ((word * (place > back)) << (_BITS * back))
    rows = positions(state)
    return states[positions(words.values) + words.value_to_row], states[words.offsets[1:] + rows]


def affiliations(edges: Edges, lengths: Tensor) -> Tensor:
    """[word]: the middle of its linked source positions. A word without links takes that of the
    edge's next linked word, or else the position after the edge, as if it went on in order."""
    source = edges["source"]
    target = edges.target
    (left, right) = edges.linked()
    count = len(target.values)
    edge = target.value_to_row
    times = segment_sum(torch.ones_like(right), right, count)
    middle = segment_sum(source.values[left], right, count) // times.clamp(min=1)
    following = next_where(times > 0)
    last = torch.zeros_like(source.lengths).scatter_reduce(
        0, source.value_to_row, source.values, "amax"
    )
    after = torch.minimum(last + 1, lengths[edges["sentence"]] - 1)
    inside = following < target.offsets[1:][edge]
    return torch.where(inside, middle[following.clamp(max=count - 1)], after[edge])


def _windows(source: Ragged, token: Tensor, sentence: Tensor) -> Tensor:
    """[row, place in the window, piece], for tokens of the flat text."""
    near = token[:, None] + torch.arange(-_REACH, _REACH + 1, device=token.device)
    pieces = source.values[near.clamp(0, len(source.values) - 1)]
    pieces = pieces.masked_fill((near < source.offsets[sentence, None])[:, :, None], BOS)
    return pieces.masked_fill((near >= source.offsets[sentence + 1, None])[:, :, None], EOS)


class JointModel(StatefulFeature):
    meaning = "each word given its history and a source window"
    outputs = {"log_probability": 0.3}
    learned_from_corpus = widens_beam = True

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
        return torch.full_like(sentence, _repeated(BOS))

    def estimate(self, edges: Edges) -> Tensor:
        return self.forward(torch.full_like(edges["sentence"], _repeated(_UNSEEN)), edges)[0]

    def forward(self, state: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        key = self, torch.is_grad_enabled()
        source, by_source, by_history = edges.once(key, lambda: self._tables(edges))
        words = edges.target_in(self.words)
        edge = words.value_to_row
        (before, after) = _histories(state, words)
        token = source.offsets[edges["sentence"]][edge] + affiliations(edges, source.lengths)
        rows, which = distinct_rows([before, pair_key(token, words.values)])
        word = words.values[rows]
        token = token[rows]
        history = _unpacked(before[rows])
        if use_kernel(state) and not torch.is_grad_enabled():
            logits = call(_logits, by_source, by_history, self.output, token, history, word)
        else:
            hidden = by_source[token]
            for table, earlier in zip(by_history.unbind(), history.unbind(1), strict=True):
                hidden = hidden + table[earlier]
            logits = (hidden.relu() * self.output[word]).sum(1)
        logits = logits + self.bias[word] - math.log(self.rare) * (word == UNKNOWN)
        return segment_sum(logits[which], edge, len(state))[:, None], after

    def _tables(self, edges: Edges) -> tuple[Ragged, Tensor, Tensor]:
        """The source, and the hidden layer's terms: [source token] and [words back, word]."""
        source = self.source.encode(sentence.tokens for sentence in edges.sentences)
        windows = self.source(_windows(source, positions(source.values), source.value_to_row))
        # In double precision, since the rounding of a product varies with the size of the batch.
        by_source = windows.flatten(1).double() @ self.from_source.weight.double().T
        by_source = by_source.to(windows.dtype) + self.from_source.bias
        blocks = self.from_history.weight.split(_EMBEDDING, dim=1)
        return source, by_source, torch.stack([self.history @ block.T for block in blocks])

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
        with reproducible(settings.seed, threads):
            model = cls(*shortlists(texts, vocabularies, settings.vocabulary), settings.hidden)
            columns = {
                "sentence": positions(links.lengths),
                "source": texts[0].with_values(texts[0].value_to_column),
                "target": texts[1],
                "links": links,
            }
            pairs = Edges(columns, (), OpenVocabulary(vocabularies[1]))  # type: ignore[arg-type]
            words = pairs.target_in(model.words)
            sentence = texts[1].value_to_row
            token = texts[0].offsets[sentence] + affiliations(pairs, texts[0].lengths)
            state = _histories(model.start(words.lengths), words)[0]
            examples = torch.stack([token, sentence, state, words.values], dim=1).to(device)
            counts = words.values.bincount(minlength=len(model.words)) + 0.5
            model.bias.data = (counts / counts.sum()).log()
            source = model.to(device).source.encode_corpus(texts[0], vocabularies[0])
            fit(
                model,
                lambda rows: model._loss(source, examples[rows], settings.dropout),
                lambda: torch.randperm(len(examples), device=device).split(_BATCH),
                len(examples),
                settings,
            )
        return model

    def _loss(self, source: Ragged, examples: Tensor, dropout: float) -> Tensor:
        token, sentence, state, word = examples.unbind(1)
        seen = torch.rand(len(word), 1, device=word.device) * _HISTORY / _HIDDEN_HISTORY
        history = _unpacked(state)
        history = history.masked_fill(positions(history.T) + 1 > seen, _UNSEEN)
        window = self.source(_windows(source, token, sentence))
        inputs = torch.cat([window, nn.functional.embedding(history, self.history)], dim=1)
        inputs = inputs * _kept(inputs[:, :, :1], dropout / 2) * _kept(inputs[:, :1], dropout)
        window, earlier = (part.flatten(1) for part in inputs.split([_WINDOW, _HISTORY], dim=1))
        hidden = (self.from_source(window) + self.from_history(earlier)).relu()
        hidden = hidden * _kept(hidden, dropout)
        logit, total = sampled_softmax(hidden, self.output, self.bias, word)
        return (total - logit + _SELF_NORMALIZATION * total.square()).mean()


def _kept(like: Tensor, rate: float) -> Tensor:
    """A dropout mask. Small ones that broadcast are much cheaper to draw than a whole one."""
    return (torch.rand(like.shape, device=like.device) >= rate) / (1 - rate)


@vector_kernel
def _logits(
    by_source: Array, by_history: Array, output: Array, token: Array, history: Array, word: Array
) -> Array:
    logits = np.zeros(len(word), output.dtype)
    for row in range(len(word)):
        source = by_source[token[row]]
        vector = output[word[row]]
        a = by_history[0, history[row, 0]]
        b = by_history[1, history[row, 1]]
        c = by_history[2, history[row, 2]]
        total = logits[row]
        for unit in range(len(vector)):
            total += max(source[unit] + a[unit] + b[unit] + c[unit], np.float32(0)) * vector[unit]
        logits[row] = total
    return logits

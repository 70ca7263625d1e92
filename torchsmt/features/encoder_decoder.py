"""A small attention encoder-decoder that rescores n-best lists.

A bidirectional LSTM reads the source. One LSTM reads the target and asks the attention, and a
second reads the answers (Wu and others 2016). Nothing feeds back, so training runs whole sentences
through each layer at once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor, nn

from torchsmt.features.contract import GlobalFeature
from torchsmt.features.networks import (
    NetworkSettings,
    SourceEmbedding,
    fit,
    reproducible,
    sampled_softmax,
    shortlists,
)
from torchsmt.ops.backend import use_kernel
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import Ragged, length_batches, positions, where
from torchsmt.search.nbest import NBest
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.vocabulary import BOS, EOS, UNKNOWN, Vocabulary, with_sentence_ends

_BATCH_WORDS = 900  # padded, in training
_CPU_ROWS = 256
_DEVICE_ROWS = 1 << 14


@dataclass(frozen=True)
class Memory:
    """An encoded batch."""

    states: Tensor  # [sentence, position, hidden]
    padding: Tensor  # [sentence, position]
    summary: Tensor  # [sentence, hidden]


class EncoderDecoder(GlobalFeature):
    meaning = "probability under the neural translator"
    outputs = {"log_probability": 0.3}
    learned_from_corpus = True

    def __init__(
        self, pieces: list[str], words: list[str], rare: int, hidden: int, dropout: float
    ) -> None:
        """The probability of the unknown word is shared by `rare` words."""
        super().__init__()
        half = hidden // 2
        hidden = hidden // 2 * 2
        self.words = Vocabulary(words)
        self.rare = rare
        self.scale = hidden**0.5
        self.source = SourceEmbedding(pieces, hidden)
        self.rightward = nn.LSTM(hidden, half, batch_first=True)
        self.leftward = nn.LSTM(hidden, half, batch_first=True)
        self.target = nn.Parameter(torch.randn(len(self.words), hidden) / self.scale)  # tied
        self.bias = nn.Parameter(torch.zeros(len(self.words)))
        self.asking = nn.LSTM(hidden, hidden, batch_first=True)
        self.query = nn.Linear(hidden, hidden, bias=False)
        self.answering = nn.LSTM(hidden, hidden, batch_first=True)
        self.norms = nn.ModuleList(nn.LayerNorm(hidden) for _ in range(4))
        self.dropout = dropout

    def _dropped(self, values: Tensor) -> Tensor:
        if not self.training:
            return values
        return values * ((torch.rand_like(values) >= self.dropout) / (1 - self.dropout))

    def encode(self, source: Ragged) -> Memory:
        lengths = source.lengths[:, None]
        words = self.source(source.padded(UNKNOWN))
        words, place = self._dropped(words * (self.scale / 2)), positions(words[0])
        padding = place >= lengths
        mirror = torch.where(padding, place, lengths - 1 - place)[:, :, None]
        back = self.leftward(words.gather(1, mirror.expand_as(words)))[0]
        both = torch.cat([self.rightward(words)[0], back.gather(1, mirror.expand_as(back))], dim=2)
        states = self.norms[0](2 * both + words)
        return Memory(states, padding, (both * ~padding[:, :, None]).sum(1) / lengths)

    def start(self, memory: Memory) -> Tensor:
        """[sentence, 4, hidden]: the outputs and cells of the two decoder layers."""
        zero = torch.zeros_like(memory.summary)
        return torch.stack([zero, memory.summary, zero, zero], dim=1)

    def read(
        self, memory: Memory, sentence: Tensor, state: Tensor, words: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """For [row, step] words: the vectors that predict the next ones, the state after the
        last, and the attention."""
        carried = state.transpose(0, 1).contiguous().split(1)
        embedded = self._dropped(nn.functional.embedding(words, self.target) * (self.scale / 2))
        asked, first = self.asking(embedded, carried[:2])
        asked = self.norms[1](asked + embedded / 4)
        states = memory.states.index_select(0, sentence)
        match = self.query(asked) @ states.transpose(1, 2) / self.scale
        attention = match.masked_fill(memory.padding[sentence, None], -math.inf).softmax(2)
        found = self._dropped(self.norms[2](asked + attention @ states))
        answered, second = self.answering(found, carried[2:])
        hidden = self._dropped(self.norms[3](answered + found / 4))
        return hidden, torch.cat([*first, *second]).transpose(0, 1), attention

    def log_probabilities(self, hidden: Tensor) -> Tensor:
        return torch.addmm(self.bias, hidden, self.target.T).log_softmax(1)

    def forward(self, nbest: NBest, sentences: Sequence[Sentence]) -> Tensor:
        """Hypotheses are read side by side, and those with the same start share its work."""
        memory = self.encode(self.source.encode(sentence.tokens for sentence in sentences))
        framed = with_sentence_ends(nbest.words_in(self.words))
        words = framed.padded(EOS)
        lengths = framed.lengths
        state = self.start(memory)
        sentence = nbest.hypotheses.sentence
        total = self.bias.new_zeros(len(words))
        prefix = sentence
        alive = positions(sentence)
        for step in range(words.shape[1] - 1):
            going = where(lengths[alive] > step + 1)
            alive = alive[going]
            prefix = prefix[going]
            rows, longer = distinct_rows([prefix, words[alive, step]])
            word = words[alive, step + 1]
            first = alive[rows]
            inputs = sentence[first], state[prefix[rows]], words[first, step, None]
            scores, state = self._step(memory, inputs, longer, word)
            prefix = longer
            total = total.index_add(0, alive, scores - math.log(self.rare) * (word == UNKNOWN))
        return total[:, None]

    def _step(
        self, memory: Memory, inputs: tuple[Tensor, ...], prefix: Tensor, word: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Read one word for each prefix. Returns the scores of the (prefix, word) pairs that
        follow, and the new states. On a CPU, slices keep the softmax within the cache."""
        size = _CPU_ROWS if use_kernel(word) else _DEVICE_ROWS
        prefix, order = prefix.sort(stable=True)
        starts = torch.arange(0, len(inputs[0]), size, device=word.device)
        cuts = torch.searchsorted(prefix, starts).tolist()[1:]
        asked = zip((prefix % size).tensor_split(cuts), word[order].tensor_split(cuts), strict=True)
        scores = []
        states = []
        for *part, pair in zip(*(column.split(size) for column in inputs), asked, strict=True):
            hidden, state, _ = self.read(memory, *part)
            scores.append(self.log_probabilities(hidden[:, 0])[pair])
            states.append(state)
        return torch.cat(scores)[order.argsort()], torch.cat(states)

    @classmethod
    def learn(
        cls,
        texts: tuple[Ragged, Ragged],
        vocabularies: tuple[Vocabulary, Vocabulary],
        settings: NetworkSettings,
        device: torch.device,
        threads: int,
    ) -> Self:
        with reproducible(settings.seed, threads):
            lists = shortlists(texts, vocabularies, settings.vocabulary)
            model = cls(*lists, settings.hidden, settings.dropout)
            words = vocabularies[1].ids_in(model.words)[texts[1].values]
            target = with_sentence_ends(texts[1].with_values(words)).to(device)
            counts = target.values.bincount(minlength=len(model.words)).cpu() + 0.5
            counts[BOS] = 1e-6
            model.bias.data = (counts / counts.sum()).log()
            source = model.to(device).source.encode_corpus(texts[0], vocabularies[0])
            lengths = (texts[0].lengths + texts[1].lengths) // 2 + 1

            def epoch() -> list[Tensor]:
                order = torch.randperm(len(lengths))
                order = order[texts[1].lengths[order].argsort(stable=True)]
                batches = list(length_batches(lengths[order].tolist(), _BATCH_WORDS))
                return [order[batches[i]].to(device) for i in torch.randperm(len(batches)).tolist()]

            def loss(rows: Tensor) -> Tensor:
                return model._loss(source.select(rows), target.select(rows))

            fit(model, loss, epoch, len(words), settings)
        return model

    def _loss(self, source: Ragged, target: Ragged) -> Tensor:
        memory = self.encode(source)
        words = target.padded(-1)
        hidden = self.read(memory, positions(words), self.start(memory), words[:, :-1].relu())[0]
        wanted = words[:, 1:].flatten()
        real = where(wanted >= 0)
        hidden = hidden.flatten(0, 1).index_select(0, real)
        logit, total = sampled_softmax(hidden, self.target, self.bias, wanted[real])
        return (total - logit).mean()

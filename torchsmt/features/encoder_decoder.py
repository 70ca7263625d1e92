"""A small attention encoder-decoder that rescores n-best lists.

A bidirectional LSTM reads the source. In the decoder, a lower LSTM reads the target and makes the
attention's queries, and an upper one reads the attention's results (Wu and others 2016). Nothing
feeds back, so training runs whole sentences through each layer at once.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import torch
from torch import Tensor, nn

from torchsmt.features.contract import GlobalFeature
from torchsmt.features.networks import (
    SourceEmbedding,
    fit,
    reproducible,
    sampled_softmax,
    shortlists,
)
from torchsmt.features.settings import NetworkSettings
from torchsmt.ops.backend import use_kernel
from torchsmt.ops.hashing import distinct_rows
from torchsmt.ops.ragged import Ragged, length_batches, positions, where
from torchsmt.search.nbest import NBest
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.vocabulary import BOS, EOS, UNKNOWN, Vocabulary, with_sentence_ends

_BATCH_WORDS = 900  # padded, in training
_CPU_ROWS = 256  # prefixes read at once
_DEVICE_ROWS = 1 << 14


@dataclass(frozen=True)
class Memory:
    """An encoded batch."""

    states: Tensor  # [sentence, position, hidden]
    padding: Tensor  # [sentence, position]; true after the end of a sentence
    summary: Tensor  # [sentence, hidden]; the mean output of the encoder's LSTMs


class _Prefixes(NamedTuple):
    """Distinct beginnings of hypotheses, each of which the decoder has read up to its last word."""

    sentence: Tensor  # [prefix]
    state: Tensor  # [prefix, 4, hidden]; before the last word
    last_word: Tensor  # [prefix, 1]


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
        hidden = 2 * half
        self.words = Vocabulary(words)
        self.rare = rare
        self.scale = hidden**0.5
        self.source = SourceEmbedding(pieces, hidden)
        self.rightward = nn.LSTM(hidden, half, batch_first=True)
        self.leftward = nn.LSTM(hidden, half, batch_first=True)
        # The target's embeddings are also the weights of the output layer.
        self.target = nn.Parameter(torch.randn(len(self.words), hidden) / self.scale)
        self.bias = nn.Parameter(torch.zeros(len(self.words)))
        self.asking = nn.LSTM(hidden, hidden, batch_first=True)  # the decoder's lower layer
        self.query = nn.Linear(hidden, hidden, bias=False)
        self.answering = nn.LSTM(hidden, hidden, batch_first=True)  # its upper layer
        self.norms = nn.ModuleList(nn.LayerNorm(hidden) for _ in range(4))
        self.dropout = dropout

    def _dropped(self, values: Tensor) -> Tensor:
        """Return the values after dropout."""
        if not self.training:
            return values
        is_kept = torch.rand_like(values) >= self.dropout
        return values * (is_kept / (1 - self.dropout))

    def encode(self, source: Ragged) -> Memory:
        """Return the encoder's states for sentences that `self.source.encode` has numbered."""
        lengths = source.lengths[:, None]
        embedded = self.source(source.padded(UNKNOWN))  # [sentence, position, hidden]
        embedded = self._dropped(embedded * (self.scale / 2))
        position = positions(embedded[0])
        padding = position >= lengths  # [sentence, position]

        # This reverses a sentence but not its padding: [2, 1, 0, 3, 4] for three words of five.
        reversal = torch.where(padding, position, lengths - 1 - position)[:, :, None]
        leftward, _ = self.leftward(embedded.gather(1, reversal.expand_as(embedded)))
        rightward, _ = self.rightward(embedded)
        leftward = leftward.gather(1, reversal.expand_as(leftward))
        both_ways = torch.cat([rightward, leftward], dim=2)  # [sentence, position, hidden]

        states = self.norms[0](2 * both_ways + embedded)
        summary = (both_ways * ~padding[:, :, None]).sum(1) / lengths
        return Memory(states, padding, summary)

    def start(self, memory: Memory) -> Tensor:
        """Return the decoder's first state, as [sentence, 4, hidden].

        A state is the lower layer's output and cell, and then the upper layer's.
        """
        zero = torch.zeros_like(memory.summary)
        return torch.stack([zero, memory.summary, zero, zero], dim=1)

    def read(
        self, memory: Memory, sentence: Tensor, state: Tensor, words: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """Run the decoder over [row, step] target words, each row from its sentence and state.

        Returns the vectors that predict the next words, as [row, step, hidden]; the state after
        the last word, as [row, 4, hidden]; and the attention, as [row, step, source position].
        """
        state_parts = state.transpose(0, 1).contiguous().split(1)  # four of [1, row, hidden]
        embedded = nn.functional.embedding(words, self.target)  # [row, step, hidden]
        embedded = self._dropped(embedded * (self.scale / 2))
        lower, lower_state = self.asking(embedded, state_parts[:2])
        lower = self.norms[1](lower + embedded / 4)

        source_states = memory.states.index_select(0, sentence)  # [row, source position, hidden]
        energies = self.query(lower) @ source_states.transpose(1, 2) / self.scale
        attention = energies.masked_fill(memory.padding[sentence, None], -math.inf).softmax(2)
        context = attention @ source_states  # [row, step, hidden]
        attended = self._dropped(self.norms[2](lower + context))

        upper, upper_state = self.answering(attended, state_parts[2:])
        hidden = self._dropped(self.norms[3](upper + attended / 4))
        next_state = torch.cat([*lower_state, *upper_state]).transpose(0, 1)
        return hidden, next_state, attention

    def log_probabilities(self, hidden: Tensor) -> Tensor:
        """Return the log probability of each next word, as [row, word], from [row, hidden]."""
        return torch.addmm(self.bias, hidden, self.target.T).log_softmax(1)

    def forward(self, nbest: NBest, sentences: Sequence[Sentence]) -> Tensor:
        """Return the log probability of each hypothesis, as [hypothesis, 1].

        Hypotheses are read side by side, and those with the same prefix share its work. For
        "a b c", "a b d" and "a e f", `active_to_prefix` is [0, 0, 0] after one word and [0, 0, 1]
        after two.
        """
        memory = self.encode(self.source.encode(sentence.tokens for sentence in sentences))
        target = with_sentence_ends(nbest.words_in(self.words))
        words = target.padded(EOS)  # [hypothesis, step]
        lengths = target.lengths
        hypothesis_to_sentence = nbest.hypotheses.sentence
        total = self.bias.new_zeros(len(words))  # [hypothesis]

        # At first every hypothesis is active, and each sentence has one prefix, the empty one.
        active = positions(hypothesis_to_sentence)
        active_to_prefix = hypothesis_to_sentence
        state = self.start(memory)  # [prefix, 4, hidden]
        for step in range(words.shape[1] - 1):
            continuing = where(lengths[active] > step + 1)
            active = active[continuing]
            active_to_old_prefix = active_to_prefix[continuing]
            prefix_to_active, active_to_prefix = distinct_rows(
                [active_to_old_prefix, words[active, step]]
            )
            prefix_to_hypothesis = active[prefix_to_active]
            prefixes = _Prefixes(
                sentence=hypothesis_to_sentence[prefix_to_hypothesis],
                state=state[active_to_old_prefix[prefix_to_active]],
                last_word=words[prefix_to_hypothesis, step, None],
            )
            next_word = words[active, step + 1]
            scores, state = self._step(memory, prefixes, active_to_prefix, next_word)
            scores = scores - math.log(self.rare) * (next_word == UNKNOWN)
            total = total.index_add(0, active, scores)
        return total[:, None]

    def _step(
        self, memory: Memory, prefixes: _Prefixes, word_to_prefix: Tensor, next_word: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Read the last word of each prefix.

        Returns the log probability of each `next_word` after its prefix, and each prefix's new
        state. Prefixes are read in slices, which on a CPU keeps the softmax within the cache.
        """
        slice_size = _CPU_ROWS if use_kernel(next_word) else _DEVICE_ROWS
        # Sorted by prefix, the next words can be cut where the slices of prefixes are.
        word_to_prefix, order = word_to_prefix.sort(stable=True)
        slice_starts = torch.arange(0, len(prefixes.sentence), slice_size, device=next_word.device)
        cuts = torch.searchsorted(word_to_prefix, slice_starts).tolist()[1:]
        slices = zip(
            prefixes.sentence.split(slice_size),
            prefixes.state.split(slice_size),
            prefixes.last_word.split(slice_size),
            (word_to_prefix % slice_size).tensor_split(cuts),
            next_word[order].tensor_split(cuts),
            strict=True,
        )
        scores = []
        states = []
        for sentence, state, last_word, word_to_row, word in slices:
            hidden, next_state, _ = self.read(memory, sentence, state, last_word)
            scores.append(self.log_probabilities(hidden[:, 0])[word_to_row, word])
            states.append(next_state)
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
        """Return a model trained on a parallel corpus. Each pair is (source, target)."""
        source_text, target_text = texts
        source_vocabulary, target_vocabulary = vocabularies
        with reproducible(settings.seed, threads):
            pieces, words, rare = shortlists(texts, vocabularies, settings.vocabulary)
            model = cls(pieces, words, rare, settings.hidden, settings.dropout)
            target_ids = target_vocabulary.ids_in(model.words)[target_text.values]
            target = with_sentence_ends(target_text.with_values(target_ids)).to(device)

            # The output layer starts as a unigram model.
            counts = target.values.bincount(minlength=len(model.words)).cpu() + 0.5
            counts[BOS] = 1e-6
            model.bias.data = (counts / counts.sum()).log()
            model.to(device)
            source = model.source.encode_corpus(source_text, source_vocabulary)
            mean_lengths = (source_text.lengths + target_text.lengths) // 2 + 1

            def epoch() -> list[Tensor]:
                """Return batches of sentence pairs of similar length, in random order."""
                order = torch.randperm(len(mean_lengths))
                order = order[target_text.lengths[order].argsort(stable=True)]
                batches = list(length_batches(mean_lengths[order].tolist(), _BATCH_WORDS))
                batch_order = torch.randperm(len(batches)).tolist()
                return [order[batches[index]].to(device) for index in batch_order]

            def loss(rows: Tensor) -> Tensor:
                return model._loss(source.select(rows), target.select(rows))

            fit(model, loss, epoch, len(target_ids), settings)
        return model

    def _loss(self, source: Ragged, target: Ragged) -> Tensor:
        """Return the mean cross-entropy of a target word, by the sampled softmax."""
        memory = self.encode(source)
        words = target.padded(-1)  # [sentence, step]
        inputs = words[:, :-1].relu()  # the padding is read as word 0
        hidden, _, _ = self.read(memory, positions(words), self.start(memory), inputs)
        next_words = words[:, 1:].flatten()
        unpadded = where(next_words >= 0)
        hidden = hidden.flatten(0, 1).index_select(0, unpadded)  # [word, hidden]
        logit, log_total = sampled_softmax(hidden, self.target, self.bias, next_words[unpadded])
        return (log_total - logit).mean()

"""The neural translator as three features of any system. They share one network."""

from collections.abc import Sequence
from typing import Self

import torch
from torch import Tensor

from torchsmt.features.contract import Edges, Feature, GlobalFeature, RecurrentFeature
from torchsmt.neural import network as neural
from torchsmt.neural.examples import from_the_end
from torchsmt.neural.network import Memory, Task
from torchsmt.neural.scoring import History, continued, padded_source, sentence_scores
from torchsmt.ops.groups import singletons
from torchsmt.ops.ragged import Ragged
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.vocabulary import EOS, with_sentence_ends

_USUAL_SCORE = -0.8  # of a word in a statistical system's good hypothesis
_DIGIT_BITS = 16  # of a history's digest in each column of a state, which float32 holds exactly
_DIGITS = 4


class NetworkFeature(Feature):
    """What the three have in common. Tuning never changes the network."""

    learned_from_corpus = True

    def __init__(self, network: neural.Network) -> None:
        super().__init__()
        self.network = network

    def to_bundle(self) -> Bundle:
        return self.network.to_bundle()

    @classmethod
    def from_bundle(cls, bundle: Bundle) -> Self:
        return cls(neural.Network.from_bundle(bundle))

    def source_pieces(self, sentences: Sequence[Sentence]) -> Ragged:
        device = self.network.embedding.device
        lengths = torch.tensor(list(map(len, sentences)), device=device)
        tokens = [token for sentence in sentences for token in sentence.tokens]
        by_token = self.network.pieces.table(tokens, device)
        return by_token.join(
            Ragged.from_lengths(torch.arange(len(by_token), device=device), lengths)
        )

    def hypothesis_pieces(self, nbest: NBest) -> Ragged:
        table = self.network.pieces.table(nbest.vocabulary.words, self.network.embedding.device)
        return table.join(nbest.hypotheses.words)


class Network(NetworkFeature, RecurrentFeature):
    """A state is a `History` in one row: the decoder's state, the last piece, and the digest."""

    meaning = "probability under the neural translator"
    outputs = {"log_probability": 0.4, "words": 0.3}  # the second offsets its liking for few words
    reads_only_words = True

    def start(self, sentence: Tensor) -> Tensor:
        return _packed(History.empty(self.network, sentence))

    def forward(self, state: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        words, word_to_distinct = edges.target.values.unique(return_inverse=True)
        table = self.network.pieces.table(edges.vocabulary.spell_all(words.tolist()), words.device)
        pieces = table.join(edges.target.with_values(word_to_distinct))
        scores, history = self._continued(state, edges, pieces)
        return torch.stack([scores, edges.target.lengths.float()], dim=1), _packed(history)

    def finish(self, state: Tensor, edges: Edges) -> Tensor:
        ends = singletons(torch.full_like(edges["sentence"], EOS))
        scores, _ = self._continued(state, edges, ends)
        return torch.stack([scores, torch.zeros_like(scores)], dim=1)

    def estimate(self, edges: Edges) -> Tensor:
        words = edges.target.lengths.float()
        return torch.stack([_USUAL_SCORE * words, words], dim=1)

    def key(self, state: Tensor) -> Tensor:
        """The same words in other phrases give the same key, though their states round apart."""
        return (state[:, -_DIGITS:].long() << _shifts(state)).sum(1)

    def _continued(self, state: Tensor, edges: Edges, pieces: Ragged) -> tuple[Tensor, History]:
        def encode() -> Memory:
            source = padded_source(self.source_pieces(edges.sentences))
            return self.network.encode(source, Task.FORWARD)

        decoder_state = state[:, : -_DIGITS - 1].unflatten(1, self.network.state_shape)
        history = History(decoder_state, state[:, -_DIGITS - 1].long(), self.key(state))
        memory = edges.once(self.network, encode)
        return continued(self.network, memory, edges["sentence"], history, pieces, Task.FORWARD)


class NetworkRightToLeft(NetworkFeature, GlobalFeature):
    meaning = "probability under the neural translator, writing from the end"
    outputs = {"log_probability": 0.15}

    def forward(self, nbest: NBest, sentences: Sequence[Sentence]) -> Tensor:
        network = self.network
        task = Task.RIGHT_TO_LEFT
        memory = network.encode(padded_source(self.source_pieces(sentences)), task)
        sentence = nbest.hypotheses.sentence
        pieces = with_sentence_ends(from_the_end(self.hypothesis_pieces(nbest)), start=False)
        history = History.empty(network, sentence)
        return continued(network, memory, sentence, history, pieces, task)[0][:, None]


class NetworkReverse(NetworkFeature, GlobalFeature):
    meaning = "probability of the source given the translation, under the neural translator"
    outputs = {"log_probability": 0.15}

    def forward(self, nbest: NBest, sentences: Sequence[Sentence]) -> Tensor:
        sources = self.source_pieces(sentences).select(nbest.hypotheses.sentence)
        hypotheses = self.hypothesis_pieces(nbest)
        return sentence_scores(self.network, hypotheses, sources, Task.REVERSE)[:, None]


def _shifts(like: Tensor) -> Tensor:
    return _DIGIT_BITS * torch.arange(_DIGITS, device=like.device)


def _packed(history: History) -> Tensor:
    digits = (history.digest[:, None] >> _shifts(history.digest)) & ((1 << _DIGIT_BITS) - 1)
    integers = torch.cat([history.last_piece[:, None], digits], dim=1)
    return torch.cat([history.state.flatten(1), integers.to(history.state.dtype)], dim=1)

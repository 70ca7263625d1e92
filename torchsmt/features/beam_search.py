"""The encoder-decoder translating alone: the baseline that recipes report beside the systems."""

import math
from collections.abc import Sequence

import torch

from torchsmt.features.encoder_decoder import EncoderDecoder
from torchsmt.ops.ragged import length_batches, positions
from torchsmt.text.vocabulary import BOS, EOS, UNKNOWN

_BEAM = 5
_BATCH_WORDS = 1000

Output = list[str | int]  # a word, or the position of a source word to copy


def translate_alone(model: EncoderDecoder, sentences: Sequence[Sequence[str]]) -> list[Output]:
    """An unknown word is a copy of the source word that had most attention."""
    outputs: list[Output] = [[] for _ in sentences]
    for places in length_batches(list(map(len, sentences)), _BATCH_WORDS):
        if places := [place for place in places if sentences[place]]:
            for place, output in zip(
                places, _search(model, [sentences[p] for p in places]), strict=True
            ):
                outputs[place] = output
    return outputs


@torch.no_grad()
def _search(model: EncoderDecoder, sentences: Sequence[Sequence[str]]) -> list[Output]:
    """Beam search for the best mean log probability of a word."""
    source = model.source.encode(sentences)
    memory = model.encode(source)
    limit = 2 * source.lengths + 10
    sentence = positions(limit).repeat_interleave(_BEAM)
    first = sentence.view(-1, _BEAM) * _BEAM
    state = model.start(memory)[sentence]
    score = state.new_zeros(len(sentence)).masked_fill(positions(sentence) % _BEAM > 0, -math.inf)
    words = torch.full_like(sentence, BOS)[:, None]  # [hypothesis, step]
    looked = words.clone()
    length = torch.zeros_like(sentence)
    while not bool((ended := (words[:, -1] == EOS) | (length >= limit[sentence])).all()):
        hidden, state, attention = model.read(memory, sentence, state, words[:, -1:])
        gains = model.log_probabilities(hidden[:, 0]).masked_fill(ended[:, None], -math.inf)
        gains[:, BOS], gains[:, EOS] = -math.inf, gains[:, EOS].masked_fill(ended, 0)
        totals = score[:, None] + gains
        length = length + ~ended
        best = (totals / length[:, None]).view(len(limit), -1).topk(_BEAM).indices
        row = (first + best // gains.shape[1]).flatten()
        word = best.flatten() % gains.shape[1]
        score = totals[row, word]
        state = state[row]
        length = length[row]
        words = torch.cat([words[row], word[:, None]], dim=1)
        looked = torch.cat([looked[row], attention[row].argmax(2)], dim=1)
    return [
        [i if w == UNKNOWN else model.words.words[w] for w, i in zip(*row, strict=True) if w != EOS]
        for row in zip(words[::_BEAM, 1:].tolist(), looked[::_BEAM, 1:].tolist(), strict=True)
    ]

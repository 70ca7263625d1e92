"""The encoder-decoder translating alone: the baseline that recipes report beside the systems."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmt.features.encoder_decoder import EncoderDecoder
from torchsmt.ops.ragged import length_batches, positions
from torchsmt.text.vocabulary import BOS, EOS, UNKNOWN

_BEAM = 5
_BATCH_WORDS = 1000

Output = list[str | int]  # a word, or the position of a source word to copy


def translate_alone(model: EncoderDecoder, sentences: Sequence[Sequence[str]]) -> list[Output]:
    """Return the best translation of each sentence.

    An unknown word becomes the position of the source word that had most attention.
    """
    outputs: list[Output] = [[] for _ in sentences]
    lengths = [len(sentence) for sentence in sentences]
    for batch in length_batches(lengths, _BATCH_WORDS):
        non_empty = [index for index in batch if sentences[index]]
        if not non_empty:
            continue
        translations = _search(model, [sentences[index] for index in non_empty])
        for index, translation in zip(non_empty, translations, strict=True):
            outputs[index] = translation
    return outputs


@torch.no_grad()
def _search(model: EncoderDecoder, sentences: Sequence[Sequence[str]]) -> list[Output]:
    """Return the translations of best mean log probability per word that beam search finds.

    The beams lie end to end, each best first. With a beam of 2 and three sentences,
    `hypothesis_to_sentence` would be [0, 0, 1, 1, 2, 2], and the beams would start at 0, 2 and 4.
    """
    source = model.source.encode(sentences)
    memory = model.encode(source)
    max_length = 2 * source.lengths + 10  # [sentence]
    hypothesis_to_sentence = positions(max_length).repeat_interleave(_BEAM)
    beam_start = hypothesis_to_sentence.view(-1, _BEAM) * _BEAM  # [sentence, beam]

    # A beam starts with one empty hypothesis. Its other places are ruled out.
    state = model.start(memory)[hypothesis_to_sentence]
    is_spare = positions(hypothesis_to_sentence) % _BEAM > 0
    score = state.new_zeros(len(hypothesis_to_sentence)).masked_fill(is_spare, -math.inf)
    words = torch.full_like(hypothesis_to_sentence, BOS)[:, None]  # [hypothesis, step]
    attended = words.clone()  # [hypothesis, step]: the source position with most attention
    length = torch.zeros_like(hypothesis_to_sentence)

    while True:
        has_ended = (words[:, -1] == EOS) | (length >= max_length[hypothesis_to_sentence])
        if bool(has_ended.all()):
            break
        hidden, state, attention = model.read(memory, hypothesis_to_sentence, state, words[:, -1:])
        word_scores = _next_word_scores(model, hidden[:, 0], has_ended)
        extended_scores = score[:, None] + word_scores  # [hypothesis, word]
        length = length + ~has_ended

        mean_scores = (extended_scores / length[:, None]).view(len(sentences), -1)
        best = mean_scores.topk(_BEAM).indices  # [sentence, beam], into [beam * word]
        vocabulary_size = word_scores.shape[1]
        parent = (beam_start + best // vocabulary_size).flatten()  # [hypothesis]
        word = best.flatten() % vocabulary_size

        score = extended_scores[parent, word]
        state = state[parent]
        length = length[parent]
        words = torch.cat([words[parent], word[:, None]], dim=1)
        attended = torch.cat([attended[parent], attention[parent].argmax(2)], dim=1)

    best_words = words[::_BEAM, 1:].tolist()
    best_attended = attended[::_BEAM, 1:].tolist()
    return [
        _spelled(model, word_ids, source_positions)
        for word_ids, source_positions in zip(best_words, best_attended, strict=True)
    ]


def _next_word_scores(model: EncoderDecoder, hidden: Tensor, has_ended: Tensor) -> Tensor:
    """Return the log probability of each next word, as [hypothesis, word].

    A hypothesis that has ended can only repeat the end symbol, which costs nothing.
    """
    scores = model.log_probabilities(hidden).masked_fill(has_ended[:, None], -math.inf)
    scores[:, BOS] = -math.inf
    scores[:, EOS] = scores[:, EOS].masked_fill(has_ended, 0)
    return scores


def _spelled(model: EncoderDecoder, word_ids: list[int], source_positions: list[int]) -> Output:
    output: Output = []
    for word, source_position in zip(word_ids, source_positions, strict=True):
        if word == UNKNOWN:
            output.append(source_position)
        elif word != EOS:
            output.append(model.words.words[word])
    return output

"""Beam search with the network alone."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from torchsmt.neural.network import Memory, Network, Rows, Task
from torchsmt.neural.pieces import MASKED, TERM
from torchsmt.neural.scoring import padded_source
from torchsmt.neural.shortlist import Shortlist
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_top_k
from torchsmt.text.vocabulary import BOS, EOS, UNKNOWN

_LENGTH_RATIO = 2.5  # the most pieces for a piece of the source
_SPARE_LENGTH = 10
_MARGIN = 10.0  # nats behind a sentence's best hypothesis of the same length


@dataclass(frozen=True)
class Found(Records):
    """Finished hypotheses."""

    sentence: Tensor
    pieces: Ragged  # without `EOS`
    attention: Ragged  # with a [source position] row for each piece
    log_probability: Tensor


@dataclass(frozen=True)
class _Beam(Records):
    sentence: Tensor
    pieces: Tensor  # [hypothesis, step], from `BOS` on
    attention: Tensor  # [hypothesis, step, source position], for the pieces after `BOS`
    log_probability: Tensor
    state: Tensor  # before the last piece
    terms_due: Tensor  # how many times it has yet to write `TERM`


class _Search(NamedTuple):
    network: Network
    memory: Memory
    task: Task
    shortlist: Shortlist | None
    longest: Tensor  # [sentence], in pieces
    size: int


@torch.no_grad()
def beam_search(
    network: Network,
    source: Ragged,
    size: int,
    task: Task = Task.FORWARD,
    common: Tensor | None = None,
) -> Found:
    """Return from 1 to `size` translations of each sentence, by sentence and then best first.

    They are ranked by their mean log probability for a piece. Each has `TERM` as often as its
    source does. A sentence's beam shrinks by one for each hypothesis that ends. With `common`
    pieces, probabilities are over a `Shortlist`.
    """
    padded = padded_source(source)
    memory = network.encode(padded, task)
    sentence = positions(padded)
    terms = (padded == TERM).sum(1)
    others = source.lengths - terms
    longest = terms + (_LENGTH_RATIO * others).long() + _SPARE_LENGTH * (others > 0)
    room = torch.full_like(sentence, size)
    beam = _Beam(
        sentence=sentence,
        pieces=torch.full_like(sentence, BOS)[:, None],
        attention=network.embedding.new_zeros(len(sentence), 0, padded.shape[1]),
        log_probability=torch.zeros_like(sentence, dtype=torch.float32),
        state=network.embedding.new_zeros(len(sentence), *network.state_shape),
        terms_due=terms,
    )
    shortlist = None if common is None else Shortlist(network, memory, common)
    search = _Search(network, memory, task, shortlist, longest, size)
    finished = []
    while len(beam.sentence):
        beam = _extended(search, beam, room)
        has_ended = beam.pieces[:, -1] == EOS
        ended = where(has_ended)
        pieces = Ragged.from_padded(beam.pieces[ended, 1:-1])
        attention = pieces.with_values(beam.attention[ended, :-1].flatten(0, 1))
        finished.append(Found(beam.sentence[ended], pieces, attention, beam.log_probability[ended]))
        room = room.index_add(0, beam.sentence, -has_ended.long())
        beam = beam.select(where(~has_ended))
    found = Found.cat(finished)
    mean = found.log_probability / (found.pieces.lengths + 1)
    return found.select(segment_top_k(mean, found.sentence, len(source), size))


def _extended(search: _Search, beam: _Beam, room: Tensor) -> _Beam:
    """Return the best continuations by one piece, as many as each sentence has room for."""
    network, memory, task, shortlist, longest, size = search
    rows = Rows.of(beam.sentence, len(room))
    outlook, state = network.step(memory, rows, beam.state, beam.pieces[:, -1], task)
    if shortlist:
        logits = shortlist.logits(rows, outlook)
        choices = shortlist.choices
    else:
        logits = network.logits(memory, beam.sentence, outlook)
        choices = positions(network.starts_word).expand(len(room), -1)
    scores = logits.float().log_softmax(1)  # [hypothesis, choice]
    last = beam.pieces[:, -1]
    between_words = where((last == BOS) | (last == TERM))
    starts_word = network.starts_word[choices[beam.sentence[between_words]]]
    scores[between_words] = scores[between_words].masked_fill(~starts_word, -math.inf)
    _constrain(scores, beam, longest[beam.sentence])
    scores, choice = scores.topk(min(size, scores.shape[1]))
    piece = choices[beam.sentence[:, None], choice]
    totals = (beam.log_probability[:, None] + scores).flatten()

    sentence = beam.sentence[:, None].expand_as(piece).flatten()
    best = segment_top_k(totals, sentence, len(room), size, _MARGIN)
    rank = positions(best) - torch.searchsorted(sentence[best], sentence[best])
    best = best[rank < room[sentence[best]]]
    parent = best // piece.shape[1]
    piece = piece.flatten()[best]
    return _Beam(
        sentence=sentence[best],
        pieces=torch.cat([beam.pieces[parent], piece[:, None]], dim=1),
        attention=torch.cat([beam.attention, outlook.energies.softmax(1)[:, None]], dim=1)[parent],
        log_probability=totals[best],
        state=state[parent],
        terms_due=beam.terms_due[parent] - (piece == TERM).long(),
    )


def _constrain(scores: Tensor, beam: _Beam, longest: Tensor) -> None:
    """Rule out the reserved pieces where they do not belong, and all others at the longest."""
    length = beam.pieces.shape[1] - 1
    has_terms_due = beam.terms_due > 0
    # A hypothesis that would end too early writes a term instead.
    term = torch.logaddexp(scores[:, TERM], scores[:, EOS]).masked_fill(~has_terms_due, -math.inf)
    end = scores[:, EOS].masked_fill(has_terms_due | (length == 0), -math.inf)
    scores.index_fill_(0, where(length + beam.terms_due >= longest), -math.inf)
    scores[:, [UNKNOWN, BOS, MASKED]] = -math.inf
    scores[:, TERM] = term
    scores[:, EOS] = end

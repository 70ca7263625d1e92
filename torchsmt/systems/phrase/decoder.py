"""Beam search with one stack for each number of source words covered, for a whole batch at once."""

import math
from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.features.contract import Edges, LocalFeature, StatefulFeature
from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.hashing import best_of_equals
from torchsmt.ops.ragged import positions, where
from torchsmt.ops.records import Records, take
from torchsmt.ops.segments import segment_top_k, top_sums
from torchsmt.systems.phrase.features import JumpFeature
from torchsmt.systems.phrase.lattice import Arcs, Nodes, SearchGraph
from torchsmt.systems.phrase.moves import Moves, Stack, legal_moves
from torchsmt.systems.phrase.settings import SearchSettings
from torchsmt.systems.phrase.spans import rank_spans
from torchsmt.systems.phrase.table import DISCONTINUOUS, MONOTONE, ORIENTATIONS, SWAP


@dataclass(frozen=True)
class _Extensions(Records):
    """Hypotheses extended by one option each, before recombination."""

    tail: Tensor
    sentence: Tensor
    option: Tensor
    gap: Tensor
    window: Tensor
    gain: Tensor  # what the option and its junction add to the score
    score: Tensor
    outlook: Tensor
    states: Tensor


class StackDecoder:
    """The search for one batch. With limits that never bind, it is exact."""

    def __init__(
        self, options: Edges, lengths: Tensor, scorer: LogLinear, settings: SearchSettings
    ) -> None:
        self.options, self.lengths, self.scorer, self.settings = options, lengths, scorer, settings
        self.stateful = scorer.of_kind(StatefulFeature)
        scale = float((scorer.weights.abs() * scorer.tunable).sum())
        self.margin = settings.margin * scale if scale else math.inf

        per_word, junctions = scorer.weights.new_zeros(()), torch.zeros_like(options["reordering"])
        local = junctions.new_zeros(len(options))
        for name, feature in scorer.of_kind(LocalFeature).items():
            if isinstance(feature, JumpFeature):
                more = feature.jump_costs(options, scorer.weights_of(name))
                per_word, junctions = per_word + more[0], junctions + more[1]
            else:
                local = local + scorer.score(name, feature(options))
        self.entering = local[:, None] + junctions[:, :ORIENTATIONS]  # [option, orientation]
        self.leaving = junctions[:, ORIENTATIONS:].contiguous()
        guess = settings.hope * self.leaving[:, MONOTONE]
        for name, reader in self.stateful.items():
            guess = guess + scorer.score(name, reader.estimate(options))
        self.spans = rank_spans(options, self.entering + guess[:, None], lengths, settings.jump_limit)
        self.costs = torch.stack([per_word, per_word.new_tensor(-settings.detour * scale)])
        # Options that score every next junction alike are interchangeable as a last phrase.
        raw = options["reordering"][:, ORIENTATIONS:].contiguous().view(torch.int32).long()
        self.leaving_class = best_of_equals(raw.unbind(1), torch.zeros_like(local))

    def run(self, alternatives: bool) -> SearchGraph:
        """With `alternatives`, the arcs that lose in recombination stay in the graph."""
        start = self._start()
        recent = deque([start], maxlen=self.spans.max_width)
        nodes = [Nodes(start.sentence, torch.full_like(start.node, -1), start.states, start.covered)]
        arcs, node_count = [], len(start)
        for covered in range(1, int(self.lengths.max()) + 1):
            parents = Stack.cat(recent)
            moves = legal_moves(parents, covered, self.spans, self.settings.jump_limit, self.costs)
            extensions = self._extend(parents, moves, covered)
            stack, kept, best = self._recombine(extensions, covered, node_count)
            arcs.append(self._arcs(extensions, stack.node, kept, best if alternatives else None))
            nodes.append(Nodes(stack.sentence, extensions.option[kept], stack.states, stack.covered))
            recent.append(stack)
            node_count += len(stack)
        return SearchGraph.trimmed(self.options, Nodes.cat(nodes), arcs, self.lengths)

    def _start(self) -> Stack:
        sentence = positions(self.lengths)
        zero = torch.zeros_like(sentence)
        states = [feature.start(sentence)[:, None] for feature in self.stateful.values()]
        return Stack(
            node=sentence,
            sentence=sentence,
            covered=zero,
            gap=zero,
            window=zero,
            end=zero,
            swap_end=zero - 1,
            leaving=self.leaving.new_zeros((len(zero), ORIENTATIONS)),
            score=self.leaving.new_zeros(len(zero)),
            states=torch.cat([zero[:, None][:, :0], *states], dim=1),
        )

    def _extend(self, parents: Stack, moves: Moves, covered: int) -> _Extensions:
        """Pick the most promising (move, option) pairs, and only then run the stateful features."""
        choices = self.spans.choices
        first = take(choices.offsets, moves.choice)
        move, slot = top_sums(
            base=take(parents.score, moves.parent) + moves.jump + moves.outlook,
            start=first,
            length=take(choices.offsets[1:], moves.choice) - first,
            values=self.spans.promise,
            segment=take(parents.sentence, moves.parent),
            count=len(self.lengths),
            k=self.settings.candidates,
            margin=self.margin,
        )
        moves, option = moves.select(move), take(choices.values, slot)
        sentence, states = take(parents.sentence, moves.parent), take(parents.states, moves.parent)
        entering = take(self.entering.flatten(), option * ORIENTATIONS + moves.choice % ORIENTATIONS)
        gain, edges = moves.jump + entering, self.options.select(option)
        finished = where(take(self.lengths, sentence) == covered)
        for column, (name, feature) in enumerate(self.stateful.items()):
            values, state = feature(states[:, column].contiguous(), edges)
            values = values.index_add(0, finished, feature.finish(state[finished]))
            gain, states[:, column] = gain + self.scorer.score(name, values), state
        return _Extensions(
            tail=take(parents.node, moves.parent),
            sentence=sentence,
            option=option,
            gap=moves.gap,
            window=moves.window,
            gain=gain,
            score=take(parents.score, moves.parent) + gain,
            outlook=moves.outlook,
            states=states,
        )

    def _recombine(self, new: _Extensions, covered: int, node_count: int) -> tuple[Stack, Tensor, Tensor]:
        """The next stack, the extensions that it consists of, and each extension's best equal."""
        start, end = take(self.options["start"], new.option), take(self.options["end"], new.option)
        before = start - 1 - new.gap  # the window's bit for the word before the phrase
        can_swap = (before >= 0) & ((new.window >> before.clamp(min=0)) & 1 == 0)
        swap_end = torch.where(can_swap, start, -1)
        going_on = take(self.lengths, new.sentence) > covered  # finished ones all become one goal
        position = (new.gap << 42) | (end << 21) | (swap_end + 1)
        future = position, new.window, take(self.leaving_class, new.option), *new.states.unbind(1)
        best = best_of_equals([new.sentence, *(key * going_on for key in future)], new.score)

        winners = where(best == positions(best))
        leaving = take(self.leaving, take(new.option, winners))
        w = new.select(winners)
        e = take(end, winners)
        mono = (e >= w.gap) & (e < self.lengths[w.sentence]) & ((w.window >> (e - w.gap).clamp(min=0)) & 1 == 0)
        hope = torch.where(mono, leaving[:, MONOTONE], torch.where(can_swap[winners], torch.maximum(leaving[:, SWAP], leaving[:, DISCONTINUOUS]), leaving[:, DISCONTINUOUS])) * self.settings.hope
        limits = len(self.lengths), self.settings.stack_size, self.margin
        top = segment_top_k(w.score + w.outlook + hope, w.sentence, *limits)
        kept, survivors = winners[top], w.select(top)
        stack = Stack(
            node=positions(kept) + node_count,
            sentence=survivors.sentence,
            covered=torch.full_like(kept, covered),
            gap=survivors.gap,
            window=survivors.window,
            end=end[kept],
            swap_end=swap_end[kept],
            leaving=leaving[top],
            score=survivors.score,
            states=survivors.states,
        )
        return stack, kept, best

    @staticmethod
    def _arcs(new: _Extensions, node: Tensor, kept: Tensor, best: Tensor | None) -> Arcs:
        if best is not None:
            head = torch.full_like(best, -1).index_copy(0, kept, node)[best]
            kept = where(head >= 0)
            node = head[kept]
        return Arcs(node, take(new.tail, kept), take(new.option, kept), take(new.gain, kept))

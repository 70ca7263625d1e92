"""Beam search with one stack for each number of source words covered, for a whole batch at once."""

import math
from collections import deque
from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.align.phrases import ORIENTATIONS
from torchsmt.features.builtin import margin_of
from torchsmt.features.contract import Edges, LocalFeature, StatefulFeature, advanced
from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.hashing import best_of_equals
from torchsmt.ops.ragged import positions, where
from torchsmt.ops.records import Records, take
from torchsmt.ops.segments import segment_top_k, top_sums, within_margin
from torchsmt.search.cube import OPTIMISM
from torchsmt.systems.phrase.features import JumpFeature
from torchsmt.systems.phrase.lattice import LatticeEdges, Nodes, SearchGraph
from torchsmt.systems.phrase.moves import Moves, Stack, legal_moves
from torchsmt.systems.phrase.settings import SearchSettings
from torchsmt.systems.phrase.spans import rank_spans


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
    merit: Tensor  # the score with the future cost
    states: Tensor


class StackDecoder:
    """The search for one batch. With limits that never bind, it is exact."""

    def __init__(
        self, options: Edges, lengths: Tensor, scorer: LogLinear, settings: SearchSettings
    ) -> None:
        self.options = options
        self.lengths = lengths
        self.scorer = scorer
        self.settings = settings.widened()
        self.stateful = scorer.of_kind(StatefulFeature)
        self.stack_margin = margin_of(scorer, self.settings.stack_margin)
        self.candidate_margin = margin_of(scorer, self.settings.candidate_margin)

        per_word = scorer.weights.new_zeros(())
        junctions = torch.zeros_like(options["reordering"])
        local = junctions.new_zeros(len(options))
        for name, feature in scorer.of_kind(LocalFeature).items():
            if isinstance(feature, JumpFeature):
                more = feature.jump_costs(options, scorer.weights_of(name))
                per_word = per_word + more[0]
                junctions = junctions + more[1]
            else:
                local = local + scorer.score(name, feature(options))
        entering = local[:, None] + junctions[:, :ORIENTATIONS]  # [option, orientation]
        self.leaving = junctions[:, ORIENTATIONS:].contiguous()
        guess = torch.zeros_like(local)
        first = options.select(positions(local[:1]))
        for added in scorer.added.values():  # a fault is named here, and not met in the search
            if isinstance(added, StatefulFeature):
                advanced(added, added.start(first["sentence"]), first)
        for name, reader in self.stateful.items():
            guess = guess + OPTIMISM * scorer.score(name, reader.estimate(options))
        self.spans = rank_spans(options, entering + guess[:, None], lengths, settings.jump_limit)
        choices = self.spans.choices
        self.entering = entering[choices.values, choices.value_to_row % ORIENTATIONS]
        self.per_word = per_word.reshape(1)
        # Options that score every next junction alike are interchangeable as a last phrase.
        raw = options["reordering"][:, ORIENTATIONS:].contiguous().view(torch.int32).long()
        self.leaving_class = best_of_equals(raw.unbind(1), torch.zeros_like(local))

    def run(self, alternatives: bool) -> SearchGraph:
        """With `alternatives`, the arcs that lose in recombination stay in the graph."""
        start = self._start()
        recent = deque([start], maxlen=self.spans.max_width)
        nodes = [
            Nodes(
                start.sentence,
                torch.full_like(start.node, -1),
                start.states,
                start.covered,
                start.gap,
                start.window,
            )
        ]
        arcs = []
        node_count = len(start)
        for covered in range(1, int(self.lengths.max()) + 1):
            parents = Stack.cat(recent)
            moves = legal_moves(
                parents, covered, self.spans, self.settings.jump_limit, self.per_word
            )
            extensions = self._extend(parents, moves, covered, keep_all=alternatives)
            stack, kept, best = self._recombine(extensions, covered, node_count)
            arcs.append(self._arcs(extensions, stack.node, kept, best if alternatives else None))
            nodes.append(
                Nodes(
                    stack.sentence,
                    extensions.option[kept],
                    stack.states,
                    stack.covered,
                    stack.gap,
                    stack.window,
                )
            )
            recent.append(stack)
            node_count += len(stack)
        return SearchGraph.trimmed(
            self.options, Nodes.cat(nodes), arcs, self.lengths, self.stateful
        )

    def _start(self) -> Stack:
        sentence = positions(self.lengths)
        zero = torch.zeros_like(sentence)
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
            states=_columns([feature.start(sentence) for feature in self.stateful.values()], zero),
        )

    def _best_options(self, parents: Stack, moves: Moves) -> tuple[Tensor, Tensor]:
        """The most promising (move, option) pairs, judged without the stateful features."""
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
            margin=self.candidate_margin,
        )
        return move, slot

    def _extend(self, parents: Stack, moves: Moves, covered: int, keep_all: bool) -> _Extensions:
        move, slot = self._best_options(parents, moves)
        parent = take(moves.parent, move)
        option = take(self.spans.choices.values, slot)
        sentence = take(parents.sentence, parent)
        edges = self.options.select(option)
        finished = where(take(self.lengths == covered, sentence))
        gain = take(moves.jump, move) + take(self.entering, slot)
        states = []
        for column, (name, feature) in enumerate(self.stateful.items()):
            values, state = feature(take(parents.states[:, column].contiguous(), parent), edges)
            values = values.index_add(0, finished, feature.finish(state[finished]).to(values))
            gain = gain + self.scorer.score(name, values)
            states.append(state)
        score = take(parents.score, parent) + gain
        merit = score + take(moves.outlook, move)
        # What is outside the stack's margin now can matter only as an alternative arc.
        margin = math.inf if keep_all else self.stack_margin
        kept = within_margin(merit, sentence, len(self.lengths), margin)
        move = take(move, kept)
        return _Extensions(
            tail=take(parents.node, take(parent, kept)),
            sentence=take(sentence, kept),
            option=take(option, kept),
            gap=take(moves.gap, move),
            window=take(moves.window, move),
            gain=take(gain, kept),
            score=take(score, kept),
            merit=take(merit, kept),
            states=_columns([take(state, kept) for state in states], kept),
        )

    def _recombine(
        self, new: _Extensions, covered: int, node_count: int
    ) -> tuple[Stack, Tensor, Tensor]:
        """The next stack, the extensions that it consists of, and each extension's best equal."""
        start = take(self.options["start"], new.option)
        end = take(self.options["end"], new.option)
        before = start - 1 - new.gap  # the window's bit for the word before the phrase
        can_swap = (before >= 0) & ((new.window >> before.clamp(min=0)) & 1 == 0)
        swap_end = torch.where(can_swap, start, -1)
        going_on = take(self.lengths, new.sentence) > covered  # finished ones all become one goal
        position = (new.gap << 42) | (end << 21) | (swap_end + 1)
        future = position, new.window, take(self.leaving_class, new.option), *new.states.unbind(1)
        best = best_of_equals([new.sentence, *(key * going_on for key in future)], new.score)

        winners = where(best == positions(best))
        merit = take(new.merit, winners)
        limits = (
            len(self.lengths),
            self.settings.stack_size,
            self.stack_margin,
        )
        kept = winners[segment_top_k(merit, take(new.sentence, winners), *limits)]
        survivors = new.select(kept)
        stack = Stack(
            node=positions(kept) + node_count,
            sentence=survivors.sentence,
            covered=torch.full_like(kept, covered),
            gap=survivors.gap,
            window=survivors.window,
            end=end[kept],
            swap_end=swap_end[kept],
            leaving=take(self.leaving, survivors.option),
            score=survivors.score,
            states=survivors.states,
        )
        return stack, kept, best

    @staticmethod
    def _arcs(new: _Extensions, node: Tensor, kept: Tensor, best: Tensor | None) -> LatticeEdges:
        if best is not None:
            head = torch.full_like(best, -1).index_copy(0, kept, node)[best]
            kept = where(head >= 0)
            node = head[kept]
        return LatticeEdges(
            node, take(new.tail, kept), take(new.option, kept), take(new.gain, kept)
        )


def _columns(states: list[Tensor], rows: Tensor) -> Tensor:
    return torch.stack(states, dim=1) if states else rows.new_zeros((len(rows), 0))

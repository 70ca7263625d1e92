"""Beam search with one stack for each number of source words covered, for a whole batch at once.

An *option* is a phrase pair placed on a source span. A *move* picks the span that a hypothesis
translates next, and an *extension* is a move with one option for that span. A *junction* is where
two consecutive phrases of a translation meet; distortion and reordering are scored there.
"""

import math
from collections import deque
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchsmt.align.phrases import ORIENTATIONS
from torchsmt.features.builtin import LanguageModel, margin_of
from torchsmt.features.contract import Edges, LocalFeature, StatefulFeature, checked_forward
from torchsmt.features.loglinear import LogLinear
from torchsmt.ops.automaton import new_memo
from torchsmt.ops.backend import as_array, call, use_kernel
from torchsmt.ops.hashing import recombine
from torchsmt.ops.ragged import positions, where
from torchsmt.ops.records import Records, take
from torchsmt.ops.segments import segment_top_k, top_sums, within_margin
from torchsmt.search.cube import CONTEXT_FREE_DISCOUNT
from torchsmt.systems.phrase import fused
from torchsmt.systems.phrase.features import JumpFeature
from torchsmt.systems.phrase.lattice import LatticeEdges, Nodes, SearchGraph
from torchsmt.systems.phrase.moves import POSITION_BITS, Moves, Stack, legal_moves
from torchsmt.systems.phrase.settings import SearchSettings
from torchsmt.systems.phrase.spans import rank_spans


class _LocalScores(NamedTuple):
    """The weighted scores of the features that have no state."""

    option: Tensor  # [option]: the part that is the same whatever the neighbouring phrases are
    reordering: Tensor  # [option, 6]: each orientation to the previous phrase, then to the next
    per_jumped_word: Tensor  # a scalar


@dataclass(frozen=True)
class _Extensions(Records):
    """Hypotheses extended by one option each, before recombination."""

    tail: Tensor  # the lattice node of the hypothesis that was extended
    sentence: Tensor
    option: Tensor
    gap: Tensor  # the coverage afterwards, as in `moves`
    window: Tensor
    gain: Tensor  # what the option and its junction add to the score
    score: Tensor
    estimated_score: Tensor  # the score plus the future cost
    states: Tensor  # [extension, stateful feature]


class _Recombined(NamedTuple):
    """A new stack, and how it came from the extensions."""

    stack: Stack
    hypothesis_to_extension: Tensor
    extension_to_winner: Tensor  # the best extension that it recombines with, which may be itself


class StackDecoder:
    """The search for one batch. With limits that never bind, it is exact."""

    def __init__(
        self, options: Edges, lengths: Tensor, scorer: LogLinear, settings: SearchSettings
    ) -> None:
        self.options = options
        self.lengths = lengths  # [sentence]
        self.scorer = scorer
        self.settings = settings.widened()
        self.stateful = scorer.of_kind(StatefulFeature)
        self.stack_margin = margin_of(scorer, self.settings.stack_margin)
        self.candidate_margin = margin_of(scorer, self.settings.candidate_margin)

        local = _local_scores(options, scorer)
        self.per_jumped_word = local.per_jumped_word.reshape(1)
        # Both are [option, orientation]. An option scores the first when it is applied, and the
        # second when the phrase after it is.
        entering_score = local.option[:, None] + local.reordering[:, :ORIENTATIONS]
        self.leaving_score = local.reordering[:, ORIENTATIONS:].contiguous()

        _check_added_features(scorer, options.select(positions(local.option[:1])))
        stateful_estimate = torch.zeros_like(local.option)  # [option]
        for name, feature in self.stateful.items():
            without_context = scorer.score(name, feature.estimate(options))
            stateful_estimate = stateful_estimate + CONTEXT_FREE_DISCOUNT * without_context
            if isinstance(feature, LanguageModel) and feature.unknown_score:
                # Discounted, its cost would make a hypothesis look best for putting it off.
                certain = scorer.score(name, feature.ruled_out(options))
                stateful_estimate = stateful_estimate + (1 - CONTEXT_FREE_DISCOUNT) * certain
        estimated_score = entering_score + stateful_estimate[:, None]
        self.spans = rank_spans(options, estimated_score, lengths, settings.jump_limit)

        choices = self.spans.choices
        slot_to_orientation = choices.value_to_row % ORIENTATIONS
        self.entering_score = entering_score[choices.values, slot_to_orientation]  # [slot]

        # Options that score every next junction alike are interchangeable as a last phrase.
        next_reordering = options["reordering"][:, ORIENTATIONS:].contiguous()
        bit_patterns = next_reordering.view(torch.int32).long()  # keys must be integers
        equal_scores = torch.zeros_like(local.option)
        self.option_to_leaving_class = recombine(bit_patterns.unbind(1), equal_scores)

    def run(self, alternatives: bool) -> SearchGraph:
        """Fills every stack and returns the lattice.

        With `alternatives`, the edges that lose in recombination stay in the lattice.
        """
        is_plain = [type(feature) for feature in self.stateful.values()] == [LanguageModel]
        if is_plain and use_kernel(self.lengths):
            return self._run_fused(alternatives)
        stack = self._empty_hypotheses()
        # Older stacks are too many words behind for one phrase to reach the stack being filled.
        recent_stacks = deque([stack], maxlen=self.spans.max_width)
        nodes = [_nodes_of(stack, last_option=torch.full_like(stack.node, -1))]
        edges = []
        node_count = len(stack)
        for covered in range(1, int(self.lengths.max()) + 1):
            parents = Stack.cat(recent_stacks)
            moves = legal_moves(
                parents, covered, self.spans, self.settings.jump_limit, self.per_jumped_word
            )
            extensions = self._extend(parents, moves, covered, keep_all=alternatives)
            recombined = self._recombine(extensions, covered, node_count)
            stack = recombined.stack
            last_option = extensions.option[recombined.hypothesis_to_extension]
            edges.append(_edges_into_stack(extensions, recombined, alternatives))
            nodes.append(_nodes_of(stack, last_option))
            recent_stacks.append(stack)
            node_count += len(stack)
        return SearchGraph.trimmed(
            self.options, Nodes.cat(nodes), edges, self.lengths, self.stateful
        )

    def _run_fused(self, alternatives: bool) -> SearchGraph:
        ((name, language_model),) = self.scorer.of_kind(LanguageModel).items()
        options = self.options
        spans = self.spans
        search = fused.Search(
            options=fused.OptionArrays(
                start=as_array(options["start"]),
                end=as_array(options["end"]),
                leaving_class=as_array(self.option_to_leaving_class),
                leaving_score=as_array(self.leaving_score),
                words=as_array(language_model.model_ids(options.target.values).long()),
                word_offsets=as_array(options.target.offsets),
            ),
            spans=fused.SpanArrays(
                lengths=as_array(spans.lengths),
                choice_offsets=as_array(spans.choices.offsets),
                slot_to_option=as_array(spans.choices.values),
                estimated_score=as_array(spans.estimated_score),
                entering_score=as_array(self.entering_score),
                inner_cost=as_array(spans.inner_cost),
                tail_cost=as_array(spans.tail_cost),
                max_width=spans.max_width,
            ),
            ngrams=language_model.model.automaton.arrays(),
            start_state=language_model.model.start_state,
            ngram_weight=np.float32(self.scorer.weights_of(name).item()),
            per_jumped_word=as_array(self.per_jumped_word),
            jump_limit=self.settings.jump_limit,
            candidates=self.settings.candidates,
            candidate_margin=np.float32(self.candidate_margin),
            stack_size=self.settings.stack_size,
            stack_margin=np.float32(self.stack_margin),
            alternatives=alternatives,
        )
        memo = new_memo(self.settings.candidates * int(self.lengths.sum()))
        nodes, edges = _by_words_covered(*call(fused.search_lattices, search, memo))
        return SearchGraph(options, nodes, edges, self.lengths, self.stateful)

    def _empty_hypotheses(self) -> Stack:
        """Returns the stack that covers no words, which has one hypothesis a sentence."""
        sentence = positions(self.lengths)
        zero = torch.zeros_like(sentence)
        states = [feature.start(sentence) for feature in self.stateful.values()]
        return Stack(
            node=sentence,
            sentence=sentence,
            covered=zero,
            gap=zero,
            window=zero,
            end=zero,
            swap_end=zero - 1,
            leaving_score=self.leaving_score.new_zeros((len(zero), ORIENTATIONS)),
            score=self.leaving_score.new_zeros(len(zero)),
            states=_state_matrix(states, zero),
        )

    def _best_candidates(self, parents: Stack, moves: Moves) -> tuple[Tensor, Tensor]:
        """Returns the move, and the option's slot in `spans.choices`, of the best candidates.

        They are judged without running the stateful features.
        """
        choices = self.spans.choices
        start_slot = take(choices.offsets, moves.choice)  # [move]
        end_slot = take(choices.offsets[1:], moves.choice)
        move_score = take(parents.score, moves.parent) + moves.jump_score + moves.future_cost
        return top_sums(
            base=move_score,
            start=start_slot,
            length=end_slot - start_slot,
            values=self.spans.estimated_score,
            segment=take(parents.sentence, moves.parent),
            count=len(self.lengths),
            k=self.settings.candidates,
            margin=self.candidate_margin,
        )

    def _extend(self, parents: Stack, moves: Moves, covered: int, keep_all: bool) -> _Extensions:
        """Returns the best candidates, scored in full.

        Unless `keep_all` is set, those outside the stack's margin are left out.
        """
        move, slot = self._best_candidates(parents, moves)  # [candidate]
        parent = take(moves.parent, move)
        option = take(self.spans.choices.values, slot)
        sentence = take(parents.sentence, parent)
        edges = self.options.select(option)
        finished = where(take(self.lengths == covered, sentence))

        gain = take(moves.jump_score, move) + take(self.entering_score, slot)
        states = []
        for column, (name, feature) in enumerate(self.stateful.items()):
            parent_state = take(parents.states[:, column].contiguous(), parent)
            values, state = feature(parent_state, edges)
            final_values = feature.finish(state[finished]).to(values)
            values = values.index_add(0, finished, final_values)  # [candidate, output]
            gain = gain + self.scorer.score(name, values)
            states.append(state)
        score = take(parents.score, parent) + gain
        estimated_score = score + take(moves.future_cost, move)

        # What is outside the stack's margin now can matter only as an alternative edge.
        margin = math.inf if keep_all else self.stack_margin
        kept = within_margin(estimated_score, sentence, len(self.lengths), margin)
        kept_move = take(move, kept)
        return _Extensions(
            tail=take(parents.node, take(parent, kept)),
            sentence=take(sentence, kept),
            option=take(option, kept),
            gap=take(moves.gap, kept_move),
            window=take(moves.window, kept_move),
            gain=take(gain, kept),
            score=take(score, kept),
            estimated_score=take(estimated_score, kept),
            states=_state_matrix([take(state, kept) for state in states], kept),
        )

    def _recombine(self, extensions: _Extensions, covered: int, node_count: int) -> _Recombined:
        """Merges the extensions that no later step can tell apart, and returns the best as a stack.

        Its hypotheses become the lattice nodes from `node_count` on.
        """
        start = take(self.options["start"], extensions.option)
        end = take(self.options["end"], extensions.option)
        swap_end = _swap_end(start, extensions.gap, extensions.window)
        keys = self._recombination_keys(extensions, end, swap_end, covered)
        extension_to_winner = recombine(keys, extensions.score)

        is_beaten = extension_to_winner != positions(extension_to_winner)
        kept = segment_top_k(
            extensions.estimated_score.masked_fill(is_beaten, -math.inf),
            extensions.sentence,
            len(self.lengths),
            self.settings.stack_size,
            self.stack_margin,
        )
        survivors = extensions.select(kept)
        stack = Stack(
            node=positions(kept) + node_count,
            sentence=survivors.sentence,
            covered=torch.full_like(kept, covered),
            gap=survivors.gap,
            window=survivors.window,
            end=take(end, kept),
            swap_end=take(swap_end, kept),
            leaving_score=take(self.leaving_score, survivors.option),
            score=survivors.score,
            states=survivors.states,
        )
        return _Recombined(stack, kept, extension_to_winner)

    def _recombination_keys(
        self, extensions: _Extensions, end: Tensor, swap_end: Tensor, covered: int
    ) -> list[Tensor]:
        """Returns the [extension] columns on which two extensions must agree to recombine."""
        search_state = [
            _pack_positions(extensions.gap, end, swap_end),
            extensions.window,
            take(self.option_to_leaving_class, extensions.option),
            *extensions.states.unbind(1),
        ]
        # With their state set to zero, all finished hypotheses of a sentence become one goal.
        is_unfinished = take(self.lengths, extensions.sentence) > covered
        return [extensions.sentence, *(torch.stack(search_state) * is_unfinished)]


def _local_scores(options: Edges, scorer: LogLinear) -> _LocalScores:
    """Returns the scores of all local features, summed by what they depend on."""
    per_jumped_word = scorer.weights.new_zeros(())
    reordering = torch.zeros_like(options["reordering"])
    option_score = reordering.new_zeros(len(options))
    for name, feature in scorer.of_kind(LocalFeature).items():
        if isinstance(feature, JumpFeature):
            jump_costs = feature.jump_costs(options, scorer.weights_of(name))
            per_jumped_word = per_jumped_word + jump_costs.per_jumped_word
            reordering = reordering + jump_costs.reordering
        else:
            option_score = option_score + scorer.score(name, feature(options))
    return _LocalScores(option_score, reordering, per_jumped_word)


def _check_added_features(scorer: LogLinear, sample: Edges) -> None:
    """Tries each added stateful feature, so that a fault is named before the search meets it."""
    for feature in scorer.added.values():
        if isinstance(feature, StatefulFeature):
            checked_forward(feature, feature.start(sample["sentence"]), sample)


def _swap_end(start: Tensor, gap: Tensor, window: Tensor) -> Tensor:
    """Returns where a phrase must end to swap with the one at `start`, or -1 if none can.

    A swap needs the word before `start` to be uncovered.
    """
    previous_word_bit = start - 1 - gap  # negative before the gap, where all words are covered
    is_in_window = previous_word_bit >= 0
    is_uncovered = (window >> previous_word_bit.clamp(min=0)) & 1 == 0
    return torch.where(is_in_window & is_uncovered, start, -1)


def _pack_positions(gap: Tensor, end: Tensor, swap_end: Tensor) -> Tensor:
    """Returns one key for three source positions. `swap_end` may be -1, so one is added to it.

    With word 0 translated and then words 3 and 4, `gap` is 1, `end` is 5 and `swap_end` is 3:

        bits    42 and up   21 to 41   0 to 20
        value   1           5          4
    """
    return (gap << (2 * POSITION_BITS)) | (end << POSITION_BITS) | (swap_end + 1)


def _nodes_of(stack: Stack, last_option: Tensor) -> Nodes:
    """Returns the lattice nodes that the hypotheses of a stack become."""
    return Nodes(
        sentence=stack.sentence,
        option=last_option,
        states=stack.states,
        covered=stack.covered,
        gap=stack.gap,
        window=stack.window,
    )


def _by_words_covered(node_table: Tensor, edge_table: Tensor) -> tuple[Nodes, LatticeEdges]:
    """Returns the fused kernel's tables in the order in which the stacks of a batch are filled."""
    covered = node_table[fused.COVERED]
    new_to_old = covered.argsort(stable=True)
    old_to_new = torch.empty_like(new_to_old).scatter_(0, new_to_old, positions(new_to_old))
    nodes = Nodes(
        sentence=node_table[fused.SENTENCE],
        option=node_table[fused.OPTION],
        states=node_table[fused.STATE, :, None],
        covered=covered,
        gap=node_table[fused.GAP],
        window=node_table[fused.WINDOW],
    )
    edges = LatticeEdges(
        head=take(old_to_new, edge_table[fused.HEAD]),
        tail=take(old_to_new, edge_table[fused.TAIL]),
        option=edge_table[fused.EDGE_OPTION],
        gain=edge_table[fused.GAIN_BITS].int().view(torch.float32),
    )
    edge_order = take(covered, edge_table[fused.HEAD]).argsort(stable=True)
    return nodes.select(new_to_old), edges.select(edge_order)


def _edges_into_stack(
    extensions: _Extensions, recombined: _Recombined, alternatives: bool
) -> LatticeEdges:
    """Returns the best edge into each new node, or with `alternatives` all edges into it."""
    edge_to_extension = recombined.hypothesis_to_extension
    head = recombined.stack.node  # [edge]
    if alternatives:
        # An extension leads to its winner's node, or to -1 if the winner was pruned.
        no_node = torch.full_like(recombined.extension_to_winner, -1)
        winner_to_node = no_node.scatter_(0, edge_to_extension, head)
        extension_to_node = winner_to_node[recombined.extension_to_winner]
        edge_to_extension = where(extension_to_node >= 0)
        head = extension_to_node[edge_to_extension]
    return LatticeEdges(
        head=head,
        tail=take(extensions.tail, edge_to_extension),
        option=take(extensions.option, edge_to_extension),
        gain=take(extensions.gain, edge_to_extension),
    )


def _state_matrix(states: list[Tensor], rows: Tensor) -> Tensor:
    """Returns [row, stateful feature]. Without such features, `rows` gives the height."""
    if not states:
        return rows.new_zeros((len(rows), 0))
    return torch.stack(states, dim=1)

"""All of `StackDecoder.run` as one kernel, for a search whose only state is an n-gram model's.

It takes one sentence at a time, whose hypotheses then stay in the CPU's cache, and finds the same
lattice to the last bit. Each function names the method of `StackDecoder` that it stands for.
"""

from typing import NamedTuple

import numpy as np

from torchsmt.ops.automaton import AutomatonArrays, walk
from torchsmt.ops.backend import Array, kernel
from torchsmt.ops.hashing import recombine_kernel
from torchsmt.ops.segments import top_k_kernel, top_sums_kernel, within_margin_kernel
from torchsmt.systems.phrase.moves import POSITION_BITS, moves_kernel
from torchsmt.text.vocabulary import EOS

# A table has a row for each field, and a column for each hypothesis or edge.
SENTENCE, OPTION, STATE, COVERED, GAP, WINDOW, END, SWAP_END = range(8)
HEAD, TAIL, EDGE_OPTION, GAIN_BITS = range(4)
_FIRST_ROOM = 4096  # columns of a table, which doubles when it is full


class OptionArrays(NamedTuple):
    start: Array  # [option]
    end: Array
    leaving_class: Array
    leaving_score: Array  # [option, orientation]
    words: Array  # as the n-gram model numbers them
    word_offsets: Array  # [option + 1]


class SpanArrays(NamedTuple):
    """The fields of `Spans`, and `entering_score` for each of its slots."""

    lengths: Array
    choice_offsets: Array
    slot_to_option: Array
    estimated_score: Array
    entering_score: Array
    inner_cost: Array
    tail_cost: Array
    max_width: int


class Search(NamedTuple):
    options: OptionArrays
    spans: SpanArrays
    ngrams: AutomatonArrays
    start_state: int
    ngram_weight: np.float32
    per_jumped_word: Array  # one element
    jump_limit: int
    candidates: int
    candidate_margin: np.float32
    stack_size: int
    stack_margin: np.float32
    alternatives: bool


class _Extensions(NamedTuple):
    """The stack's fields of each extension, and the edge that leads to it."""

    fields: Array  # [field, extension]
    tail: Array
    gain: Array
    score: Array
    estimated_score: Array


@kernel
def search_lattices(search: Search, memo: Array) -> tuple[Array, Array]:
    """Returns the tables of the nodes and of the edges, by sentence and then by words covered.

    Only what leads to a finished hypothesis is there, and each sentence's empty hypothesis.
    """
    nodes = np.empty((SWAP_END + 1, _FIRST_ROOM), np.int64)
    edges = np.empty((GAIN_BITS + 1, _FIRST_ROOM), np.int64)
    scores = np.empty((1, _FIRST_ROOM), np.float32)  # like `nodes`
    node_count = 0
    edge_count = 0
    for sentence, length in enumerate(search.spans.lengths):
        first_edge = edge_count
        stack_starts = np.full(length + 1, node_count)
        nodes = _with_room(nodes, node_count + 1)
        scores = _with_room(scores, node_count + 1)
        for field, value in enumerate((sentence, -1, search.start_state, 0, 0, 0, 0, -1)):
            nodes[field, node_count] = value
        scores[0, node_count] = 0
        node_count += 1
        for covered in range(1, length + 1):
            stack_starts[covered] = node_count
            oldest = stack_starts[max(covered - search.spans.max_width, 0)]
            extensions = _extend(search, memo, nodes, scores[0], oldest, node_count, covered)
            kept, extension_to_winner = _recombine(search, extensions, covered == length)
            nodes = _with_room(nodes, node_count + len(kept))
            scores = _with_room(scores, node_count + len(kept))
            edges = _with_room(edges, edge_count + len(extension_to_winner))
            winner_to_node = np.full(len(extension_to_winner), -1)
            for extension in kept:
                for field in range(len(nodes)):
                    nodes[field, node_count] = extensions.fields[field, extension]
                scores[0, node_count] = extensions.score[extension]
                winner_to_node[extension] = node_count
                node_count += 1
            gain_bits = extensions.gain.view(np.int32)
            for extension in np.arange(len(gain_bits)) if search.alternatives else kept:
                edges[HEAD, edge_count] = winner_to_node[extension_to_winner[extension]]
                edges[TAIL, edge_count] = extensions.tail[extension]
                edges[EDGE_OPTION, edge_count] = extensions.fields[OPTION, extension]
                edges[GAIN_BITS, edge_count] = gain_bits[extension]
                edge_count += edges[HEAD, edge_count] >= 0
        node_count, edge_count = _trim(
            nodes, range(stack_starts[0], node_count), edges, range(first_edge, edge_count), length
        )
    return nodes[:, :node_count], edges[:, :edge_count]


@kernel
def _with_room(table: Array, columns: int) -> Array:
    """Returns the table, or a wider copy if it lacks so many columns."""
    if columns <= table.shape[1]:
        return table
    wider = np.empty((len(table), 2 * columns), table.dtype)
    for field in range(len(table)):
        for column in range(table.shape[1]):
            wider[field, column] = table[field, column]
    return wider


@kernel
def _moves_from(
    search: Search, nodes: Array, first: int, last: int, covered: int
) -> tuple[Array, ...]:
    """Returns the columns of `legal_moves` for the hypotheses `first:last`."""
    leaving_score = search.options.leaving_score
    spans = search.spans
    widths = np.empty(last - first, np.int64)
    leaving = np.zeros((last - first, leaving_score.shape[1]), np.float32)
    for parent in range(last - first):
        widths[parent] = covered - nodes[COVERED, first + parent]
        option = nodes[OPTION, first + parent]
        for orientation in range(leaving.shape[1] if option >= 0 else 0):
            leaving[parent, orientation] = leaving_score[option, orientation]
    return moves_kernel(
        nodes[SENTENCE][first:last],
        widths,
        nodes[GAP][first:last],
        nodes[WINDOW][first:last],
        nodes[END][first:last],
        nodes[SWAP_END][first:last],
        leaving,
        spans.lengths,
        spans.choice_offsets,
        spans.inner_cost,
        spans.tail_cost,
        spans.max_width,
        search.jump_limit,
        search.per_jumped_word,
    )


@kernel
def _best_candidates(
    search: Search, parent_scores: Array, moves: tuple[Array, ...]
) -> tuple[Array, Array]:
    """Returns the move and the slot of each candidate."""
    parent, choice, _, _, jump_score, future_cost = moves
    offsets = search.spans.choice_offsets
    move_score = np.empty_like(jump_score)
    start_slot = np.empty_like(choice)
    slot_count = np.empty_like(choice)
    for move in range(len(choice)):
        move_score[move] = parent_scores[parent[move]] + jump_score[move] + future_cost[move]
        start_slot[move] = offsets[choice[move]]
        slot_count[move] = offsets[choice[move] + 1] - start_slot[move]
    return top_sums_kernel(
        move_score,
        start_slot,
        slot_count,
        search.spans.estimated_score,
        np.zeros_like(choice),
        np.int64(1),
        search.candidates,
        search.candidate_margin,
    )


@kernel
def _ngram_scores(
    search: Search, memo: Array, states: Array, option: Array, ends_sentence: bool
) -> tuple[Array, Array]:
    """Returns the log probability of each option's words after a state, and the next state."""
    offsets = search.options.word_offsets
    start = np.empty_like(option)
    length = np.empty_like(option)
    for row in range(len(option)):
        start[row] = offsets[option[row]]
        length[row] = offsets[option[row] + 1] - start[row]
    scores, states = walk(search.ngrams, memo, states, search.options.words, start, length)
    if ends_sentence:
        start.fill(0)
        length.fill(1)
        end_scores, _ = walk(search.ngrams, memo, states, np.full(1, EOS), start, length)
        for row in range(len(option)):
            scores[row] += end_scores[row]
    return scores, states


@kernel
def _extend(
    search: Search, memo: Array, nodes: Array, scores: Array, first: int, last: int, covered: int
) -> _Extensions:
    """Returns the best candidates that extend the hypotheses `first:last`, scored in full."""
    sentence = nodes[SENTENCE, last - 1]
    moves = _moves_from(search, nodes, first, last, covered)
    move_to_parent, _, gaps, windows, jump_score, future_cost = moves
    move, slot = _best_candidates(search, scores[first:last], moves)
    parent = np.empty_like(move)
    option = np.empty_like(move)
    state = np.empty_like(move)
    for row in range(len(move)):
        parent[row] = first + move_to_parent[move[row]]
        option[row] = search.spans.slot_to_option[slot[row]]
        state[row] = nodes[STATE, parent[row]]
    gain, state = _ngram_scores(
        search, memo, state, option, covered == search.spans.lengths[sentence]
    )
    estimated_score = np.empty_like(gain)
    for row in range(len(move)):
        local_gain = jump_score[move[row]] + search.spans.entering_score[slot[row]]
        gain[row] = local_gain + gain[row] * search.ngram_weight
        estimated_score[row] = scores[parent[row]] + gain[row] + future_cost[move[row]]

    margin = np.float32(np.inf) if search.alternatives else search.stack_margin
    kept = within_margin_kernel(estimated_score, np.zeros_like(move), np.int64(1), margin)
    fields = np.empty((len(nodes), len(kept)), np.int64)
    score = np.empty(len(kept), np.float32)
    for new, row in enumerate(kept):
        start = search.options.start[option[row]]
        gap = gaps[move[row]]
        window = windows[move[row]]
        may_swap = start > gap and not (window >> (start - 1 - gap)) & 1  # this is `_swap_end`
        fields[SENTENCE, new] = sentence
        fields[OPTION, new] = option[row]
        fields[STATE, new] = state[row]
        fields[COVERED, new] = covered
        fields[GAP, new] = gap
        fields[WINDOW, new] = window
        fields[END, new] = search.options.end[option[row]]
        fields[SWAP_END, new] = start if may_swap else -1
        score[new] = scores[parent[row]] + gain[row]
        parent[new] = parent[row]
        gain[new] = gain[row]
        estimated_score[new] = estimated_score[row]
    count = len(kept)
    return _Extensions(fields, parent[:count], gain[:count], score, estimated_score[:count])


@kernel
def _recombine(search: Search, extensions: _Extensions, is_finished: bool) -> tuple[Array, Array]:
    """Returns the extensions that make the new stack, best first, and each extension's winner."""
    fields = extensions.fields
    count = fields.shape[1]
    keys = np.zeros((4, count), np.int64)
    for row in range(0 if is_finished else count):
        positions = (fields[GAP, row] << POSITION_BITS) | fields[END, row]
        keys[0, row] = (positions << POSITION_BITS) | (fields[SWAP_END, row] + 1)
        keys[1, row] = fields[WINDOW, row]
        keys[2, row] = search.options.leaving_class[fields[OPTION, row]]
        keys[3, row] = fields[STATE, row]
    extension_to_winner = recombine_kernel(keys, extensions.score)
    estimated_score = extensions.estimated_score
    for row, winner in enumerate(extension_to_winner):
        estimated_score[row] = estimated_score[row] if row == winner else -np.inf
    one_stack = np.zeros(count, np.int64)
    kept = top_k_kernel(
        estimated_score, one_stack, np.int64(1), search.stack_size, search.stack_margin
    )
    return kept, extension_to_winner


@kernel
def _trim(
    nodes: Array, own_nodes: range, edges: Array, own_edges: range, length: int
) -> tuple[int, int]:
    """Closes up the last sentence's columns over those that lead to no goal. Returns their ends."""
    first = own_nodes.start
    old_to_new = np.zeros(len(own_nodes), np.int64)  # at first, whether it reaches the goal
    old_to_new[0] = 1
    old_to_new[-1] |= nodes[COVERED, own_nodes.stop - 1] == length
    for edge in range(own_edges.stop - 1, own_edges.start - 1, -1):
        old_to_new[edges[TAIL, edge] - first] |= old_to_new[edges[HEAD, edge] - first]
    node_count = first
    for node in own_nodes:
        if old_to_new[node - first]:
            for field in range(len(nodes)):
                nodes[field, node_count] = nodes[field, node]
            old_to_new[node - first] = node_count
            node_count += 1
        else:
            old_to_new[node - first] = -1
    edge_count = own_edges.start
    for edge in own_edges:
        edges[HEAD, edge_count] = old_to_new[edges[HEAD, edge] - first]
        edges[TAIL, edge_count] = old_to_new[edges[TAIL, edge] - first]
        edges[EDGE_OPTION, edge_count] = edges[EDGE_OPTION, edge]
        edges[GAIN_BITS, edge_count] = edges[GAIN_BITS, edge]
        edge_count += edges[HEAD, edge_count] >= 0
    return node_count, edge_count

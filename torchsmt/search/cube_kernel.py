"""One level of cube pruning as one kernel, which finds the same items to the last bit.

Each function names the method of `cube._Search` that it stands for.
"""

from typing import NamedTuple

import numpy as np

from torchsmt.ops.automaton import AutomatonArrays, walk
from torchsmt.ops.backend import Array, kernel
from torchsmt.ops.hashing import recombine_kernel
from torchsmt.ops.segments import top_k_kernel, top_sums_kernel
from torchsmt.text.vocabulary import EOS

# A context is a column of what candidates must share to recombine. The prefix takes the last rows.
HEAD, STATE, PREFIX = range(3)
_LOWEST = np.finfo(np.float32).min


class Search(NamedTuple):
    """What is the same on every level."""

    head: Array  # [edge]
    tails: Array  # [edge, 2]
    edge_scores: Array
    estimated_edge_scores: Array
    words: Array  # as the n-gram model numbers them
    word_offsets: Array  # [edge + 1]
    future_cost: Array  # [node]
    is_root: Array
    node_to_group: Array
    group_count: int
    ngrams: AutomatonArrays
    memo: Array
    order: int
    start_state: int
    weight: np.float32
    size: int
    candidates: int
    margin: np.float32


class ChartArrays(NamedTuple):
    start: Array  # [node + 1]
    item_count: Array
    score: Array  # [item]
    prefix: Array
    prefix_score: Array
    state: Array


@kernel
def fill_level(
    search: Search, chart: ChartArrays, nodes: tuple[int, int], edges: tuple[int, int], safe: Array
) -> tuple[Array, ...]:
    """Returns the columns of the new items, and then those of the edges that lead to them.

    The edges' heads count from the first new item. `safe` are the level's edges of the lifeline.
    """
    edge, tails = _best_candidates(search, chart, edges, safe)
    edge_score, state = _score_edges(search, chart, edge, tails)
    contexts = _join_prefixes(search, chart, edge, tails)
    contexts[STATE] = state
    _close_roots(search, contexts, edge_score)
    score = np.empty_like(edge_score)
    for row in range(len(edge)):
        score[row] = edge_score[row] + chart.score[tails[row, 0]] + chart.score[tails[row, 1]]

    candidate_to_best = recombine_kernel(contexts, score)
    kept = _prune(search, nodes, contexts[HEAD], score, candidate_to_best, len(safe))
    prefix = _prefixes(contexts, kept)
    prefix_score, _ = _read_prefixes(search, np.zeros_like(kept), prefix, np.arange(len(kept)))
    items = contexts[HEAD][kept], score[kept], prefix, prefix_score, state[kept]

    best_to_item = np.full(len(edge), -1)
    for item, best in enumerate(kept):
        best_to_item[best] = item
    head = np.empty_like(edge)
    count = 0
    for row in range(len(edge)):
        head[count] = best_to_item[candidate_to_best[row]]
        tails[count, 0] = tails[row, 0]
        tails[count, 1] = tails[row, 1]
        edge[count] = edge[row]
        edge_score[count] = edge_score[row]
        count += head[count] >= 0
    return (*items, head[:count], tails[:count], edge[:count], edge_score[:count])


@kernel
def _best_candidates(
    search: Search, chart: ChartArrays, edges: tuple[int, int], safe: Array
) -> tuple[Array, Array]:
    """Returns each candidate's edge and its two items. Those of the lifeline come last."""
    rows = 0
    for edge in range(*edges):
        left, right = search.tails[edge]
        rows += chart.item_count[left] * (chart.item_count[right] > 0)
    base = np.empty(rows, np.float32)
    row_to_edge, left_item, start, length, group = np.empty((5, rows), np.int64)
    row = 0
    for edge in range(*edges):
        left, right = search.tails[edge]
        head = search.head[edge]
        for rank in range(chart.item_count[left] * (chart.item_count[right] > 0)):
            row_to_edge[row] = edge
            left_item[row] = chart.start[left] + rank
            estimated_score = chart.score[left_item[row]] + search.estimated_edge_scores[edge]
            base[row] = estimated_score + search.future_cost[head]
            start[row] = chart.start[right]
            length[row] = chart.item_count[right]
            group[row] = search.node_to_group[head]
            row += 1
    best_rows, right_item = top_sums_kernel(
        base,
        start,
        length,
        chart.score,
        group,
        search.group_count,
        search.candidates,
        search.margin,
    )
    chosen = np.empty(len(best_rows) + len(safe), np.int64)
    tails = np.empty((len(chosen), 2), np.int64)
    for candidate, row in enumerate(best_rows):
        chosen[candidate] = row_to_edge[row]
        tails[candidate, 0] = left_item[row]
        tails[candidate, 1] = right_item[candidate]
    for candidate, edge in enumerate(safe, len(best_rows)):
        chosen[candidate] = edge
        tails[candidate, 0] = chart.start[search.tails[edge, 0]]
        tails[candidate, 1] = chart.start[search.tails[edge, 1]]
    return chosen, tails


@kernel
def _read_prefixes(search: Search, state: Array, prefix: Array, rows: Array) -> tuple[Array, Array]:
    """Returns what `_read_padded` does for the given rows of `prefix`."""
    width = prefix.shape[1]
    start = np.empty_like(rows)
    length = np.zeros_like(rows)
    for place, row in enumerate(rows):
        start[place] = row * width
        for column in range(width):
            length[place] += prefix[row, column] >= 0
    score, state = walk(search.ngrams, search.memo, state, prefix.ravel(), start, length)
    for place in range(len(rows)):
        score[place] *= search.weight
    return score, state


@kernel
def _score_edges(
    search: Search, chart: ChartArrays, edge: Array, tails: Array
) -> tuple[Array, Array]:
    state, right, start, length = np.empty((4, len(edge)), np.int64)
    for row in range(len(edge)):
        state[row] = chart.state[tails[row, 0]]
        right[row] = tails[row, 1]
        start[row] = search.word_offsets[edge[row]]
        length[row] = search.word_offsets[edge[row] + 1] - start[row]
    score, state = _read_prefixes(search, state, chart.prefix, right)
    for row, item in enumerate(right):
        state[row] = chart.state[item] if chart.prefix[item, -1] >= 0 else state[row]
    words_score, state = walk(search.ngrams, search.memo, state, search.words, start, length)
    for row, item in enumerate(right):
        correction = score[row] - chart.prefix_score[item]
        score[row] = search.edge_scores[edge[row]] + correction + words_score[row] * search.weight
    return score, state


@kernel
def _join_prefixes(search: Search, chart: ChartArrays, edge: Array, tails: Array) -> Array:
    """Returns the candidates' contexts, with all but their states."""
    width = chart.prefix.shape[1]
    contexts = np.full((PREFIX + width, len(edge)), -1)
    for row in range(len(edge)):
        contexts[HEAD, row] = search.head[edge[row]]
        filled = 0
        for side in range(2):
            column = 0
            while filled < width and chart.prefix[tails[row, side], column] >= 0:
                contexts[PREFIX + filled, row] = chart.prefix[tails[row, side], column]
                filled += 1
                column += 1
        start = search.word_offsets[edge[row]]
        length = search.word_offsets[edge[row] + 1] - start
        for column in range(min(length, search.order - 1 - filled)):
            contexts[PREFIX + filled + column, row] = search.words[start + column]
    return contexts


@kernel
def _prefixes(contexts: Array, candidates: Array) -> Array:
    """Returns the prefixes of some candidates, as [candidate, order - 1]."""
    prefix = np.empty((len(candidates), len(contexts) - PREFIX), np.int64)
    for place, candidate in enumerate(candidates):
        for column in range(prefix.shape[1]):
            prefix[place, column] = contexts[PREFIX + column, candidate]
    return prefix


@kernel
def _close_roots(search: Search, contexts: Array, edge_score: Array) -> None:
    """Adds `_score_boundaries` to the candidates of roots, and lets them all recombine."""
    at_root = np.flatnonzero(search.is_root[contexts[HEAD]])
    prefix = _prefixes(contexts, at_root)
    rows = np.arange(len(at_root))
    at_start, state = _read_prefixes(search, np.full(len(rows), search.start_state), prefix, rows)
    for row, candidate in enumerate(at_root):
        state[row] = contexts[STATE, candidate] if prefix[row, -1] >= 0 else state[row]
    end_score, _ = _read_prefixes(search, state, np.full((1, 1), EOS), np.zeros_like(rows))
    without_context, _ = _read_prefixes(search, np.zeros_like(rows), prefix, rows)
    for row, candidate in enumerate(at_root):
        edge_score[candidate] += at_start[row] - without_context[row] + end_score[row]
        for field in range(STATE, len(contexts)):
            contexts[field, candidate] = 0


@kernel
def _prune(
    search: Search,
    nodes: tuple[int, int],
    head: Array,
    score: Array,
    candidate_to_best: Array,
    rescued: int,
) -> Array:
    estimated_score = np.empty_like(score)
    group = np.empty_like(head)
    for row, node in enumerate(head):
        is_best = candidate_to_best[row] == row
        estimated_score[row] = score[row] + search.future_cost[node] if is_best else -np.inf
        group[row] = search.node_to_group[node]
    is_kept = np.zeros(len(head), np.bool_)
    for row in top_k_kernel(estimated_score, group, search.group_count, search.size, search.margin):
        is_kept[row] = True
    for row in range(len(head) - rescued, len(head)):
        is_kept[candidate_to_best[row]] = True

    kept = np.flatnonzero(is_kept)
    finite_score = np.maximum(score[kept], _LOWEST)
    first, last = nodes
    order = top_k_kernel(
        finite_score, head[kept] - first, last - first, len(head) + 1, np.float32(np.inf)
    )
    in_order: Array = kept[order]
    return in_order

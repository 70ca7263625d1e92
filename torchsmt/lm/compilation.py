"""Turns a list of n-grams into the automaton of an `NGramModel`, a block of them at a time."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchsmt.lm.model import NGramModel
from torchsmt.ops.automaton import BackoffAutomaton
from torchsmt.ops.hashing import KeyIndex, pair_key
from torchsmt.ops.ngrams import Trie
from torchsmt.ops.ragged import where
from torchsmt.ops.workspace import IN_MEMORY, Workspace
from torchsmt.text.vocabulary import BOS


@dataclass(frozen=True)
class NGrams:
    """What an ARPA file lists. Every word id has a unigram."""

    trie: Trie
    score: Tensor  # [node]; NaN for an n-gram that is present only as the context of longer ones
    backoff: Tensor  # [node]
    order: int


def compile_ngrams(ngrams: NGrams, space: Workspace = IN_MEMORY) -> NGramModel:
    """Returns the model whose automaton has an arc for each n-gram. It uses `ngrams` up."""
    trie = ngrams.trie
    node_to_suffix = _longest_suffixes(trie, space)
    highest_order_start = trie.levels[min(ngrams.order, trie.depth + 1)]
    ngrams.backoff[highest_order_start:] = 0

    # An n-gram can affect a later score if it has a back-off weight or is the context of any.
    is_state = space.map(lambda backoff: backoff != 0, ngrams.backoff)  # [node]
    for nodes in space.slices(len(trie)):
        is_state[trie.parent(nodes)] = True
    state_to_node = space.joined(nodes[is_state[nodes]] for nodes in space.positions(len(trie)))
    node_to_state = _number_states(trie, is_state, node_to_suffix, space)
    _fill_missing_scores(ngrams, node_to_suffix, space)

    # Every node but the root is an arc, which leaves the state of its parent.
    arc_keys = space.joined(
        pair_key(node_to_state[trie.parent(nodes)], trie.word(nodes))
        for nodes in space.slices(len(trie), start=1)
    )
    arcs, slot_to_arc = KeyIndex.build(arc_keys, space)
    automaton = BackoffAutomaton(
        arcs,
        arc_score=space.map(lambda arc: ngrams.score[arc + 1].float(), slot_to_arc),
        arc_state=space.map(lambda arc: node_to_state[arc + 1].int(), slot_to_arc),
        backoff_score=space.map(lambda node: ngrams.backoff[node].float(), state_to_node),
        backoff_state=space.map(
            lambda node: node_to_state[node_to_suffix[node]].int(), state_to_node
        ),
        depth=ngrams.order,
    )
    start_node = 1 + BOS  # the unigrams follow the root, in the order of their ids
    return NGramModel(automaton, int(node_to_state[start_node]))


def _longest_suffixes(trie: Trie, space: Workspace) -> Tensor:
    """Returns, for each node, the node of its longest proper suffix that is in the trie.

    This is the failure function of Aho and Corasick.
    """
    keys = trie.keys[1:]  # ascending; key k is that of node k + 1
    node_to_suffix = space.full(len(trie), 0, torch.int64)
    for length in range(2, trie.depth + 1):
        for pending in trie.level(length, space):
            context = trie.parent(pending)
            # Shorten each node's context, until the trie has its last word after that context.
            for _ in range(length - 1):
                context = node_to_suffix[context]
                wanted_key = pair_key(context, trie.word(pending))
                slot = torch.searchsorted(keys, wanted_key).clamp(max=len(keys) - 1)
                is_in_trie = keys[slot] == wanted_key
                node_to_suffix[pending[is_in_trie]] = slot[is_in_trie] + 1
                pending = pending[~is_in_trie]
                context = context[~is_in_trie]
    return node_to_suffix


def _number_states(
    trie: Trie, is_state: Tensor, node_to_suffix: Tensor, space: Workspace
) -> Tensor:
    """Returns the state of each node. A node that is no state has that of its longest suffix."""
    node_to_state = space.offsets_of(is_state[nodes] for nodes in space.slices(len(trie)))[:-1]
    for length in range(1, trie.depth + 1):
        for nodes in trie.level(length, space):
            others = nodes[where(~is_state[nodes])]
            node_to_state[others] = node_to_state[node_to_suffix[others]]
    return node_to_state


def _fill_missing_scores(ngrams: NGrams, node_to_suffix: Tensor, space: Workspace) -> None:
    """Gives each node whose score is NaN the score that backing off would have given it."""
    trie = ngrams.trie
    for length in range(1, trie.depth + 1):
        for nodes in trie.level(length, space):
            missing = nodes[where(ngrams.score[nodes].isnan())]
            context = trie.parent(missing)
            score = ngrams.score[node_to_suffix[missing]]
            # Add the weight of each context on the way down to that of the longest suffix.
            for _ in range(length - 1):
                backs_off = context != trie.parent(node_to_suffix[missing])
                score = score + torch.where(backs_off, ngrams.backoff[context], 0.0)
                context = torch.where(backs_off, node_to_suffix[context], context)
            ngrams.score[missing] = score

"""A back-off n-gram model as a torch module. Scores are natural logarithms."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor, nn

from torchsmt.ops.automaton import BackoffAutomaton
from torchsmt.ops.hashing import KeyIndex, pair_key, split_key
from torchsmt.ops.ngrams import Trie, spell_out
from torchsmt.ops.ragged import Ragged, positions, where
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import BOS, with_sentence_ends


@dataclass(frozen=True)
class NGrams:
    """What an ARPA file lists. Every word id has a unigram."""

    trie: Trie
    score: Tensor  # [node]; NaN for an n-gram that is present only as the context of longer ones
    backoff: Tensor  # [node]
    order: int


class NGramModel(nn.Module):
    """A state is the longest suffix of the history that can still affect a score.

    State 0 is the empty history. Word ids are those of the vocabulary the model was made with.
    """

    def __init__(self, automaton: BackoffAutomaton, start_state: int) -> None:
        super().__init__()
        self.automaton = automaton
        self.start_state = start_state

    @property
    def order(self) -> int:
        return self.automaton.depth

    def forward(self, state: Tensor, words: Ragged) -> tuple[Tensor, Tensor]:
        """Returns the log probability of row i of `words` after `state[i]`, and the next state."""
        score, next_state = self.automaton(state, words)
        return score, next_state

    def step(self, state: Tensor, word: Tensor) -> tuple[Tensor, Tensor]:
        """Returns what `forward` does, for one word a row."""
        return self.forward(state, Ragged.from_lengths(word, torch.ones_like(word)))

    def score_sentences(self, text: Ragged) -> Tensor:
        """Returns the log probability of each sentence, including that of its end."""
        start_state = torch.full_like(text.lengths, self.start_state)
        score, _ = self.forward(start_state, with_sentence_ends(text, start=False))
        return score

    def score_words(self, text: Ragged) -> Ragged:
        """Returns the log probability of each word, and then of the end of its sentence."""
        framed = with_sentence_ends(text)
        predicted_tokens = where(framed.value_to_column > 0)
        histories = _histories(framed, predicted_tokens, self.order - 1)
        empty_state = torch.zeros_like(predicted_tokens)
        state = self.forward(empty_state, histories)[1]
        score, _ = self.step(state, framed.values[predicted_tokens])
        return Ragged.from_lengths(score, text.lengths + 1)

    @staticmethod
    def from_ngrams(ngrams: NGrams) -> "NGramModel":
        """Returns the model whose automaton has an arc for each n-gram."""
        trie = ngrams.trie
        node_to_suffix = _longest_suffixes(trie)
        score = ngrams.score.clone()  # [node]
        backoff = ngrams.backoff.clone()  # [node]
        highest_order_start = trie.levels[min(ngrams.order, trie.depth + 1)]
        backoff[highest_order_start:] = 0

        # An n-gram can affect a later score if it has a back-off weight or is the context of any.
        is_state = backoff != 0  # [node]
        is_state[trie.parent] = True
        node_to_state = _number_states(trie, is_state, node_to_suffix)
        _fill_missing_scores(trie, score, backoff, node_to_suffix)

        # Every node but the root is an arc, which leaves the state of its parent.
        arcs, slot_to_arc = KeyIndex.build(pair_key(node_to_state[trie.parent], trie.word)[1:])
        slot_to_node = slot_to_arc + 1
        automaton = BackoffAutomaton(
            arcs,
            arc_score=score[slot_to_node].float(),
            arc_state=node_to_state[slot_to_node].int(),
            backoff_score=backoff[is_state].float(),
            backoff_state=node_to_state[node_to_suffix[is_state]].int(),
            depth=ngrams.order,
        )
        start_node = 1 + BOS  # the unigrams follow the root, in the order of their ids
        return NGramModel(automaton, int(node_to_state[start_node]))

    def list_ngrams(self) -> tuple[Ragged, Tensor, Tensor]:
        """Returns each n-gram's words, score and back-off weight (NaN if none), shortest first."""
        automaton = self.automaton
        keys, arc_to_slot = automaton.arcs.keys().cpu().sort()  # [arc], by state and then by word
        from_state, word = split_key(keys)
        to_state = automaton.arc_state.cpu()[arc_to_slot].long()

        # States are numbered shortest first, so the first arc into a state spells it out.
        state_to_arc = torch.full((len(automaton.backoff_score),), len(keys) - 1)
        state_to_arc.scatter_reduce_(0, to_state, positions(to_state), "amin")
        is_state = (state_to_arc[to_state] == positions(to_state)) & (to_state > 0)  # [arc]
        backoff = torch.where(is_state, automaton.backoff_score.cpu()[to_state], math.nan)

        # The arcs form a trie, in which node 0 is the root and node a + 1 is arc a.
        parent = torch.where(from_state > 0, state_to_arc[from_state] + 1, 0)  # [arc]
        parent = torch.cat([from_state.new_zeros(1), parent])  # [node]
        node_to_word = torch.cat([word.new_zeros(1), word])
        words = spell_out(parent, node_to_word, nodes=positions(word) + 1)
        return words, automaton.arc_score.cpu()[arc_to_slot], backoff

    def to_bundle(self) -> Bundle:
        tensors = dict(self.automaton.state_dict())
        return Bundle(tensors, {"order": self.order, "start": self.start_state})

    @staticmethod
    def from_bundle(bundle: Bundle) -> "NGramModel":
        automaton = BackoffAutomaton(
            KeyIndex(bundle["arcs.scrambled"]),
            arc_score=bundle["arc_score"],
            arc_state=bundle["arc_state"],
            backoff_score=bundle["backoff_score"],
            backoff_state=bundle["backoff_state"],
            depth=bundle["order"],
        )
        return NGramModel(automaton, bundle["start"])


def _histories(text: Ragged, tokens: Tensor, max_length: int) -> Ragged:
    """Returns a row for each of `tokens`: at most `max_length` words before it in its sentence.

    In `<s> a b </s>`, with at most two words, the tokens 1 to 3 have [<s>], [<s>, a] and [a, b].
    """
    lengths = text.value_to_column[tokens].clamp(max=max_length)
    layout = Ragged.from_lengths(tokens.new_empty(int(lengths.sum())), lengths)
    history_start = (tokens - lengths)[layout.value_to_row]  # [word of a history]
    return layout.with_values(text.values[history_start + layout.value_to_column])


def _longest_suffixes(trie: Trie) -> Tensor:
    """Returns, for each node, the node of its longest proper suffix that is in the trie.

    This is the failure function of Aho and Corasick.
    """
    keys = pair_key(trie.parent, trie.word)[1:]  # ascending; key k is that of node k + 1
    node_to_suffix = torch.zeros_like(trie.parent)
    for length in range(2, trie.depth + 1):
        pending = positions(trie.parent)[trie.level(length)]
        context = trie.parent[pending]
        # Shorten each node's context, until the trie has its last word after that context.
        for _ in range(length - 1):
            context = node_to_suffix[context]
            wanted_key = pair_key(context, trie.word[pending])
            slot = torch.searchsorted(keys, wanted_key).clamp(max=len(keys) - 1)
            is_in_trie = keys[slot] == wanted_key
            node_to_suffix[pending[is_in_trie]] = slot[is_in_trie] + 1
            pending = pending[~is_in_trie]
            context = context[~is_in_trie]
    return node_to_suffix


def _number_states(trie: Trie, is_state: Tensor, node_to_suffix: Tensor) -> Tensor:
    """Returns the state of each node. A node that is no state has that of its longest suffix."""
    node_to_state = is_state.cumsum(0) - 1
    for length in range(1, trie.depth + 1):
        level = trie.level(length)
        suffix_state = node_to_state[node_to_suffix[level]]
        node_to_state[level] = torch.where(is_state[level], node_to_state[level], suffix_state)
    return node_to_state


def _fill_missing_scores(
    trie: Trie, score: Tensor, backoff: Tensor, node_to_suffix: Tensor
) -> None:
    """Gives each node whose `score` is NaN the score that backing off would have given it."""
    for length in range(1, trie.depth + 1):
        level = trie.level(length)
        missing = level.start + where(score[level].isnan())
        context = trie.parent[missing]
        backed_off_score = score[node_to_suffix[missing]]
        # Add the weight of each context on the way down to the context of the longest suffix.
        for _ in range(length - 1):
            backs_off = context != trie.parent[node_to_suffix[missing]]
            backed_off_score = backed_off_score + torch.where(backs_off, backoff[context], 0.0)
            context = torch.where(backs_off, node_to_suffix[context], context)
        score[missing] = backed_off_score

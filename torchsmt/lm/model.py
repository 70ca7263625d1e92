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


def longest_suffixes(trie: Trie) -> Tensor:
    """[node]: the longest proper suffix that is in the trie (Aho-Corasick's failure link)."""
    keys = pair_key(trie.parent, trie.word)[1:]  # ascending
    suffix = torch.zeros_like(trie.parent)
    for length in range(2, trie.depth + 1):
        nodes = positions(trie.parent)[trie.level(length)]
        context = trie.parent[nodes]
        for _ in range(length - 1):
            context = suffix[context]
            wanted = pair_key(context, trie.word[nodes])
            slot = torch.searchsorted(keys, wanted).clamp(max=len(keys) - 1)
            found = keys[slot] == wanted
            suffix[nodes[found]] = slot[found] + 1
            nodes = nodes[~found]
            context = context[~found]
    return suffix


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
        """The log probability of row i of `words` after `state[i]`, and the state it leads to."""
        score, state = self.automaton(state, words)
        return score, state

    def step(self, state: Tensor, word: Tensor) -> tuple[Tensor, Tensor]:
        """`forward` for one word a row."""
        return self.forward(state, Ragged.from_lengths(word, torch.ones_like(word)))

    def score_sentences(self, text: Ragged) -> Tensor:
        """[sentence]: the log probability, with the end of the sentence."""
        start = torch.full_like(text.lengths, self.start_state)
        return self.forward(start, with_sentence_ends(text, start=False))[0]

    def score_words(self, text: Ragged) -> Ragged:
        """The log probability of each word, and then of the end of its sentence."""
        framed = with_sentence_ends(text)
        predicted = where(framed.value_to_column > 0)
        reach = framed.value_to_column[predicted].clamp(max=self.order - 1)
        history = Ragged.from_lengths(predicted.new_empty(int(reach.sum())), reach)
        first = (predicted - reach)[history.value_to_row]
        history = history.with_values(framed.values[first + history.value_to_column])
        state = self.forward(torch.zeros_like(predicted), history)[1]
        return Ragged.from_lengths(self.step(state, framed.values[predicted])[0], text.lengths + 1)

    @staticmethod
    def from_ngrams(ngrams: NGrams) -> "NGramModel":
        trie = ngrams.trie
        suffix = longest_suffixes(ngrams.trie)
        score = ngrams.score.clone()
        backoff = ngrams.backoff.clone()
        backoff[trie.levels[min(ngrams.order, trie.depth + 1)] :] = 0
        is_state = backoff != 0
        is_state[trie.parent] = True
        state = is_state.cumsum(0) - 1
        for length in range(1, trie.depth + 1):
            level = trie.level(length)
            state[level] = torch.where(is_state[level], state[level], state[suffix[level]])
            # A missing context scores what backing off would have given it.
            missing = level.start + where(score[level].isnan())
            context = trie.parent[missing]
            filled = score[suffix[missing]]
            for _ in range(length - 1):
                passed = context != trie.parent[suffix[missing]]
                filled = filled + torch.where(passed, backoff[context], 0.0)
                context = torch.where(passed, suffix[context], context)
            score[missing] = filled
        arcs, slot_to_arc = KeyIndex.build(pair_key(state[trie.parent], trie.word)[1:])
        node = slot_to_arc + 1
        automaton = BackoffAutomaton(
            arcs,
            arc_score=score[node].float(),
            arc_state=state[node].int(),
            backoff_score=backoff[is_state].float(),
            backoff_state=state[suffix[is_state]].int(),
            depth=ngrams.order,
        )
        return NGramModel(automaton, int(state[1 + BOS]))

    def list_ngrams(self) -> tuple[Ragged, Tensor, Tensor]:
        """Every n-gram's words, score and back-off weight (NaN if it has none), shortest first."""
        automaton = self.automaton
        keys, slots = automaton.arcs.keys().cpu().sort()
        context, word = split_key(keys)
        reached = automaton.arc_state.cpu()[slots].long()
        # States are numbered shortest first, so the first arc into a state spells it out.
        entry = torch.full((len(automaton.backoff_score),), len(keys) - 1)
        entry.scatter_reduce_(0, reached, positions(reached), "amin")
        is_state = (entry[reached] == positions(reached)) & (reached > 0)
        backoff = torch.where(is_state, automaton.backoff_score.cpu()[reached], math.nan)
        parent = torch.cat([context.new_zeros(1), torch.where(context > 0, entry[context] + 1, 0)])
        words = spell_out(parent, torch.cat([word.new_zeros(1), word]), positions(word) + 1)
        return words, automaton.arc_score.cpu()[slots], backoff

    def to_bundle(self) -> Bundle:
        return Bundle(
            dict(self.automaton.state_dict()), {"order": self.order, "start": self.start_state}
        )

    @staticmethod
    def from_bundle(bundle: Bundle) -> "NGramModel":
        arcs = KeyIndex(bundle["arcs.scrambled"]), bundle["arc_score"], bundle["arc_state"]
        backoffs = bundle["backoff_score"], bundle["backoff_state"]
        automaton = BackoffAutomaton(*arcs, *backoffs, depth=bundle["order"])
        return NGramModel(automaton, bundle["start"])

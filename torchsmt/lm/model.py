"""A back-off n-gram model as a torch module. Scores are natural logarithms."""

import math

import torch
from torch import Tensor, nn

from torchsmt.ops.automaton import BackoffAutomaton
from torchsmt.ops.hashing import KeyIndex, split_key
from torchsmt.ops.ngrams import spell_out
from torchsmt.ops.ragged import Ragged, Ranges, positions, where
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import with_sentence_ends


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

    def forward(self, state: Tensor, words: Ragged | Ranges) -> tuple[Tensor, Tensor]:
        """Returns the log probability of row i of `words` after `state[i]`, and the next state."""
        score, next_state = self.automaton(
            state, words.ranges() if isinstance(words, Ragged) else words
        )
        return score, next_state

    def step(self, state: Tensor, word: Tensor) -> tuple[Tensor, Tensor]:
        """Returns what `forward` does, for one word a row."""
        return self.forward(state, Ranges.of_padded(word[:, None]))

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

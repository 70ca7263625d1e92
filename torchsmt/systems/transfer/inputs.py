"""A batch of sentences as source graphs, with what is dictated about their nodes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchsmt.generate.spelling import COMPLETE, LITERAL_SPACE
from torchsmt.ops.groups import marked
from torchsmt.ops.ragged import where
from torchsmt.ops.records import Records
from torchsmt.ops.segments import segment_top_k
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.graphs import MARKER, Graphs, base
from torchsmt.syntax.sentence import Sentence
from torchsmt.syntax.words import Words
from torchsmt.systems.transfer.tables import Tables
from torchsmt.text.draft import Origin
from torchsmt.text.glossary import Term
from torchsmt.text.strings import Strings
from torchsmt.text.vocabulary import UNKNOWN, Vocabulary

_GUESSES = 4  # at an unknown word, that transfer chooses among
_PLAIN_SIGNS = '.!?()"“”„«»'  # which features stand for, seen in training or not
_SHOWN_BY_LABEL = {  # what a term's function words express
    **dict.fromkeys(("case", "mark", "cc"), (MARKER,)),
    **dict.fromkeys(("aux", "cop"), ("Aux", "Copula", "Time", "Voice")),
    "det": ("Definite",),
}


@dataclass(frozen=True)
class Literals(Records):
    """Words that a node may become without a rule: a glossary's term, a guess or a copy."""

    node: Tensor
    words: Tensor  # one string
    features: Tensor  # of a term: what the function words that it brings along express
    origin: Tensor
    score: Tensor


@dataclass(frozen=True)
class Inputs:
    sentences: Sequence[Sentence]
    graphs: Graphs
    word_ids: Tensor  # [word], in the source vocabulary
    literals: Literals  # their nodes are translated in no other way
    kept_words: Tensor  # that must be translated

    @property
    def strings(self) -> Strings:
        return self.graphs.strings

    @property
    def is_kept(self) -> Tensor:
        """[node]: whether it must be translated, with its negation."""
        return marked(self.graphs.owner[self.kept_words], len(self.graphs))

    @property
    def is_forced(self) -> Tensor:
        return marked(self.literals.node, len(self.graphs))


def read_inputs(
    sentences: Sequence[Sentence], tables: Tables, known: Vocabulary, device: torch.device
) -> Inputs:
    """An unknown word is a node of its own, so that it is never lost. A term is one node."""
    strings = Strings(device)
    trees = [s.tree if s.tree and not s.terms else s.tree_with_terms() for s in sentences]
    tokens = strings.ids([token for sentence in sentences for token in sentence.tokens])
    words = replace(Words.of(trees, strings), form=tokens)
    word_ids = strings.ids_in(tokens, known.look_up)
    starts = words.offsets.tolist()

    placed = list(zip(sentences, trees, starts, strict=False))
    terms = [(term, tree, start) for sentence, tree, start in placed for term in sentence.terms]
    tops = strings.tensor(s + min(range(t.start, t.end), key=tree.depth) for t, tree, s in terms)
    in_terms = strings.tensor(s + word for t, _, s in terms for word in range(t.start, t.end))
    is_top = marked(tops, len(words))
    absorbed = marked(in_terms, len(words)) & ~is_top
    is_unknown = (word_ids == UNKNOWN) & ~strings.among(tokens, _PLAIN_SIGNS)
    graphs = tables.restructuring(words, (is_unknown | is_top) & ~absorbed, absorbed)

    of_terms = Literals(
        node=graphs.owner[tops],
        words=strings.ids(LITERAL_SPACE.join(term.target) for term, _, _ in terms),
        features=strings.ids(_shown_by(term, tree) for term, tree, _ in terms),
        origin=torch.full_like(tops, Origin.GLOSSARY),
        score=torch.zeros_like(tops, dtype=torch.float32),
    )
    lacks_entry = ~tables.dictionary.has(strings.digest(graphs.lemma)) & ~is_top[graphs.word]
    guesses = _guesses(sentences, starts, graphs, lacks_entry)
    copied = where(lacks_entry & ~marked(guesses.node, len(graphs)))
    copies = Literals(
        node=copied,
        words=tokens[graphs.word[copied]],
        features=torch.zeros_like(copied),
        origin=torch.full_like(copied, Origin.COPIED),
        score=torch.zeros_like(copied, dtype=torch.float32),
    )
    kept = strings.tensor(start + word for sentence, _, start in placed for word in sentence.kept)
    return Inputs(sentences, graphs, word_ids, Literals.cat([of_terms, guesses, copies]), kept)


def _shown_by(term: Term, tree: Tree) -> str:
    labels = {base(label) for label in tree.labels[term.start : term.end]}
    shown = sorted({name for label in labels for name in _SHOWN_BY_LABEL.get(label, ())})
    return f"{COMPLETE}={'+'.join(shown)}" if shown else ""


def _guesses(
    sentences: Sequence[Sentence], starts: Sequence[int], graphs: Graphs, wants_guess: Tensor
) -> Literals:
    strings = graphs.strings
    offered = [(start, g) for s, start in zip(sentences, starts, strict=False) for g in s.guesses]
    word = strings.tensor(start + guess.start for start, guess in offered)
    node = graphs.owner[word]
    guesses = Literals(
        node=node,
        words=strings.ids(LITERAL_SPACE.join(guess.target) for _, guess in offered),
        features=torch.zeros_like(node),
        origin=torch.full_like(node, Origin.GUESSED),
        score=node.new_tensor([guess.initial_score for _, guess in offered], dtype=torch.float32),
    )
    guesses = guesses.select(where(wants_guess[node] & (graphs.word[node] == word)))
    return guesses.select(segment_top_k(guesses.score, guesses.node, len(graphs), _GUESSES))

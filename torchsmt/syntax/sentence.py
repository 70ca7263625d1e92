"""A sentence as systems receive it."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import torch

from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.trees import Trees
from torchsmt.text.glossary import Term
from torchsmt.text.guessing import Guess
from torchsmt.text.offers import Offer
from torchsmt.text.vocabulary import Vocabulary


@dataclass(frozen=True)
class Sentence:
    tokens: tuple[str, ...]  # after truecasing or lower-casing
    tree: Tree | None = None
    terms: tuple[Term, ...] = ()  # translations that a glossary forces
    analyzed: bool = False  # whether the tree is from the model's own parser
    guesses: tuple[Guess, ...] = ()  # translations that are offered for words without a rule
    kept: tuple[int, ...] = ()  # the positions of words that no rule may translate as nothing
    only_best: bool = False  # whether one hypothesis will do, however many its batch is asked for
    offers: tuple[Offer, ...] = field(default=(), repr=False)  # phrases of the user's corrections

    def __len__(self) -> int:
        return len(self.tokens)

    def tree_with_terms(self) -> Tree:
        """The tree, with the words of each glossary term hung from the highest of them."""
        tree = self.tree
        assert tree is not None
        for term in self.terms:
            inside = range(term.start, term.end)
            top = min(inside, key=tree.depth)
            heads = (top if i != top and i in inside else head for i, head in enumerate(tree.heads))
            tree = replace(tree, heads=tuple(heads))
        return tree


def only_best_mask(sentences: Sequence[Sentence], device: torch.device) -> torch.Tensor | None:
    """Or None, if it holds for no sentence."""
    flags = [sentence.only_best for sentence in sentences]
    return torch.tensor(flags, device=device) if any(flags) else None


def trees_of(sentences: Sequence[Sentence], vocabulary: Vocabulary, device: torch.device) -> Trees:
    """Of sentences that all have a tree."""
    words = vocabulary.encode((sentence.tokens for sentence in sentences), device)
    return Trees.of([sentence.tree for sentence in sentences if sentence.tree], words)

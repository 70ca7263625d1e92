"""A sentence as systems receive it."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch

from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.trees import Trees
from torchsmt.text.glossary import Term
from torchsmt.text.vocabulary import Vocabulary


@dataclass(frozen=True)
class Sentence:
    tokens: tuple[str, ...]  # after truecasing or lower-casing
    tree: Tree | None = None
    terms: tuple[Term, ...] = ()  # translations that a glossary forces
    analyzed: bool = False  # whether the tree is from the model's own parser

    def __len__(self) -> int:
        return len(self.tokens)


def trees_of(sentences: Sequence[Sentence], vocabulary: Vocabulary, device: torch.device) -> Trees:
    """Of sentences that all have a tree."""
    words = vocabulary.encode((sentence.tokens for sentence in sentences), device)
    return Trees.of([sentence.tree for sentence in sentences if sentence.tree], words)

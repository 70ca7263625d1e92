"""A sentence as systems receive it."""

from dataclasses import dataclass

from torchsmt.syntax.conllu import Tree
from torchsmt.text.glossary import Term


@dataclass(frozen=True)
class Sentence:
    tokens: tuple[str, ...]  # after truecasing or lower-casing
    tree: Tree | None = None
    terms: tuple[Term, ...] = ()  # translations that a glossary forces

    def __len__(self) -> int:
        return len(self.tokens)

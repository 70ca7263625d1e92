"""A feature is an `nn.Module` that names its outputs and scores a whole batch in one call."""

from collections.abc import Mapping, Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchsmt.ops.ragged import Ragged
from torchsmt.ops.records import take
from torchsmt.search.nbest import NBest
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.vocabulary import OpenVocabulary


class Edges:
    """Rule applications for features to score, as named columns with one row each.

    Every system gives `target`, the word ids that an edge writes, and `sentence`, its place in
    `sentences`. A selection gathers a column only when a feature asks for it.
    """

    def __init__(
        self,
        columns: Mapping[str, Tensor | Ragged],
        sentences: Sequence[Sentence],
        vocabulary: OpenVocabulary,
    ) -> None:
        self.sentences = sentences
        self.vocabulary = vocabulary
        self._columns = dict(columns)
        self._selected_from: tuple[Edges, Tensor] | None = None

    def __len__(self) -> int:
        return len(self._selected_from[1] if self._selected_from else self.target)

    def __getitem__(self, name: str) -> Any:
        if name not in self._columns and self._selected_from:
            whole, rows = self._selected_from
            self._columns[name] = take(whole[name], rows)
        return self._columns[name]

    @property
    def target(self) -> Ragged:
        words: Ragged = self["target"]
        return words

    def select(self, rows: Tensor, **more: Tensor | Ragged) -> "Edges":
        """These rows, with further columns."""
        edges = Edges(more, self.sentences, self.vocabulary)
        edges._selected_from = self, rows
        return edges


class Feature(nn.Module):
    """`outputs` maps the name of each output to its weight before tuning."""

    outputs: Mapping[str, float] = {"value": 0.0}
    tunable: bool = True


class LocalFeature(Feature):
    """A function of one edge."""

    def forward(self, edges: Edges) -> Tensor:
        """[edge, output]"""
        raise NotImplementedError


class StatefulFeature(Feature):
    """Reads a translation from left to right. Hypotheses with equal states recombine."""

    def start(self, sentence: Tensor) -> Tensor:
        """The integer state before the first word of each of these sentences."""
        return torch.zeros_like(sentence)

    def forward(self, state: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        """[edge, output], and the state after each edge."""
        raise NotImplementedError

    def finish(self, state: Tensor) -> Tensor:
        """[state, output]: what ending the sentence in each state adds."""
        return torch.zeros((len(state), len(self.outputs)), device=state.device)

    def estimate(self, edges: Edges) -> Tensor:
        """[edge, output]: a guess without context. It guides pruning and changes no score."""
        return self.forward(self.start(edges["sentence"]), edges)[0]


class GlobalFeature(Feature):
    """A function of a finished hypothesis, which reranks the n-best list."""

    def forward(self, nbest: NBest, sentences: Sequence[Sentence]) -> Tensor:
        """[hypothesis, output]"""
        raise NotImplementedError

"""A feature is an `nn.Module` that names its outputs and scores a whole batch in one call."""

import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from torchsmt.errors import InputError, unknown_name
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.records import take
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.vocabulary import OpenVocabulary, Vocabulary

T = TypeVar("T")
_Column = Tensor | Ragged | Callable[[], Tensor | Ragged]  # a function is called on first use


class MissingColumnError(KeyError):
    def __str__(self) -> str:
        return str(self.args[0])


class Edges:
    """Rule applications for features to score, as named columns with one row each.

    Every system gives `sentence`, an edge's place in `sentences`; `target`, the word ids that it
    writes; `source`, the positions that it reads, in no set order; `links`, pairs of places in
    those two; and `origin`. A selection gathers a column only when a feature asks for it.
    """

    def __init__(
        self,
        columns: Mapping[str, _Column],
        sentences: Sequence[Sentence],
        vocabulary: OpenVocabulary,
    ) -> None:
        self.sentences = sentences
        self.vocabulary = vocabulary
        self._columns = dict(columns)
        self._selected_from: tuple[Edges, Tensor] | None = None
        self._remembered: dict[Hashable, Any] = {}

    def __len__(self) -> int:
        return len(self._selected_from[1] if self._selected_from else self.target)

    def __getitem__(self, name: str) -> Any:
        if name not in self._columns:
            if not self._selected_from:
                raise MissingColumnError(unknown_name("column of edges", name, self._columns))
            whole, rows = self._selected_from
            self._columns[name] = take(whole[name], rows)
        if callable(column := self._columns[name]):
            self._columns[name] = column()
        return self._columns[name]

    @property
    def target(self) -> Ragged:
        words: Ragged = self["target"]
        return words

    def select(self, rows: Tensor, **more: _Column) -> "Edges":
        """These rows, with further columns."""
        edges = Edges(more, self.sentences, self.vocabulary)
        edges._selected_from = (self, rows)
        edges._remembered = self._remembered
        return edges

    def forget(self) -> None:
        """Drop what `once` remembers, which a change of parameters would outdate."""
        self._remembered.clear()

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Something that depends on the batch's sentences alone, computed on the first call."""
        if key not in self._remembered:
            self._remembered[key] = compute()
        value: T = self._remembered[key]
        return value

    def target_in(self, vocabulary: Vocabulary) -> Ragged:
        """`target`, as the ids of another vocabulary."""
        words = self.target.values
        ids = self.once(vocabulary, lambda: self.vocabulary.ids_in(vocabulary).to(words.device))
        return self.target.with_values(ids.index_select(0, words))

    def linked(self) -> tuple[Tensor, Tensor]:
        """[link]: both ends, as indices into the values of `source` and of `target`."""
        links = self["links"]
        edge = links.value_to_row
        (left, right) = links.values.unbind(1)
        return self["source"].offsets[edge] + left, self.target.offsets[edge] + right


class Feature(nn.Module):
    """`outputs` maps the name of each output to its weight before tuning."""

    outputs: Mapping[str, float] = {"value": 0.0}
    meaning: str = ""  # a few words that stand beside its name in an explanation
    tunable: bool = True  # whether tuners may change those weights
    learned_from_corpus: bool = False  # then tuners leave its parameters, unless `tune.networks`
    widens_beam: bool = False  # whether its weights count in the unit of beam margins
    constructor_arguments: str | None  # as JSON, if they were plain values

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """Notes what the constructor is given, so that loading can call it again."""
        feature = super().__new__(cls)
        given = [list(arguments), keywords]
        try:
            plain = json.loads(text := json.dumps(given)) == given
        except (TypeError, ValueError, RuntimeError):
            plain = False
        feature.__dict__["constructor_arguments"] = text if plain else None
        return feature

    def made_like(self, other: object) -> bool:
        same_class = isinstance(other, type(self)) and isinstance(self, type(other))
        return same_class and vars(other)["constructor_arguments"] == self.constructor_arguments

    def to_bundle(self) -> Bundle:
        state = {name: tensor.clone() for name, tensor in self.state_dict().items()}
        return Bundle(state, {"arguments": json.loads(self.constructor_arguments or "null")})

    @classmethod
    def from_bundle(cls, bundle: Bundle) -> Self:
        arguments, keywords = bundle.values["arguments"]
        with torch.random.fork_rng(devices=[]):
            feature = cls(*arguments, **keywords)
        feature.load_state_dict(bundle.tensors)
        return feature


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


def checked(feature: Feature, values: Any, rows: int) -> Tensor:
    """What a feature returned, as floats, if it has the shape that the feature promised."""
    shape = rows, len(feature.outputs)
    if not isinstance(values, Tensor) or values.shape != shape:
        found = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise InputError(
            f"The feature {type(feature).__name__} must return a tensor of shape {list(shape)}, "
            f"with a column for each of its outputs, but returned {found}."
        )
    if bool(values.isnan().any()):
        raise InputError(f"The feature {type(feature).__name__} gave NaN.")
    return values if values.is_floating_point() else values.float()


def advanced(feature: StatefulFeature, state: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
    """`forward`, checked."""
    found = feature(state, edges)
    reached = found[1] if isinstance(found, tuple | list) and len(found) == 2 else None
    if any(
        not isinstance(own, Tensor) or own.shape != (len(edges),) or own.is_floating_point()
        for own in (state, reached)
    ):
        raise InputError(
            f"The feature {type(feature).__name__} must have one integer for each row as its "
            "state, and its forward method must return (values, state)."
        )
    return checked(feature, found[0], len(edges)), found[1].long()

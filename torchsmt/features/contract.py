"""A feature is an `nn.Module` that names its outputs and scores a whole batch in one call."""

import json
from collections.abc import Callable, Hashable, Mapping, Sequence
from typing import Any, Self, TypeVar

import torch
from torch import Tensor, nn

from torchsmt.errors import InputError, unknown_name
from torchsmt.ops.hashing import mix
from torchsmt.ops.ragged import Ragged, Ranges, positions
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

    An edge that reads the source words at 4 and 5 and writes their translations in the other order
    can have the source [4, 5] and the links [(0, 1), (1, 0)].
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
        if self._selected_from:
            _, rows = self._selected_from
            return len(rows)
        return len(self.target)

    def __getitem__(self, name: str) -> Any:
        if name not in self._columns:
            if not self._selected_from:
                raise MissingColumnError(unknown_name("column of edges", name, self._columns))
            all_edges, rows = self._selected_from
            self._columns[name] = take(all_edges[name], rows)
        column = self._columns[name]
        if callable(column):
            self._columns[name] = column()
        return self._columns[name]

    @property
    def target(self) -> Ragged:
        words: Ragged = self["target"]
        return words

    def target_ranges(self) -> Ranges:
        """Return `target` without gathering its words."""
        if "target" in self._columns or not self._selected_from:
            return self.target.ranges()
        all_edges, rows = self._selected_from
        return all_edges.target.ranges(rows)

    def select(self, rows: Tensor, **more: _Column) -> "Edges":
        """Return these rows, with further columns."""
        edges = Edges(more, self.sentences, self.vocabulary)
        edges._selected_from = (self, rows)
        edges._remembered = self._remembered
        return edges

    def forget(self) -> None:
        """Drop what `once` remembers, which a change of parameters would outdate."""
        self._remembered.clear()

    def once(self, key: Hashable, compute: Callable[[], T]) -> T:
        """Return `compute()`, which runs only on the first call with this key.

        The value must depend on the batch's sentences alone, since all selections share it.
        """
        if key not in self._remembered:
            self._remembered[key] = compute()
        value: T = self._remembered[key]
        return value

    def target_in(self, vocabulary: Vocabulary) -> Ragged:
        """Return `target` as the ids of another vocabulary."""
        words = self.target.values
        ids = self.once(vocabulary, lambda: self.vocabulary.ids_in(vocabulary).to(words.device))
        return self.target.with_values(ids.index_select(0, words))

    def linked(self) -> tuple[Tensor, Tensor]:
        """Return both ends of each link, as indices into the values of `source` and of `target`."""
        links = self["links"]
        link_to_edge = links.value_to_row
        source_place, target_place = links.values.unbind(1)
        link_to_source = self["source"].offsets[link_to_edge] + source_place
        link_to_target = self.target.offsets[link_to_edge] + target_place
        return link_to_source, link_to_target


class Feature(nn.Module):
    """The base of all features. `outputs` maps each output's name to its weight before tuning."""

    outputs: Mapping[str, float] = {"value": 0.0}
    meaning: str = ""  # a few words that stand beside its name in an explanation
    tunable: bool = True  # whether tuners may change those weights
    learned_from_corpus: bool = False  # then tuners leave its parameters, unless `tune.networks`
    widens_beam: bool = False  # whether its weights count in the unit of beam margins
    constructor_arguments: str | None  # as JSON, if they were plain values

    def __new__(cls, *arguments: Any, **keywords: Any) -> Self:
        """Note what the constructor is given, so that loading can call it again."""
        feature = super().__new__(cls)
        feature.__dict__["constructor_arguments"] = _exact_json([list(arguments), keywords])
        return feature

    def made_like(self, other: object) -> bool:
        """Return whether `other` has the same class and the same constructor arguments."""
        same_class = isinstance(other, type(self)) and isinstance(self, type(other))
        return same_class and vars(other)["constructor_arguments"] == self.constructor_arguments

    def to_bundle(self) -> Bundle:
        state = {name: tensor.clone() for name, tensor in self.state_dict().items()}
        arguments = json.loads(self.constructor_arguments or "null")
        return Bundle(state, {"arguments": arguments})

    @classmethod
    def from_bundle(cls, bundle: Bundle) -> Self:
        arguments, keywords = bundle.values["arguments"]
        with torch.random.fork_rng(devices=[]):
            feature = cls(*arguments, **keywords)
        feature.load_state_dict(bundle.tensors)
        return feature


def _exact_json(value: Any) -> str | None:
    """Return the value as JSON, or None if it would not be read back as it is."""
    try:
        text = json.dumps(value)
        return text if json.loads(text) == value else None
    except (TypeError, ValueError, RuntimeError):
        return None


class LocalFeature(Feature):
    """A function of one edge."""

    def forward(self, edges: Edges) -> Tensor:
        """Return the values, as [edge, output]."""
        raise NotImplementedError


class StatefulFeature(Feature):
    """Reads a translation from left to right. Hypotheses with equal states recombine."""

    def start(self, sentence: Tensor) -> Tensor:
        """Return the integer state before the first word of each of these sentences."""
        return torch.zeros_like(sentence)

    def forward(self, state: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        """Return the values, as [edge, output], and the state after each edge."""
        raise NotImplementedError

    def finish(self, state: Tensor) -> Tensor:
        """Return what ending the sentence in each state adds, as [state, output]."""
        return torch.zeros((len(state), len(self.outputs)), device=state.device)

    def estimate(self, edges: Edges) -> Tensor:
        """Return a guess at the values without context, as [edge, output].

        It guides pruning and changes no score.
        """
        state = self.start(edges["sentence"])
        return self.forward(state, edges)[0]


class RecurrentFeature(Feature):
    """Reads a translation from left to right, with a tensor of any shape and type as its state.

    It steers the search through the forest pass, after a system's own features have built a forest.
    """

    reads_only_words = False  # then it may be given a whole hypothesis as one edge

    def start(self, sentence: Tensor) -> Tensor:
        """Return the state before the first word, with a row for each of these sentences."""
        raise NotImplementedError

    def forward(self, state: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        """Return the values, as [edge, output], and the state after each edge."""
        raise NotImplementedError

    def finish(self, state: Tensor, edges: Edges) -> Tensor:
        """Return what ending the sentence adds, as [state, output]. `edges` has only `sentence`."""
        return torch.zeros((len(state), len(self.outputs)), device=state.device)

    def estimate(self, edges: Edges) -> Tensor:
        """Return a cheap guess at the values, as [edge, output]. It guides pruning alone."""
        return torch.zeros((len(edges), len(self.outputs)), device=edges["sentence"].device)

    def key(self, state: Tensor) -> Tensor:
        """Return an integer for each state. Hypotheses with equal ones recombine."""
        columns = state.detach().reshape(len(state), -1).contiguous()
        if columns.is_floating_point():
            columns = columns.view(torch.int16)
        return mix(columns, positions(columns.T), 0).sum(1)


InOrder = StatefulFeature | RecurrentFeature


class BundledFeature(Feature):
    """A built-in one that is made from a bundle, and is stored as that bundle."""

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.bundle = bundle

    def to_bundle(self) -> Bundle:
        return self.bundle

    @classmethod
    def from_bundle(cls, bundle: Bundle) -> Self:
        return cls(bundle)


class GlobalFeature(Feature):
    """A function of a finished hypothesis, which reranks the n-best list."""

    def forward(self, nbest: NBest, sentences: Sequence[Sentence]) -> Tensor:
        """Return the values, as [hypothesis, output]."""
        raise NotImplementedError


def checked(feature: Feature, values: Any, rows: int) -> Tensor:
    """Return a feature's values as floats, after checking their shape and that none is NaN."""
    shape = rows, len(feature.outputs)
    if not isinstance(values, Tensor) or values.shape != shape:
        returned = list(values.shape) if isinstance(values, Tensor) else type(values).__name__
        raise InputError(
            f"The feature {type(feature).__name__} must return a tensor of shape {list(shape)}, "
            f"with a column for each of its outputs, but returned {returned}."
        )
    if bool(values.isnan().any()):
        raise InputError(f"The feature {type(feature).__name__} gave NaN.")
    return values if values.is_floating_point() else values.float()


def checked_forward(feature: InOrder, state: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
    """Return the values and the next states that `feature.forward` gives, after checking them."""
    result = feature(state, edges)
    is_pair = isinstance(result, tuple | list) and len(result) == 2
    if isinstance(feature, RecurrentFeature):
        if not (is_pair and isinstance(result[1], Tensor) and result[1].shape == state.shape):
            raise InputError(
                f"The forward method of the feature {type(feature).__name__} must return "
                f"(values, state), with a state of the shape that it got, {list(state.shape)}."
            )
        return checked(feature, result[0], len(edges)), result[1]
    if not (is_pair and _is_state(state, edges) and _is_state(result[1], edges)):
        raise InputError(
            f"The feature {type(feature).__name__} must have one integer for each row as its "
            "state, and its forward method must return (values, state)."
        )
    values, next_state = result
    return checked(feature, values, len(edges)), next_state.long()


def checked_finish(feature: InOrder, state: Tensor, edges: Edges) -> Tensor:
    """Return what ending the sentences of these edges adds, after checking it."""
    values = (
        feature.finish(state, edges)
        if isinstance(feature, RecurrentFeature)
        else feature.finish(state)
    )
    return checked(feature, values, len(state))


def _is_state(state: Any, edges: Edges) -> bool:
    """Return whether `state` is a tensor with one integer for each edge."""
    if not isinstance(state, Tensor):
        return False
    return state.shape == (len(edges),) and not state.is_floating_point()

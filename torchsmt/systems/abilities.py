"""What only some systems can do. A system has an ability if it has the members of its protocol."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Protocol, TypeVar, runtime_checkable

from torch import Tensor

from torchsmt.features.contract import Feature
from torchsmt.search.forest import Forest
from torchsmt.search.nbest import NBest
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.contract import System
from torchsmt.text.vocabulary import OpenVocabulary
from torchsmt.tune.settings import TuneSettings

T = TypeVar("T")
SpelledForest = tuple[Forest, OpenVocabulary]  # whose edges have whole feature vectors


@runtime_checkable
class ChoosesFeatures(Protocol):
    def searches_with(self, name: str, feature: Feature) -> bool:
        """Whether `search` scores this feature. The others rerank its n-best list."""


@runtime_checkable
class AdoptsFeatures(Protocol):
    def add_feature(self, name: str, feature: Feature) -> None:
        """Take a feature in training, after the bases have been given theirs and tuned."""


@runtime_checkable
class HasForest(Protocol):
    def search_forest(self, sentences: Sequence[Sentence], edges: int) -> SpelledForest | None:
        """The best edges of a batch's search space, if all features factor over one."""


@runtime_checkable
class AdjustsTuning(Protocol):
    def tune_settings(self, settings: TuneSettings) -> TuneSettings:
        """The model's settings for tuning, as this system needs them."""


@runtime_checkable
class ExtendsBase(Protocol):
    def base_weights(self) -> Tensor:
        """Weights with which it translates as its base does, for tuning to start from if the
        system's own are clearly worse."""


@runtime_checkable
class CountsRules(Protocol):
    def rule_count(self) -> int:
        """The size of its table, for reports."""


@runtime_checkable
class Combines(Protocol):
    @classmethod
    def members_among(cls, systems: Sequence[type[System]]) -> list[str]:
        """The systems that this one is made with, in a model that has these."""


@runtime_checkable
class DropsParts(Protocol):
    def check_left_out(self) -> None:
        """Once it has its added features: refuse settings that name a part which it lacks."""


@dataclass(frozen=True)
class Delegated:
    """The lists that one system made for the sentences at some places."""

    system: System
    places: list[int]
    nbest: NBest


@runtime_checkable
class Delegates(Protocol):
    """Its stated job is to pass on what other systems write, under their names. It learns nothing,
    so it is there in every model that has the systems that it builds on."""

    def last_resort(self) -> System:
        """The one that gets the sentences which no other takes."""

    def delegate(self, sentences: Sequence[Sentence], n: int, threads: int) -> list[Delegated]:
        """Each sentence is in exactly one of the results."""


class BatchMemo:
    """What a system's bases made of each batch. It is kept only inside `bases_fixed`."""

    def __init__(self) -> None:
        self.known: dict[tuple[Sentence, ...], Any] | None = None

    def get(self, sentences: Sequence[Sentence], compute: Callable[[], T]) -> T:
        if self.known is None:
            return compute()
        batch = tuple(sentences)
        if batch not in self.known:
            self.known[batch] = compute()
        result: T = self.known[batch]
        return result


@runtime_checkable
class ReusesBases(Protocol):
    from_bases: BatchMemo


@contextmanager
def bases_fixed(system: System) -> Iterator[None]:
    """While the systems that this one builds on do not change, they decode each batch once."""
    memo = system.from_bases if isinstance(system, ReusesBases) else BatchMemo()
    memo.known = {}
    try:
        yield
    finally:
        memo.known = None

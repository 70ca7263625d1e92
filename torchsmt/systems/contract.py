"""The System contract: learn from a corpus, and turn sentences into n-best lists.

What only some systems can do is in `abilities.py`, and what all get for free in `decoding.py`.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import torch
from torch import nn

from torchsmt.features.builtin import Guesses, LanguageModel
from torchsmt.features.contract import Feature
from torchsmt.features.deletion import DELETIONS, WordDeletion
from torchsmt.features.loglinear import LogLinear
from torchsmt.learning.needs import Need
from torchsmt.lm.model import NGramModel
from torchsmt.search.nbest import NBest
from torchsmt.search.rescoring import PassSettings
from torchsmt.settings import bounded
from torchsmt.storage.files import Bundle
from torchsmt.storage.parts import Parts
from torchsmt.syntax.parser.storage import PARSER
from torchsmt.syntax.sentence import Sentence
from torchsmt.text.guessing import GUESSER
from torchsmt.text.vocabulary import Vocabulary

if TYPE_CHECKING:  # translating needs none of the code of training
    from torchsmt.learning.resources import Resources
    from torchsmt.syntax.induction import AnyParser

WORDS, NGRAMS = "words", "lm"  # the parts that every model has


@dataclass(frozen=True, kw_only=True)
class SystemSettings:
    """The base of each system's settings. Users set a field as `SYSTEM.field`."""

    anchor: float = bounded(0.0, 0)  # `tune.anchor` for this system; 0 leaves that as it is


@dataclass(frozen=True)
class Traits:
    """How a system is best run."""

    batch_words: int = 1000  # on the CPU, whose caches favour small batches
    only_ranks: bool = False  # whether its weights have no say in which hypotheses it finds
    works_in_python: bool = False  # then only processes, not threads, put more cores to use
    heeds_only_best: bool = False  # whether it saves the work of lists for such sentences
    bytes_per_word: int = 200_000  # that a batch takes at its peak, which sizes those of a GPU


class System(nn.Module, ABC):
    """A system is made from *parts*, the bundles of a model directory, and its own settings.

    The constructor must set `scorer`. It also gets, tuned, the systems that it `builds_on`.
    """

    name: ClassVar[str]
    defaults: ClassVar[SystemSettings] = SystemSettings()
    builds_on: ClassVar[tuple[str, ...]] = ()
    traits = Traits()
    reparses = False  # the model's `syntax.reparse`
    batch_words = 0  # the model's setting of this name
    pass_settings = PassSettings()  # the model's `forest_pass`
    scorer: LogLinear

    def __init__(self, parts: Parts, settings: Any) -> None:
        super().__init__()
        self.parts = parts
        self.settings = settings
        self.source_vocabulary, self.target_vocabulary = parts.shared(WORDS, vocabularies_in)
        needs_parser = Need.SOURCE_PARSER in self.needs(settings)
        self.parser = parts.shared(PARSER, _parser) if needs_parser else None

    @classmethod
    def needs(cls, settings: Any) -> Need:
        """What training has to prepare for `learn`, besides the corpus and its links."""
        return Need.NOTHING

    @classmethod
    @abstractmethod
    def learn(cls, resources: "Resources", settings: Any) -> Mapping[str, Bundle]:
        """The system's own parts, by name."""

    @abstractmethod
    def search(self, sentences: Sequence[Sentence], n: int) -> NBest:
        """From 1 to n distinct hypotheses for each of a batch of non-empty sentences."""

    @property
    def device(self) -> torch.device:
        return self.scorer.weights.device


def language_model_of(system: System) -> LanguageModel:
    """A feature for the n-gram model, of which all systems share one copy."""
    model = system.parts.shared(NGRAMS, NGramModel.from_bundle)
    return LanguageModel(model, torch.arange(len(system.target_vocabulary)))


def guess_features(parts: Parts) -> dict[str, Feature]:
    """The feature that scores guesses at unknown words, if the model makes any."""
    return {"Guesses": Guesses()} if GUESSER in parts else {}


def deletion_features(system: System) -> dict[str, Feature]:
    """The feature that prices untranslated words. Models of formats 1 to 4 have none."""
    if DELETIONS not in system.parts:
        return {}
    return {"Deletion": WordDeletion(system.parts[DELETIONS], system.source_vocabulary)}


def vocabularies_in(words: Bundle) -> tuple[Vocabulary, Vocabulary]:
    return Vocabulary.from_tensor(words["source"]), Vocabulary.from_tensor(words["target"])


def _parser(stored: Bundle) -> "AnyParser":
    from torchsmt.syntax.induction import parser_from_bundle  # the phrase system does without

    return parser_from_bundle(stored)

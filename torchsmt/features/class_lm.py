"""A language model over word classes, which sees farther back than one over words can."""

from dataclasses import dataclass
from typing import Self

import torch
from torch import Tensor

from torchsmt.features.builtin import LanguageModel
from torchsmt.features.contract import Edges, StatefulFeature
from torchsmt.lm.kneser_ney import LanguageModelSettings, estimate
from torchsmt.lm.model import NGramModel
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_sum
from torchsmt.settings import bounded
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import RESERVED, UNKNOWN, Vocabulary


@dataclass(frozen=True)
class ClassSettings:
    classes: int = bounded(100, 1, 1000)
    order: int = bounded(7, 1, 32)


class ClassLM(StatefulFeature):
    """log p(class | classes before it), and log p(word | class)."""

    meaning = "fluency, in word classes"
    outputs = {"sequence": 0.1, "emission": 0.0}
    widens_beam = True
    emission: Tensor

    def __init__(self, bundle: Bundle) -> None:
        super().__init__()
        self.bundle = bundle
        self.vocabulary = Vocabulary.from_tensor(bundle["words"])
        self.classes = LanguageModel(NGramModel.from_bundle(bundle.part("model")), bundle["class"])
        self.register_buffer("emission", bundle["emission"])

    @classmethod
    def learn(
        cls, text: Ragged, vocabulary: Vocabulary, classes: Tensor, settings: ClassSettings
    ) -> Self:
        symbol = classes + len(RESERVED)
        size = settings.classes + 1 + len(RESERVED)
        wanted = LanguageModelSettings(settings.order, min_count=2)
        model = estimate(text.with_values(symbol[text.values]), size, wanted)
        counts = text.values.bincount(minlength=len(vocabulary)).float()
        counts[UNKNOWN] = 1
        emission = (counts.clamp(min=1) / segment_sum(counts, symbol, size)[symbol]).log()
        parts = {"model": model.to_bundle(), "class": symbol, "emission": emission}
        return cls(Bundle.of(words=vocabulary.to_tensor(), **parts))

    def to_bundle(self) -> Bundle:
        return self.bundle

    @classmethod
    def from_bundle(cls, bundle: Bundle) -> Self:
        return cls(bundle)

    def start(self, sentence: Tensor) -> Tensor:
        return self.classes.start(sentence)

    def forward(self, state: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        words = edges.target_in(self.vocabulary)
        sequence, state = self.classes.read(state, words)
        emission = segment_sum(self.emission[words.values], words.value_to_row, len(words))
        return torch.stack([sequence, emission], dim=1), state

    def finish(self, state: Tensor) -> Tensor:
        return torch.nn.functional.pad(self.classes.finish(state), (0, 1))

    def estimate(self, edges: Edges) -> Tensor:
        return self.forward(torch.zeros_like(edges["sentence"]), edges)[0]

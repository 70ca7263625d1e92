"""A language model over word classes, which sees farther back than one over words can."""

from typing import Self

import torch
from torch import Tensor

from torchsmt.features.builtin import LanguageModel
from torchsmt.features.contract import BundledFeature, Edges, StatefulFeature
from torchsmt.features.settings import ClassSettings
from torchsmt.lm.kneser_ney import estimate
from torchsmt.lm.model import NGramModel
from torchsmt.lm.settings import LanguageModelSettings
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_sum
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import RESERVED, UNKNOWN, Vocabulary


class ClassLM(BundledFeature, StatefulFeature):
    """Its outputs are log p(class | classes before it) and log p(word | class)."""

    meaning = "fluency, in word classes"
    outputs = {"sequence": 0.1, "emission": 0.0}
    widens_beam = True
    emission: Tensor  # [word]

    def __init__(self, bundle: Bundle) -> None:
        super().__init__(bundle)
        self.vocabulary = Vocabulary.from_tensor(bundle["words"])
        class_model = NGramModel.from_bundle(bundle.part("model"))
        self.classes = LanguageModel(class_model, bundle["class"])
        self.register_buffer("emission", bundle["emission"])

    @classmethod
    def learn(
        cls, text: Ragged, vocabulary: Vocabulary, classes: Tensor, settings: ClassSettings
    ) -> Self:
        """Return the model of `text`, given the class of each word of `vocabulary`."""
        # The n-gram model's symbols are the reserved ones, the rare words' class, and the others.
        word_to_symbol = classes + len(RESERVED)
        symbols = settings.classes + 1 + len(RESERVED)
        class_text = text.with_values(word_to_symbol[text.values])
        model = estimate(class_text, symbols, LanguageModelSettings(settings.order, min_count=2))

        word_counts = text.values.bincount(minlength=len(vocabulary)).float()
        word_counts[UNKNOWN] = 1
        class_counts = segment_sum(word_counts, word_to_symbol, symbols)
        emission = (word_counts.clamp(min=1) / class_counts[word_to_symbol]).log()
        parts = {"model": model.to_bundle(), "class": word_to_symbol, "emission": emission}
        return cls(Bundle.of(words=vocabulary.to_tensor(), **parts))

    def start(self, sentence: Tensor) -> Tensor:
        return self.classes.start(sentence)

    def forward(self, state: Tensor, edges: Edges) -> tuple[Tensor, Tensor]:
        words = edges.target_in(self.vocabulary)
        sequence, state = self.classes.read(state, words)
        emission = segment_sum(self.emission[words.values], words.value_to_row, len(words))
        return torch.stack([sequence, emission], dim=1), state

    def finish(self, state: Tensor) -> Tensor:
        sequence = self.classes.finish(state)  # [state, 1]
        return torch.nn.functional.pad(sequence, (0, 1))  # the end has no emission

    def estimate(self, edges: Edges) -> Tensor:
        no_context = torch.zeros_like(edges["sentence"])
        values, _ = self.forward(no_context, edges)
        return values

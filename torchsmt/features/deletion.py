"""What it costs to leave a source word untranslated."""

import torch
from torch import Tensor

from torchsmt.features.contract import Edges, LocalFeature
from torchsmt.ops.groups import marked
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_sum
from torchsmt.storage.files import Bundle
from torchsmt.text.vocabulary import Vocabulary

DELETIONS = "word-deletions"  # the part's name

RARELY_DELETED = 0.02  # the share that a word is taken to have until it is seen more often than
DELETION_PRIOR = 5  # this
OFTEN_DELETED = 0.3  # the share from which on a word is not missed


def log_deleted_share(deleted: Tensor, seen: Tensor) -> Tensor:
    return ((deleted + DELETION_PRIOR * RARELY_DELETED) / (seen + DELETION_PRIOR)).log()


class DeletionCost(LocalFeature):
    """Tuning keeps its weight at a tenth of the language model's or more.

    References leave things out, so a metric alone may come to reward dropping a rare word.
    """

    least_share = 0.1


class WordDeletion(DeletionCost):
    """For each source word without a link, the log of the share of its occurrences that have none.

    So an article is cheap to drop, and a noun or a negation dear.
    """

    meaning = "how often the untranslated words go untranslated"
    outputs = {"log_probability": 0.1}
    log_share: Tensor  # [source word]

    def __init__(self, bundle: Bundle, vocabulary: Vocabulary) -> None:
        super().__init__()
        self.register_buffer("log_share", bundle["log_share"])
        self.vocabulary = vocabulary

    def forward(self, edges: Edges) -> Tensor:
        tokens = [sentence.tokens for sentence in edges.sentences]
        text = edges.once(self, lambda: self.vocabulary.encode(tokens, self.log_share.device))
        source = edges["source"]
        words = text.values[text.offsets[edges["sentence"]][source.value_to_row] + source.values]
        return self.of_rules(source.with_values(words), edges["links"])[:, None]

    def of_rules(self, source: Ragged, links: Ragged) -> Tensor:
        """Returns the value of each rule, from the ids of its source words."""
        linked = source.offsets[links.value_to_row] + links.values[:, 0]
        is_linked = marked(linked, len(source.values))
        values = torch.where(is_linked, 0.0, self.log_share[source.values])
        return segment_sum(values, source.value_to_row, len(source))

"""What systems learn from. Training has made all of it before it hands it to them."""

from collections.abc import Iterator
from dataclasses import dataclass, field

import torch

from torchsmt.align.links import Linked
from torchsmt.jobs.stages import Artifact
from torchsmt.learning.needs import Need
from torchsmt.learning.text import SOURCE, TARGET, TrainingText
from torchsmt.rules.settings import PruneSettings
from torchsmt.storage.files import Bundle

LinkedPair = tuple[list[str], list[str], list[tuple[int, int]]]

_PAIRS_AT_ONCE = 10_000


@dataclass
class Resources(TrainingText):
    links: Artifact
    gold_links: Artifact | None  # of the first pairs
    prune: PruneSettings
    threads: int
    device: torch.device  # that the neural features train on
    languages: tuple[str, str] = ("", "")  # their two-letter codes, where those are known
    prepared: dict[Need, Artifact] = field(default_factory=dict)  # what the systems need
    # By side, a parser that can give further trees. Given trees and induced ones have none.
    rival_parsers: dict[int, Bundle] = field(default_factory=dict)

    @property
    def linked(self) -> Linked:
        return Linked(self.corpus.source, self.corpus.target, self.links.bundle.ragged("links"))

    @property
    def model1(self) -> Artifact:
        return self.prepared[Need.MODEL1]

    @property
    def source_trees(self) -> Artifact:
        return self.prepared[Need.SOURCE_TREES]

    @property
    def target_trees(self) -> Artifact:
        return self.prepared[Need.TARGET_TREES]

    def pairs(self) -> Iterator[LinkedPair]:
        """Each pair in plain Python: its source and target tokens, and links between positions."""
        for rows in torch.arange(len(self.corpus.source)).split(_PAIRS_AT_ONCE):
            links = (list(map(tuple, row)) for row in self.linked.links.select(rows).tolist())
            yield from zip(self.tokens(SOURCE, rows), self.tokens(TARGET, rows), links, strict=True)

"""The settings of tuning."""

from dataclasses import dataclass, replace

from torchsmt.settings import bounded


@dataclass(frozen=True)
class TuneSettings:
    tuner: str = "risk"  # or "none", which keeps the initial weights
    metric: str = "bleu"  # that tuning raises
    rounds: int = bounded(5, 1)  # of decoding and optimising, at most
    sentences: int = bounded(0, 0)  # of the dev set, evenly spread; 0 takes all
    nbest: int = bounded(100, 2)
    restarts: int = bounded(4, 0)  # random starting points, besides the current weights
    directions: int = bounded(4, 0)  # random directions in each sweep, besides the axes
    anchor: float = bounded(0.0, 0)  # the price of leaving the initial weights, in metric points
    temperature: float = bounded(0.3, 0)  # where annealing ends, in metric points a nat
    edges: int = bounded(400, 1)  # of a sentence's forest
    epochs: int = bounded(2, 0)  # over the dev set in each round, to train features' parameters
    learning_rate: float = bounded(0.02, 0)  # of those parameters
    networks: bool = False  # whether those of pretrained features are trained too

    def anchored(self, anchor: float) -> "TuneSettings":
        """With this anchor and no restarts, unless it is 0."""
        return replace(self, anchor=anchor, restarts=0) if anchor else self

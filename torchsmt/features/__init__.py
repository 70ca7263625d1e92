"""The Feature contract, the log-linear model over features, and the scorers that systems share."""

from torchsmt.features.contract import (
    Edges,
    GlobalFeature,
    LocalFeature,
    RecurrentFeature,
    StatefulFeature,
)

__all__ = ["Edges", "GlobalFeature", "LocalFeature", "RecurrentFeature", "StatefulFeature"]

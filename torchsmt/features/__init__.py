"""The Feature contract, the log-linear model over features, and the scorers that systems share."""

from torchsmt.features.contract import Edges, GlobalFeature, LocalFeature, StatefulFeature

__all__ = ["Edges", "GlobalFeature", "LocalFeature", "StatefulFeature"]

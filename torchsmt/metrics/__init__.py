"""Scores of translations: the Metric contract, the built-in metrics, and tests between outputs."""

from torchsmt.metrics.contract import Metric

__all__ = ["Metric"]

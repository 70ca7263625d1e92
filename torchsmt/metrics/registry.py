"""The metrics by name. A new built-in one is a file in this folder and a line here."""

from torchsmt.imports import Code, Registry, is_import_path
from torchsmt.metrics.contract import Metric

METRICS = Registry[Metric](
    "metric",
    "torchsmt.metrics.contract:Metric",
    {
        "bleu": "torchsmt.metrics.bleu:Bleu",
        "chrf": "torchsmt.metrics.chrf:Chrf",
        "chrf++": "torchsmt.metrics.chrf:ChrfPlusPlus",
        "nist": "torchsmt.metrics.nist:Nist",
    },
)


def metric_name(named: str, code: Code) -> str:
    """The name behind an import path, or behind a name in any case."""
    return METRICS.name_of(named, code) if is_import_path(named) else named.lower()


def metric_label(name: str) -> str:
    """The name as the field writes it."""
    return name.upper().replace("CHR", "chr") if name in METRICS else name

"""Statistical machine translation in PyTorch.

>>> model = torchsmt.load("de-en")
>>> model.translate(["Ein Hund läuft über die Wiese."])
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from torchsmt.errors import InputError

if TYPE_CHECKING:
    from torchsmt.api.aligning import load_aligner, train_aligner
    from torchsmt.api.model import Model, load
    from torchsmt.api.parsing import load_parser
    from torchsmt.api.training import train
    from torchsmt.documents.translation import translate_document
    from torchsmt.engine.hypothesis import Hypothesis
    from torchsmt.report.explanation import explain

__version__ = "0.1.0"
__all__ = [
    "Hypothesis",
    "InputError",
    "Model",
    "explain",
    "load",
    "load_aligner",
    "load_parser",
    "train",
    "train_aligner",
    "translate_document",
]

# Imported on first use, so that `torchsmt --help` does not wait for torch.
_HOMES = {
    "Hypothesis": "engine.hypothesis",
    "Model": "api.model",
    "explain": "report.explanation",
    "load": "api.model",
    "load_aligner": "api.aligning",
    "load_parser": "api.parsing",
    "train": "api.training",
    "train_aligner": "api.aligning",
    "translate_document": "documents.translation",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'torchsmt' has no attribute '{name}'")
    return getattr(import_module(f"torchsmt.{_HOMES[name]}"), name)

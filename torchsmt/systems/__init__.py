"""The translation systems, one folder each, and what a system of your own is written with."""

from torchsmt.storage.files import Bundle
from torchsmt.systems.contract import System, SystemSettings
from torchsmt.systems.plain import RuleUse, nbest_of, scorer_of

__all__ = ["Bundle", "RuleUse", "System", "SystemSettings", "nbest_of", "scorer_of"]

"""The features of section 4 that only this system has."""

import torch
from torch import Tensor

from torchsmt.features.contract import Edges
from torchsmt.systems.transfer.features import RuleFeature
from torchsmt.systems.transfer.options import RelationFrom
from torchsmt.text.draft import Origin


class RuleProbabilities(RuleFeature):
    """Features 2 and 1. The second counts the rule for the function above the option too."""

    meaning = "probability of the rules, both ways"
    outputs = {"source_given_target": 0.1, "target_given_source": 0.1}

    def forward(self, edges: Edges) -> Tensor:
        backward, forward = edges["channel"].unbind(1)
        return torch.stack([backward, forward + edges["relation_score"]], dim=1)


class RuleCounts(RuleFeature):
    """Features 5 to 7, and the dictionary's entries. A function on its own is a further rule."""

    meaning = "number of rules of each kind"
    outputs = {"all": -0.07, "seen_once": -0.07, "default": -0.2, "dictionary": -0.4}

    def forward(self, edges: Edges) -> Tensor:
        origin = edges["origin"]
        source = edges["relation_from"]
        has_function_rule = (source == RelationFrom.TABLE) | (source == RelationFrom.DEFAULT)
        has_function_rule = has_function_rule & ~edges["is_at_root"]
        is_copied = (origin == Origin.COPIED) | (origin == Origin.GUESSED)
        defaults = is_copied.long() + (source == RelationFrom.DEFAULT)
        is_entry = (origin == Origin.RULE) & (edges["count"] == 0) & (edges["is_users"] == 0)
        counts = [1 + has_function_rule, edges["count"] == 1, defaults, is_entry]
        return torch.stack([count.float() for count in counts], dim=1)


class UserRules(RuleFeature):
    meaning = "rules of your own"
    outputs = {"count": 10.0}
    tunable = False

    def forward(self, edges: Edges) -> Tensor:
        is_users: Tensor = edges["is_users"]
        return is_users[:, None].float()

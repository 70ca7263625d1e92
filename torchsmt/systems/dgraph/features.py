"""The models of sections 3.2 to 3.5, as features of a mapping in place.

A *constituent* is a lemma or a relation. An option with a count of 0 is a default.
"""

import torch
from torch import Tensor

from torchsmt.features.contract import Edges
from torchsmt.rules.keyed import KeyedRows
from torchsmt.systems.dgraph.mappings import BARE, IN_CONTEXT
from torchsmt.systems.transfer.features import RuleFeature, row_sums
from torchsmt.systems.transfer.options import RelationFrom


def _constituents(edges: Edges) -> tuple[Tensor, Tensor]:
    """Returns those that a mapping is the first to cover, and all that it has."""
    new = 2 * edges["members"].lengths - (edges["reach"] == BARE).long()
    return new, new + (edges["reach"] == IN_CONTEXT)


class Channel(RuleFeature):
    """Equation 9: a mapping's probability to the power new / total, which corrects for overlap."""

    meaning = "probability of the rules, both ways"
    outputs = {"source_given_target": 0.1, "target_given_source": 0.1}

    def forward(self, edges: Edges) -> Tensor:
        new, total = _constituents(edges)
        scores: Tensor = edges["channel"] * (new / total * (edges["count"] > 0))[:, None]
        return scores


class Fertility(RuleFeature):
    """Equations 5 to 7, for the tag and the relation of each source node."""

    meaning = "probability that nodes are kept or deleted"
    outputs = {"log_probability": 0.1}

    def __init__(self, kept_shares: KeyedRows) -> None:
        super().__init__()
        self.kept_shares = kept_shares

    def forward(self, edges: Edges) -> Tensor:
        translated = edges["translated"]
        kept = self.kept_shares.number(edges["kinds"].values, 0.5)  # [member, 2]
        probability = torch.where(translated.values[:, None], kept, 1 - kept)
        return row_sums(translated, probability.log().sum(1))


class Size(RuleFeature):
    """Equation 10, and a count of mappings."""

    meaning = "size and number of the mappings"
    outputs = {"constituents": 0.1, "mappings": -0.1}

    def forward(self, edges: Edges) -> Tensor:
        _, total = _constituents(edges)
        return torch.stack([total, torch.ones_like(total)], dim=1).float()


class Defaults(RuleFeature):
    """The weight of `lemma` is the paper's λ_L, and that of `relation` its λ_A."""

    meaning = "dictionary entries and relations that stand in for mappings"
    outputs = {"lemma": 0.1, "lemma_forward": 0.02, "relation": -0.1, "relation_probability": 0.1}

    def forward(self, edges: Edges) -> Tensor:
        backward, forward = (edges["channel"] * (edges["count"] == 0)[:, None]).unbind(1)
        is_default_relation = (edges["relation_from"] != RelationFrom.RULE).float()
        return torch.stack([backward, forward, is_default_relation, edges["relation_score"]], dim=1)

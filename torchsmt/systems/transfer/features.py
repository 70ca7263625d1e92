"""The features that both graph systems have, and the edges that features of rules read."""

import math

import torch
from torch import Tensor

from torchsmt.features.contract import Edges, Feature, LocalFeature
from torchsmt.features.deletion import RARELY_DELETED, DeletionCost
from torchsmt.generate.placement import FORBIDDEN, MOVEMENTS, ORDER, TRANSFER_ORDER
from torchsmt.ops.ragged import Ragged
from torchsmt.ops.segments import segment_sum
from torchsmt.rules.keyed import KeyedRows
from torchsmt.systems.transfer.inputs import Inputs
from torchsmt.systems.transfer.options import Options
from torchsmt.systems.transfer.tables import fertility_keys
from torchsmt.text.vocabulary import OpenVocabulary


def option_edges(options: Options, inputs: Inputs, vocabulary: OpenVocabulary) -> Edges:
    """Returns an edge for each option, with its columns. The `target` is its lemmas.

    The further columns have a value for each member: `translated`, whether it has a piece; the keys
    of its `lemmas` and of its two `kinds`; and the [member, item] strings of its own `features` and
    of its `seen_features`, padded with -1.
    """
    graphs = inputs.graphs
    strings = graphs.strings
    members = options.members

    def items(features: Tensor) -> Tensor:
        rows = strings.lists(str.split, features, "|")
        return rows.keep(rows.values > 0).padded(-1)

    columns = vars(options) | {
        "target": options.piece_rows.with_values(options.pieces.lemma),
        "translated": lambda: members.with_values(options.member_pieces() >= 0),
        "lemmas": lambda: members.with_values(strings.digest(graphs.lemma)[members.values]),
        "kinds": lambda: members.with_values(fertility_keys(graphs)[members.values]),
        "features": lambda: members.with_values(items(graphs.features)[members.values]),
        "seen_features": lambda: members.with_values(items(options.seen_features.values)),
        "is_at_root": graphs.parent[options.root] < 0,
    }
    return Edges(columns, inputs.sentences, vocabulary)


def row_sums(rows: Ragged, values: Tensor) -> Tensor:
    """Returns [row, 1], from one value for each of the rows'."""
    return segment_sum(values.float(), rows.value_to_row, len(rows))[:, None]


class RuleFeature(LocalFeature):
    """A feature of an option, which reads the columns of `option_edges`."""


class GenerationFeature(Feature):
    """A linear function of a wording's values and of an order's.

    `forward` takes [row, 3] and [row, 4] of them, for a part of a sentence or all of it.
    """

    def forward(self, wording: Tensor, order: Tensor) -> Tensor:
        raise NotImplementedError


class TargetNodes(RuleFeature):
    meaning = "number of target nodes"
    outputs = {"count": 0.2}

    def forward(self, edges: Edges) -> Tensor:
        return edges.target.lengths[:, None].float()


class LexicalWeights(RuleFeature):
    meaning = "word translation probabilities inside the rules"
    outputs = {"source_given_target": 0.03, "target_given_source": 0.03}

    def forward(self, edges: Edges) -> Tensor:
        weights: Tensor = edges["lexical"]
        return weights


class FeaturesMatched(RuleFeature):
    """Equations 11 and 12 of the dgraph paper."""

    meaning = "source features that are as the rule saw them"
    outputs = {"count": 0.1}

    def forward(self, edges: Edges) -> Tensor:
        own = edges["features"]
        seen = edges["seen_features"].values
        is_matched = (own.values[:, :, None] == seen[:, None, :]).any(2) & (own.values >= 0)
        return row_sums(own, is_matched.sum(1))


class LemmaDeletion(RuleFeature, DeletionCost):
    """For each dropped lemma, the log of the share of its occurrences that go untranslated."""

    meaning = "how often the deleted lemmas are deleted"
    outputs = {"log_probability": 0.1}

    def __init__(self, shares: KeyedRows) -> None:
        super().__init__()
        self.shares = shares

    def forward(self, edges: Edges) -> Tensor:
        dropped = edges["dropped"]
        log_share = self.shares.number(edges["lemmas"].values, math.log(RARELY_DELETED))
        return row_sums(dropped, log_share * dropped.values)


class GeneratorScores(GenerationFeature):
    meaning = "probability of the wording and the order, and repairs"

    def __init__(self, repairs: float) -> None:
        super().__init__()
        self.outputs = {"wording": 0.1, "features": 0.15, "repairs": repairs, "order": 0.03}

    def forward(self, wording: Tensor, order: Tensor) -> Tensor:
        words, features, repairs = wording.unbind(1)
        return torch.stack([words, features, repairs + order[:, FORBIDDEN], order[:, ORDER]], dim=1)


class Movements(GenerationFeature):
    meaning = "constituents that leave their source order"
    outputs = {"count": -0.15}

    def forward(self, wording: Tensor, order: Tensor) -> Tensor:
        return order[:, MOVEMENTS, None]


class OrderGivenSource(GenerationFeature):
    meaning = "probability of the order, given the source's"
    outputs = {"log_probability": 0.13}

    def forward(self, wording: Tensor, order: Tensor) -> Tensor:
        return order[:, TRANSFER_ORDER, None]

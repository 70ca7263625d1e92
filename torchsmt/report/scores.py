"""Where a hypothesis's score comes from, and what a runner-up lost by."""

import difflib
from collections.abc import Sequence
from dataclasses import dataclass

from torchsmt.engine.hypothesis import Hypothesis
from torchsmt.features.contract import Feature
from torchsmt.features.loglinear import LogLinear

_REASONS = 3
_NEGLIGIBLE = 5e-4


@dataclass(frozen=True)
class Share:
    """What one feature adds to a score."""

    feature: str
    meaning: str
    tunable: bool
    amount: float
    outputs: list[tuple[str, float, float]]  # the name, the value and the weight


@dataclass(frozen=True)
class RunnerUp:
    words: list[tuple[str, bool]]  # and whether each differs from the winner's
    margin: float
    lost: list[tuple[str, float]]  # features, with its share less the winner's
    gained: list[tuple[str, float]]
    notes: Sequence[str]


def shares(hypothesis: Hypothesis, scorer: LogLinear) -> list[Share]:
    """They add up to its score. The largest come first."""
    weights = scorer.named_weights()
    feature_shares = []
    for name, feature in scorer.of_kind(Feature).items():
        outputs = [
            (column.partition(".")[2], hypothesis.features[column], weights[column])
            for column in scorer.names[scorer.columns[name]]
        ]
        amount = sum(value * weight for _, value, weight in outputs)
        feature_shares.append(Share(name, feature.meaning, feature.tunable, amount, outputs))
    return sorted(feature_shares, key=lambda share: -abs(share.amount))


def runner_up(other: Hypothesis, best: Hypothesis, scorer: LogLinear) -> RunnerUp:
    winning = {share.feature: share.amount for share in shares(best, scorer)}
    gaps = [
        (share.feature, share.amount - winning[share.feature]) for share in shares(other, scorer)
    ]
    gaps.sort(key=lambda gap: -abs(gap[1]))
    matcher = difflib.SequenceMatcher(None, best.tokens, other.tokens, autojunk=False)
    words = []
    for change, _, _, start, end in matcher.get_opcodes():
        span = other.tokens[start:end] or ("∅",)
        words += [(word, change != "equal") for word in span]
    return RunnerUp(
        words,
        best.score - other.score,
        [gap for gap in gaps if gap[1] < -_NEGLIGIBLE][:_REASONS],
        [gap for gap in gaps if gap[1] > _NEGLIGIBLE][:_REASONS],
        other.notes,
    )

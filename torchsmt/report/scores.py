"""Where a hypothesis's score comes from, and what a runner-up lost by."""

import difflib
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

from torchsmt.engine.hypothesis import Hypothesis

_REASONS = 3
_NEGLIGIBLE = 5e-4

MEANINGS = {
    "Adequacy": "word translation probabilities both ways, and copied words",
    "Channel": "probability of the rules, both ways",
    "ClassLM": "fluency, in word classes",
    "Decomposition": "how common the source treelets are",
    "Defaults": "dictionary entries and relations that stand in for mappings",
    "Distortion0": "jumps in the source",
    "EncoderDecoder": "probability under the neural translator",
    "FeaturesMatched": "source features that are as the mapping saw them",
    "Fertility": "probability that nodes are kept or deleted",
    "Generator": "probability of the wording and the order, and repairs",
    "GraphModel": "fluency of the target graph",
    "JointModel": "each word given its history and a source window",
    "Lexical": "word translation probabilities inside the rules",
    "LexicalReordering0": "how these phrases are usually ordered",
    "LM0": "fluency, by the n-gram model",
    "Model1": "Model 1 probabilities inside the rules",
    "Movements": "constituents that leave their source order",
    "PhrasePenalty0": "number of rules",
    "Placement": "where the children go among a rule's words",
    "Predicates": "number of target predicates",
    "RuleKinds": "number of rules of each kind",
    "RulePenalty": "number of rules",
    "Rules": "number of rules of each kind",
    "Size": "size and number of the mappings",
    "SourceContext": "how the words suit their source's context",
    "SourceOrder": "probability of this order of the source words",
    "SparseLexical": "weights of single word pairs",
    "StringToTree": "order and distance of dependent phrases",
    "TargetTree": "probability of the phrase dependencies",
    "TranslationModel0": "probability of the rules and their words, both ways",
    "TreeModel": "each rule's head word given the word that it attaches to",
    "TreeToTree": "how the two trees match",
    "UnknownWordPenalty0": "copied words",
    "UserRules": "rules of your own",
    "WordPenalty0": "length",
}


@dataclass(frozen=True)
class Share:
    feature: str
    amount: float
    outputs: list[tuple[str, float, float]]  # the name, the value and the weight


@dataclass(frozen=True)
class RunnerUp:
    words: list[tuple[str, bool]]  # and whether each differs from the winner's
    margin: float
    lost: list[tuple[str, float]]  # features, with its share less the winner's
    gained: list[tuple[str, float]]
    notes: Sequence[str]


def shares(hypothesis: Hypothesis, weights: Mapping[str, float]) -> list[Share]:
    """They add up to its score. The largest come first."""
    outputs: dict[str, list[tuple[str, float, float]]] = {}
    for name, value in hypothesis.features.items():
        feature, _, output = name.partition(".")
        outputs.setdefault(feature, []).append((output, value, weights[name]))
    found = (Share(name, sum(v * w for _, v, w in own), own) for name, own in outputs.items())
    return sorted(found, key=lambda share: -abs(share.amount))


def runner_up(other: Hypothesis, best: Hypothesis, weights: Mapping[str, float]) -> RunnerUp:
    winning = {share.feature: share.amount for share in shares(best, weights)}
    gaps = [(own.feature, own.amount - winning[own.feature]) for own in shares(other, weights)]
    gaps.sort(key=lambda gap: -abs(gap[1]))
    matcher = difflib.SequenceMatcher(None, best.tokens, other.tokens, autojunk=False)
    words = []
    for change, _, _, start, end in matcher.get_opcodes():
        own = other.tokens[start:end] or ("∅",)
        words += [(word, change != "equal") for word in own]
    return RunnerUp(
        words,
        best.score - other.score,
        [gap for gap in gaps if gap[1] < -_NEGLIGIBLE][:_REASONS],
        [gap for gap in gaps if gap[1] > _NEGLIGIBLE][:_REASONS],
        other.notes,
    )

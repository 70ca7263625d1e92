"""For a system written in plain Python: from lists of rules to scored n-best lists."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import product
from typing import Literal

from torchsmt.errors import InputError, unknown_name
from torchsmt.features.builtin import (
    LANGUAGE_MODEL,
    UNKNOWN_WORD_PENALTY,
    WORD_PENALTY,
    Stated,
    UnknownWordPenalty,
    WordPenalty,
)
from torchsmt.features.contract import Feature
from torchsmt.features.loglinear import LogLinear, weighted_sum
from torchsmt.ops.ragged import Ragged
from torchsmt.search.nbest import Candidates, NBest, best_distinct
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.contract import System, language_model_of
from torchsmt.systems.decoding import rerankers, rescore
from torchsmt.text.draft import Origin
from torchsmt.text.vocabulary import Vocabulary


@dataclass(frozen=True)
class RuleUse:
    """One step of a derivation."""

    source: Sequence[int]  # positions
    target: Sequence[str]
    scores: Mapping[str, float] = field(default_factory=dict)  # by the names in `scorer_of`
    origin: Literal["rule", "copied", "glossary"] = "rule"
    # (source position, place in `target`). By default each word is linked to each.
    links: Sequence[tuple[int, int]] | None = None


Derivation = Sequence[RuleUse]  # in the order of the output


def scorer_of(system: System, weights: Mapping[str, float]) -> LogLinear:
    """A scorer with the language model, the word penalty and the price of a copy, and with the
    scores that the system's rules state, each with its weight before tuning."""
    features: dict[str, Feature] = {name: Stated(weight) for name, weight in weights.items()}
    features[LANGUAGE_MODEL] = language_model_of(system)
    features[WORD_PENALTY] = WordPenalty()
    features[UNKNOWN_WORD_PENALTY] = UnknownWordPenalty()
    return LogLinear(features)


def nbest_of(
    system: System,
    sentences: Sequence[Sentence],
    derivations: Iterable[Iterable[Derivation]],
    n: int,
) -> NBest:
    """The n best distinct ones of each sentence's derivations, scored by the system's features."""
    by_sentence = [[list(rules) for rules in candidates] for candidates in derivations]
    _check(system, sentences, by_sentence)
    nbest = _unscored(system, by_sentence)
    later = rerankers(system)
    computed = {
        name: feature
        for name, feature in system.scorer.of_kind(Feature).items()
        if not isinstance(feature, Stated) and name not in later
    }
    nbest = rescore(system, nbest, sentences, computed)
    hypotheses = nbest.hypotheses
    score = weighted_sum(hypotheses.features, system.scorer.weights)
    best = best_distinct(hypotheses.sentence, hypotheses.words, score, len(sentences), n)
    return nbest.changed(score=score).select(best)


def _check(
    system: System, sentences: Sequence[Sentence], by_sentence: Sequence[Sequence[Derivation]]
) -> None:
    if len(by_sentence) != len(sentences) or not all(by_sentence):
        raise InputError(f"The system {system.name} must give each sentence a derivation.")
    stated = system.scorer.of_kind(Stated)
    origins = [origin.name.lower() for origin in Origin]
    for sentence, derivations in zip(sentences, by_sentence, strict=True):
        for rules in derivations:
            read = sorted(position for rule in rules for position in rule.source)
            if read != list(range(len(sentence))):
                raise InputError(
                    f"A derivation of {system.name} must read each word once, but of the "
                    f"{len(sentence)} in '{' '.join(sentence.tokens)}' it reads {read}."
                )
            for rule in rules:
                if isinstance(rule.target, str):
                    raise InputError(f"A rule of {system.name} must write a list of words.")
                if rule.origin not in origins:
                    raise unknown_name("origin of a rule", rule.origin, origins)
                for name in rule.scores.keys() - stated.keys():
                    error = unknown_name(f"score of {system.name}", name, stated)
                    raise InputError(f"{error} Give each score a weight in scorer_of.")
                if any(
                    i not in rule.source or not 0 <= j < len(rule.target)
                    for i, j in rule.links or ()
                ):
                    raise InputError(f"A rule of {system.name} links words that it does not have.")
            forced = {tuple(rule.target) for rule in rules if rule.origin == "glossary"}
            if any(term.text and term.target not in forced for term in sentence.terms):
                wanted = 'a rule that writes its target, with origin="glossary"'
                raise InputError(f"{system.name} must give each of a sentence's terms {wanted}.")


def _unscored(system: System, by_sentence: Sequence[Sequence[Derivation]]) -> NBest:
    """All derivations as hypotheses, of whose features only the stated ones are filled in."""
    scorer = system.scorer
    device = system.device
    derivations = [rules for candidates in by_sentence for rules in candidates]
    outputs = [[word for rule in rules for word in rule.target] for rules in derivations]
    vocabulary = Vocabulary.of(outputs)
    words = vocabulary.encode(outputs, device)
    sentence = words.offsets.new_tensor(
        [place for place, candidates in enumerate(by_sentence) for _ in candidates]
    )
    stated = {
        name: scorer.weights.new_tensor(
            [[sum(rule.scores.get(name, 0.0) for rule in rules)] for rules in derivations]
        )
        for name in scorer.of_kind(Stated)
    }
    origins = (
        [Origin[rule.origin.upper()] for rule in rules for _ in rule.target]
        for rules in derivations
    )
    hypotheses = Candidates(
        sentence=sentence,
        words=words,
        origins=Ragged.from_lists(origins, device),
        links=Ragged.from_pairs(map(_links, derivations), device),
        source_rules=Ragged.from_lists(map(_source_rules, derivations), device),
        target_rules=Ragged.from_lists(map(_target_rules, derivations), device),
        rule_parents=Ragged.from_lists(([-1] * len(rules) for rules in derivations), device),
        notes=Ragged.empty(sentence),
        features=scorer.assemble(stated, len(derivations)),
        score=scorer.weights.new_zeros(len(derivations)),
    )
    return NBest(hypotheses, vocabulary)


def _source_rules(rules: Derivation) -> list[int]:
    rule_at = {position: number for number, rule in enumerate(rules) for position in rule.source}
    return [rule_at[position] for position in sorted(rule_at)]


def _target_rules(rules: Derivation) -> list[int]:
    return [number for number, rule in enumerate(rules) for _ in rule.target]


def _links(rules: Derivation) -> list[tuple[int, int]]:
    links = []
    written = 0
    for rule in rules:
        inner = product(rule.source, range(len(rule.target))) if rule.links is None else rule.links
        links += [(source, written + place) for source, place in inner]
        written += len(rule.target)
    return links

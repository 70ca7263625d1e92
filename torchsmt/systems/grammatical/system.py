"""The grammatical system: parse, transfer the f-structure, and generate with a grammar."""

import math
from collections.abc import Sequence

import torch
from torch import Tensor

from torchsmt.features.builtin import LANGUAGE_MODEL, WORD_PENALTY, WordPenalty
from torchsmt.features.deletion import OFTEN_DELETED, RARELY_DELETED
from torchsmt.features.loglinear import LogLinear
from torchsmt.features.word_translation import WordTranslation
from torchsmt.generate.grammar import GenerationGrammar
from torchsmt.learning.generation import learn_from_target_graphs
from torchsmt.learning.resources import Resources
from torchsmt.ops.groups import side_by_side, singletons
from torchsmt.ops.ragged import Ragged, positions
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.storage.parts import Parts
from torchsmt.syntax.graphs import HELPER, MARKER
from torchsmt.systems.contract import language_model_of
from torchsmt.systems.grammatical.chart import find_rules
from torchsmt.systems.grammatical.features import RuleCounts, RuleProbabilities, UserRules
from torchsmt.systems.grammatical.notation import parse_rule
from torchsmt.systems.grammatical.settings import GrammaticalSettings
from torchsmt.systems.grammatical.training import learn_transfer
from torchsmt.systems.transfer.features import (
    FeaturesMatched,
    GeneratorScores,
    LemmaDeletion,
    LexicalWeights,
    Movements,
    TargetNodes,
)
from torchsmt.systems.transfer.inputs import Inputs
from torchsmt.systems.transfer.options import Options
from torchsmt.systems.transfer.system import GRAPH_MODEL, MOVEMENTS, Derived, TransferSystem

IN_COVERAGE, OUT_OF_COVERAGE = "in coverage", "out of coverage"
_RULES, _GRAMMAR, _USERS = "transfer-rules", "grammar", "user-rules"


class GrammaticalSystem(TransferSystem):
    name = "grammatical"
    defaults = GrammaticalSettings()
    settings: GrammaticalSettings

    def __init__(self, parts: Parts, settings: GrammaticalSettings) -> None:
        super().__init__(parts, settings, parts[_RULES], in_chunks=True)
        self.generator.grammar = GenerationGrammar(parts[_GRAMMAR])
        self.user_rules = list(map(parse_rule, parts[_USERS]["rules"]))
        features = {  # with their numbers in section 4
            "Channel": RuleProbabilities(),  # 2, 1
            "Lexical": LexicalWeights(),  # 4, 3
            "Rules": RuleCounts(),  # 5, 6, 7
            GRAPH_MODEL: self.graph_model_of(parts[_RULES], sees_relations=False),  # 8
            "Predicates": TargetNodes(),  # 9
            MOVEMENTS: Movements(),  # 10
            "Generator": GeneratorScores(repairs=-0.1),  # 11
            LANGUAGE_MODEL: language_model_of(self),  # 12
            WORD_PENALTY: WordPenalty(),  # 13
            "UserRules": UserRules(),
        }
        if self.has_additions:
            features["FeaturesMatched"] = FeaturesMatched()
            features["Deletion"] = LemmaDeletion(self.tables.deletions)
        self.scorer = LogLinear(features | self.shared_additions())
        self.scorer.set_weights({GRAPH_MODEL: 0.05, LANGUAGE_MODEL: 0.1, WORD_PENALTY: -0.25})

    @classmethod
    def learn(cls, resources: Resources, settings: GrammaticalSettings) -> dict[str, Bundle]:
        return {
            _RULES: learn_transfer(resources, settings.rules).bundle,
            _GRAMMAR: learn_from_target_graphs(
                resources, "generation-grammar", GenerationGrammar.learn
            ),
            _USERS: Bundle.of(rules=[]),
            **cls.learn_shared_parts(resources, settings),
        }

    def covers(self, nbest: NBest) -> Tensor:
        """[sentence]: whether its best hypothesis is in coverage, or follows a user's rule."""
        sentence = nbest.hypotheses.sentence
        best = nbest.hypotheses.select(torch.searchsorted(sentence, sentence.unique_consecutive()))
        verdict = best.notes.values[best.notes.offsets[:-1]]
        user_rules = best.features[:, self.scorer.columns["UserRules"].start]
        return (verdict == nbest.vocabulary[IN_COVERAGE]) | (user_rules > 0)

    def set_rules(self, written: Sequence[str]) -> None:
        """The user's rules, in the paper's notation. They are saved with the model."""
        self.user_rules, self.parts[_USERS] = (
            list(map(parse_rule, written)),
            Bundle.of(rules=list(written)),
        )

    def find_options(self, inputs: Inputs) -> Options:
        matcher = self.matcher(self.settings.search.table_limit)
        return find_rules(inputs, matcher, self.user_rules, self.settings.rules.max_size)

    def notes(self, derived: Derived) -> Ragged:
        strings = derived.inputs.strings
        words = derived.inputs.graphs.words
        chunks = Ragged(words.head, words.offsets).keep(words.head < 0).lengths
        note = strings.ids(map("FRAGMENT parse of {} chunks".format, chunks.tolist()))
        fragments = singletons(note).keep(chunks > 1).select(derived.sentence)
        lost = self._lost_predicates(derived).join(derived.rules)
        faults = side_by_side([fragments, lost, self._lost_features(derived), derived.repairs])
        verdict = strings.ids([IN_COVERAGE, OUT_OF_COVERAGE])[(faults.lengths > 0).long()]
        return side_by_side([singletons(verdict), faults])

    def _lost_predicates(self, derived: Derived) -> Ragged:
        """Returns for each use a note on each predicate that it drops, and that few rules do."""
        graphs = derived.inputs.graphs
        strings = graphs.strings
        log_share = self.tables.deletions.number(
            strings.digest(graphs.lemma), math.log(RARELY_DELETED)
        )
        members = derived.uses.members
        says_much = log_share[members.values] < math.log(OFTEN_DELETED)
        lost = members.keep((derived.uses.dropped.values > 0) & says_much)
        return lost.with_values(
            strings.map("no predicate for '{}'".format, graphs.lemma[lost.values])
        )

    def _lost_features(self, derived: Derived) -> Ragged:
        """Returns for each hypothesis a note on each adposition, auxiliary or negation it lacks."""
        if not self.has_additions:
            return Ragged.empty(derived.sentence)
        graphs = derived.inputs.graphs
        strings = graphs.strings
        words = graphs.words
        says_much = strings.among(graphs.role, (MARKER, HELPER))
        says_much &= ~strings.among(words.label, ("det", "cop", "aux:pass", "fixed"))
        watched = (
            Ragged(positions(says_much), words.offsets).keep(says_much).select(derived.sentence)
        )
        source = watched.with_values(derived.inputs.word_ids[watched.values])
        lost = watched.keep(
            self.scorer.of_kind(WordTranslation)["Words"].lost(source, derived.words)
        )
        return lost.with_values(strings.map("no word for '{}'".format, words.form[lost.values]))

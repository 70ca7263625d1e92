"""The grammatical system: parse, transfer the f-structure, and generate with a grammar."""

from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchsmt.features.builtin import (
    LANGUAGE_MODEL,
    WORD_PENALTY,
    Column,
    WordPenalty,
    channel_scores,
    lexical_scores,
)
from torchsmt.features.loglinear import LogLinear
from torchsmt.generate.grammar import GenerationGrammar
from torchsmt.learning.generation import learn_from_target_graphs, learn_generator
from torchsmt.learning.resources import Resources
from torchsmt.lm.model import NGramModel
from torchsmt.search.nbest import NBest
from torchsmt.storage.files import Bundle
from torchsmt.storage.parts import Parts
from torchsmt.syntax.fstructures import chunked
from torchsmt.syntax.sentence import Sentence
from torchsmt.systems.contract import language_model_of
from torchsmt.systems.grammatical.chart import find_rules
from torchsmt.systems.grammatical.notation import parse_rule
from torchsmt.systems.grammatical.settings import GrammaticalSettings
from torchsmt.systems.grammatical.training import learn_transfer
from torchsmt.systems.transfer.options import Input, Option
from torchsmt.systems.transfer.system import (
    ANCHOR,
    GRAPH_MODEL,
    MOVEMENTS,
    GraphModel,
    TransferSystem,
    generator_scores,
    movements,
)

IN_COVERAGE, OUT_OF_COVERAGE = "in coverage", "out of coverage"
_RULES, _GRAMMAR, _USERS = "transfer-rules", "grammar", "user-rules"


class GrammaticalSystem(TransferSystem):
    name = "grammatical"
    defaults = GrammaticalSettings(anchor=ANCHOR)
    of_options = {
        "Channel": ("backward", "forward"),
        "Lexical": ("lexical_backward", "lexical_forward"),
        "Rules": ("rules", "singletons", "defaults", "dictionary"),
        "Predicates": ("predicates",),
        "UserRules": ("users",),
    }
    of_sentences = MOVEMENTS, "Generator", WORD_PENALTY
    settings: GrammaticalSettings

    def __init__(self, parts: Parts, settings: GrammaticalSettings) -> None:
        super().__init__(parts, settings, parts[_RULES])
        self.generator.grammar = GenerationGrammar(parts[_GRAMMAR])
        self.user_rules = list(map(parse_rule, parts[_USERS]["rules"]))
        counts = {"all": -0.05, "seen_once": -0.05, "default": -0.1, "dictionary": -0.3}
        model = NGramModel.from_bundle(parts[_RULES].part("graph_model"))
        features = {  # with their numbers in section 4
            "Channel": channel_scores("Channel", 0.1),  # 2, 1
            "Lexical": lexical_scores("Lexical", 0.05),  # 4, 3
            "Rules": Column("Rules", counts, "number of rules of each kind"),  # 5, 6, 7
            GRAPH_MODEL: GraphModel(model, parts[_RULES]["known"], sees_relations=False),  # 8
            "Predicates": Column("Predicates", {"count": 0.3}, "number of target predicates"),  # 9
            MOVEMENTS: movements(-0.05),  # 10
            "Generator": generator_scores(repairs=-0.2),  # 11
            LANGUAGE_MODEL: language_model_of(self),  # 12
            WORD_PENALTY: WordPenalty(),  # 13
            "UserRules": Column("UserRules", {"count": 10.0}, "rules of your own"),
        }
        features["UserRules"].tunable = False
        self.scorer = LogLinear(features)
        self.scorer.set_weights({GRAPH_MODEL: 0.05, LANGUAGE_MODEL: 0.1, WORD_PENALTY: -0.3})

    @classmethod
    def learn(cls, resources: Resources, settings: GrammaticalSettings) -> dict[str, Bundle]:
        return {
            _RULES: learn_transfer(resources, settings.rules).bundle,
            _GRAMMAR: learn_from_target_graphs(resources, "grammar", GenerationGrammar.learn),
            _USERS: Bundle.of(rules=[]),
            "generator": learn_generator(resources),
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

    def find_options(self, sentences: Sequence[Sentence]) -> tuple[list[Input], list[Option]]:
        inputs = []
        for sentence in sentences:
            assert sentence.tree is not None
            tree = chunked(sentence.tree)
            read = self.tables.read(replace(sentence, tree=tree), self.source_vocabulary)
            inputs.append(replace(read, chunks=tree.heads.count(-1)))
        limits = self.settings.rules.max_size, self.settings.search.table_limit
        return inputs, find_rules(
            inputs, self.table, self.tables, self.user_rules, self.scorer, *limits
        )

    def notes(self, source: Input, repairs: list[str], cut: bool) -> list[str]:
        faults = [f"FRAGMENT parse of {source.chunks} chunks"] * (source.chunks > 1) + repairs
        return [OUT_OF_COVERAGE if faults else IN_COVERAGE, *faults]

"""What systems learn from. Each resource is a stage, made once and shared by all that ask."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch

from torchsmt.align.aligner import AlignSettings, align
from torchsmt.align.model1 import train_model1
from torchsmt.generate.generator import Generator
from torchsmt.lm.kneser_ney import LanguageModelSettings, estimate
from torchsmt.ops.ragged import Ragged
from torchsmt.progress import log
from torchsmt.storage.directory import shipped_models
from torchsmt.storage.files import Bundle
from torchsmt.storage.stages import Artifact, Stages
from torchsmt.syntax.clusters import brown_classes
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.graphs import analyze
from torchsmt.syntax.induction import InducedParser, parser_from_bundle
from torchsmt.syntax.parser.storage import read_parser
from torchsmt.syntax.parser.training import ParserSettings, train_parser
from torchsmt.syntax.projection import project_corpus
from torchsmt.syntax.trees import trees_from_bundle, trees_to_bundle
from torchsmt.systems.corpus import Corpus
from torchsmt.text.tokenizer import base_language
from torchsmt.text.vocabulary import Vocabulary

SOURCE, TARGET = 0, 1
_ON_TAGS, _ON_CLASSES = _UNSUPERVISED = "unsupervised", "unsupervised-classes"


@dataclass(frozen=True)
class SyntaxSettings:
    source_parser: str = ""  # a shipped parser, a directory or one of `_UNSUPERVISED`
    target_parser: str = ""
    parser: ParserSettings = ParserSettings(max_words=300_000)  # for one learned from the corpus


@dataclass
class Resources:
    stages: Stages
    text: Artifact  # a `Corpus`
    align_settings: AlignSettings
    lm_settings: LanguageModelSettings
    syntax_settings: SyntaxSettings
    languages: tuple[str, str]
    given_trees: tuple[list[Tree], list[Tree]]  # of every pair read; empty for a side that is text
    given_links: Artifact | None = None
    gold_links: Artifact | None = None  # of the first pairs
    monolingual: Artifact | None = None  # `text`, and a `vocabulary` that extends the target's
    threads: int = 1
    device: torch.device = torch.device("cpu")  # that the neural features train on

    @cached_property
    def corpus(self) -> Corpus:
        return Corpus.from_bundle(self.text.bundle)

    @cached_property
    def target_vocabulary(self) -> Vocabulary:
        """The corpus's target words, and after them those of the monolingual text."""
        if self.monolingual is None:
            return self.corpus.target_vocabulary
        return Vocabulary.from_tensor(self.monolingual.bundle["vocabulary"])

    @property
    def target_text(self) -> Ragged:
        more = [self.monolingual.bundle.ragged("text")] if self.monolingual else []
        return Ragged.cat([self.corpus.target, *more])

    def shared_parts(self) -> dict[str, Bundle]:
        source, target = self.corpus.source_vocabulary, self.target_vocabulary
        words = Bundle.of(source=source.to_tensor(), target=target.to_tensor())
        return {"words": words, "lm": self.language_model.bundle}

    @cached_property
    def links(self) -> Artifact:
        """`links`, a `Ragged` of (source, target) positions."""

        def compute() -> Bundle:
            corpus = self.corpus
            vocabularies = corpus.source_vocabulary, corpus.target_vocabulary
            return Bundle.of(
                links=align(corpus.source, corpus.target, *vocabularies, self.align_settings)
            )

        return self.given_links or self.stages.run(
            "align", [self.text, self.align_settings], compute
        )

    @cached_property
    def model1(self) -> Artifact:
        """`TranslationTable`s: `forward` gives target words, and `backward` source words."""

        def compute() -> Bundle:
            source, target = self.corpus.source, self.corpus.target
            forward, backward = train_model1(source, target), train_model1(target, source)
            return Bundle.of(forward=forward.to_bundle(), backward=backward.to_bundle())

        return self.stages.run("model1", [self.text], compute)

    @cached_property
    def language_model(self) -> Artifact:
        """An `NGramModel` over `target_vocabulary`."""

        def compute() -> Bundle:
            size = len(self.target_vocabulary)
            return estimate(self.target_text, size, self.lm_settings).to_bundle()

        return self.stages.run("lm", [self.text, self.monolingual, self.lm_settings], compute)

    def word_classes(self, count: int) -> Artifact:
        """`classes`, for each word of `target_vocabulary`."""

        def compute() -> Bundle:
            size = len(self.target_vocabulary)
            return Bundle.of(classes=brown_classes(self.target_text, size, count))

        return self.stages.run("classes", [self.text, self.monolingual, count], compute)

    @cached_property
    def source_trees(self) -> Artifact:
        return self._trees(SOURCE)

    @cached_property
    def target_trees(self) -> Artifact:
        return self._trees(TARGET)

    @cached_property
    def source_parser(self) -> Artifact:
        return self._parser(SOURCE)

    @cached_property
    def generator(self) -> Artifact:
        """A `Generator` for the target language."""
        parsed = self.target_trees

        def compute() -> Bundle:
            return Generator.learn(
                [(tree.forms, analyze(tree)) for tree in trees_from_bundle(parsed.bundle)]
            )

        return self.stages.run("generator", [parsed], compute)

    def k_best_trees(self, side: int, k: int) -> list[list[Tree]]:
        """Up to k trees for each sentence. Given trees and those of an unsupervised parser come
        alone."""
        if k > 1 and not self.given_trees[side]:
            parser = parser_from_bundle(self._parser(side).bundle)
            if not isinstance(parser, InducedParser):
                return [trees for trees, _ in parser.k_best(self._tokens(side), k, self.threads)]
        return [
            [tree]
            for tree in trees_from_bundle((self.target_trees if side else self.source_trees).bundle)
        ]

    def _tokens(self, side: int) -> list[list[str]]:
        corpus = self.corpus
        if side == SOURCE:
            return corpus.source_vocabulary.decode(corpus.source)
        return corpus.target_vocabulary.decode(corpus.target)

    def _given(self, side: int) -> Artifact:
        rows, given = (
            zip(self.corpus.rows.tolist(), self._tokens(side), strict=True),
            self.given_trees[side],
        )
        return Artifact.of(
            trees_to_bundle([replace(given[row], forms=tuple(tokens)) for row, tokens in rows])
        )

    def _trees(self, side: int) -> Artifact:
        """The trees of the corpus, over its tokens: the user's own, or else parsed."""
        if self.given_trees[side] and self._named(side) not in _UNSUPERVISED:
            return self._given(side)
        parser = self.source_parser if side == SOURCE else self._parser(side)

        def compute() -> Bundle:
            return trees_to_bundle(
                parser_from_bundle(parser.bundle).parse(self._tokens(side), self.threads)
            )

        return self.stages.run("parse", [self.text, side, parser], compute)

    def _named(self, side: int) -> str:
        return (self.syntax_settings.source_parser, self.syntax_settings.target_parser)[side]

    def _shipped(self, side: int) -> str:
        language = base_language(self.languages[side])
        return language if language in shipped_models("parser") else ""

    def _has_syntax(self, side: int) -> bool:
        named = self._named(side)
        return named not in _UNSUPERVISED and bool(
            named or self.given_trees[side] or self._shipped(side)
        )

    def _parser(self, side: int) -> Artifact:
        """The first that can be had of: the one named, one learned from the side's own trees, the
        one shipped for its language, one learned from the other side's trees, and an unsupervised
        one."""
        name, own = self._named(side), bool(self.given_trees[side])
        if name in _UNSUPERVISED:
            return self._induced(side, name)
        if name or (self._shipped(side) and not own):
            return Artifact.of(read_parser(name or self._shipped(side))[0])
        if own or self._has_syntax(1 - side):
            return self._learned(side, own)
        log.warning(
            "No trees or parser for either language: inducing a grammar for the %s. "
            "For better trees, "
            "give --source-lang or --target-lang if one is %s.",
            ("source", "target")[side],
            " or ".join(shipped_models("parser")),
        )
        return self._induced(side, _ON_CLASSES)

    def _induced(self, side: int, name: str) -> Artifact:
        tagger = None
        if name == _ON_TAGS and self._shipped(side):
            tagger = Artifact.of(read_parser(self._shipped(side))[0])
        elif name == _ON_TAGS and self.given_trees[side]:
            tagger = self._learned(side, own=True)

        def compute() -> Bundle:
            return InducedParser.learn(
                self._tokens(side), tagger.bundle if tagger else None, self.threads
            )

        return self.stages.run("induce", [self.text, side, tagger], compute)

    def _learned(self, side: int, own: bool) -> Artifact:
        teacher = (
            self._given(side) if own else self.target_trees if side == SOURCE else self.source_trees
        )
        settings, language = self.syntax_settings.parser, self.languages[side]

        def compute() -> Bundle:
            trees = trees_from_bundle(teacher.bundle)
            if own:
                return train_parser(trees, [], language, settings).to_bundle()
            log.warning(
                "No parser for the %s: learning one by projection.", ("source", "target")[side]
            )
            links = self.links.bundle.ragged("links")
            links = links if side == SOURCE else links.with_values(links.values.flip(1))
            projected = project_corpus(
                zip(self._tokens(side), trees, links.tolist(), strict=True), complete=True
            )
            return train_parser([], projected, language, settings).to_bundle()

        inputs = [self.text, side, teacher, None if own else self.links, language, settings]
        return self.stages.run("parser", inputs, compute)

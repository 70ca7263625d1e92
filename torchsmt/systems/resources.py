"""What systems learn from. Each resource is a stage, made once and shared by all that ask."""

from dataclasses import dataclass, replace
from functools import cached_property

from torchsmt.align.aligner import AlignSettings, align
from torchsmt.align.model1 import train_model1
from torchsmt.errors import InputError
from torchsmt.lm.kneser_ney import LanguageModelSettings, estimate
from torchsmt.ops.ragged import Ragged
from torchsmt.progress import log
from torchsmt.storage.directory import shipped_models
from torchsmt.storage.files import Bundle
from torchsmt.storage.stages import Artifact, Stages
from torchsmt.syntax.conllu import Tree
from torchsmt.syntax.parser.model import Parser
from torchsmt.syntax.parser.storage import read_parser
from torchsmt.syntax.parser.training import ParserSettings, train_parser
from torchsmt.syntax.projection import project_corpus
from torchsmt.syntax.trees import trees_from_bundle, trees_to_bundle
from torchsmt.systems.corpus import Corpus
from torchsmt.text.tokenizer import base_language
from torchsmt.text.vocabulary import Vocabulary

SOURCE, TARGET = 0, 1


@dataclass(frozen=True)
class SyntaxSettings:
    source_parser: str = ""  # a shipped parser or a directory; by default chosen by language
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

    @cached_property
    def corpus(self) -> Corpus:
        return Corpus.from_bundle(self.text.bundle)

    @cached_property
    def target_vocabulary(self) -> Vocabulary:
        """The corpus's target words, and after them those of the monolingual text."""
        if self.monolingual is None:
            return self.corpus.target_vocabulary
        return Vocabulary.from_tensor(self.monolingual.bundle["vocabulary"])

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
            texts = [self.corpus.target]
            if self.monolingual:
                texts.append(self.monolingual.bundle.ragged("text"))
            size = len(self.target_vocabulary)
            return estimate(Ragged.cat(texts), size, self.lm_settings).to_bundle()

        return self.stages.run("lm", [self.text, self.monolingual, self.lm_settings], compute)

    @cached_property
    def source_trees(self) -> Artifact:
        return self._trees(SOURCE)

    @cached_property
    def target_trees(self) -> Artifact:
        return self._trees(TARGET)

    @cached_property
    def source_parser(self) -> Artifact:
        return self._parser(SOURCE)

    def _tokens(self, side: int) -> list[list[str]]:
        corpus = self.corpus
        if side == SOURCE:
            return corpus.source_vocabulary.decode(corpus.source)
        return corpus.target_vocabulary.decode(corpus.target)

    def _trees(self, side: int) -> Artifact:
        """The trees of the corpus, over its tokens: the user's own, or else parsed."""
        if given := self.given_trees[side]:
            rows = zip(self.corpus.rows.tolist(), self._tokens(side), strict=True)
            return Artifact.of(
                trees_to_bundle([replace(given[row], forms=tuple(t)) for row, t in rows])
            )
        parser = self.source_parser if side == SOURCE else self._parser(side)

        def compute() -> Bundle:
            return trees_to_bundle(
                Parser.from_bundle(parser.bundle).parse(self._tokens(side), self.threads)
            )

        return self.stages.run("parse", [self.text, side, parser], compute)

    def _parser_name(self, side: int) -> str:
        """The parser that the user named; or, for a side without trees, the one for its
        language."""
        named = (self.syntax_settings.source_parser, self.syntax_settings.target_parser)[side]
        language = base_language(self.languages[side])
        return named or (
            language if not self.given_trees[side] and language in shipped_models("parser") else ""
        )

    def _parser(self, side: int) -> Artifact:
        """A ready parser; or one learned from this side's trees; or from the other side's."""
        if name := self._parser_name(side):
            return Artifact.of(read_parser(name)[0])
        own = bool(self.given_trees[side])
        if not (own or self.given_trees[1 - side] or self._parser_name(1 - side)):
            raise InputError(
                "A dependency system needs trees for at least one side. Give --source-lang or "
                f"--target-lang as one of {', '.join(shipped_models('parser'))}, "
                "or a CoNLL-U file, or --set syntax.target_parser=DIR."
            )
        teacher = self.source_trees if (side == SOURCE) == own else self.target_trees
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
